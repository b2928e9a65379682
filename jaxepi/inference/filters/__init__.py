"""Filters and smoothers for populations."""
