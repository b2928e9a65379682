"""From a description and its data to arrays, and from arrays back to labels."""
