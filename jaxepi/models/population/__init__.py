"""Engines and observation models for whole populations, in groups or regions."""
