"""Models as TOML tables."""
