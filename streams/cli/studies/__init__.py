"""The commands that study a community, and bill nobody."""
