"""The sizes of groups, and how they mix."""
