"""Who shares with whom next hour."""
