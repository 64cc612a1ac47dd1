"""The algorithms that search for an hour's coalitions."""
