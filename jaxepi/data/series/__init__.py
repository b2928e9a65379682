"""Counts and covariates over time."""
