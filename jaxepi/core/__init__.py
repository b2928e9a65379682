"""The description of a disease, its rates and how it is observed."""
