"""Inference algorithms on arrays."""
