"""Validate, deduplicate, estimate, forecast and close intervals."""
