"""Offline studies: from users' files to a model, and from its results to figures."""
