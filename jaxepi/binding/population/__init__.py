"""A ``Model`` on the days and groups of its counts."""
