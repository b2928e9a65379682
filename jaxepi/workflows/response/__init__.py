"""Track an outbreak, and size the distancing that would stop it."""
