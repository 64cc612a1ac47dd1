"""HTML pages and explanations for people to read."""
