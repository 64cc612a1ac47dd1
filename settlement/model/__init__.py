"""The community's configuration and every event."""
