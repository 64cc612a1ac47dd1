"""Add a month's hourly bills up to each member's charges and lines."""
