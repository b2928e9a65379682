"""Labelled in, labelled out: simulate, fit and forecast."""
