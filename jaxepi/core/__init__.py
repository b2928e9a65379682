"""Descriptions, as plain data: a disease, its rates, how it is observed, and a whole model."""
