"""Hourly records, their revisions, and monthly statements."""
