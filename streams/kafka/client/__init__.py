"""Reaching a cluster: connection, security, topics, and reading them."""
