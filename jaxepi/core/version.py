"""The version, where any floor can read it."""

__version__ = "0.1.0"
