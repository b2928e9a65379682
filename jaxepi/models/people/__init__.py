"""Epidemics person by person, on a contact graph that changes daily."""
