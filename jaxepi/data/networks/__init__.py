"""Static graphs."""
