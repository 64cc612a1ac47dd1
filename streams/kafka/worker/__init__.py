"""A worker. `commit` explains how each input comes to count exactly once."""
