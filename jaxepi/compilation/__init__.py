"""Compiled programs, and the store that keeps them between runs."""
