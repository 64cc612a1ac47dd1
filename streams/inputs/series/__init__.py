"""Turning readers' spans into rows on a community's intervals, in order of time."""
