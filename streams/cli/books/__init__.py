"""The commands that keep a community's books."""
