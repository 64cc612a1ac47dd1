"""The dashboard and its read-only API."""
