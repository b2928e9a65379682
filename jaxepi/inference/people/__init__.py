"""Infer the hidden states of people, and choose whom to test."""
