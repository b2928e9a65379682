"""Simulate, fit and forecast the counts of a population."""
