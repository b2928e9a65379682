"""Epidemics on static networks: degree distributions, cascades and distancing."""
