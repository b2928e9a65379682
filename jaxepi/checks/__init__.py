"""Rules that test an input or an answer against a plain fact. Each is a small function that gives findings."""
