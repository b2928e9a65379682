"""Simulate, fit and trace people on contact graphs."""
