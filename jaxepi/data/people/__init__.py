"""Contacts, tests and other records of individual people."""
