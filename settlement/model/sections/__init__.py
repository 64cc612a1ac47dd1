"""The tables of a community's configuration."""
