"""Readers of users' files: the configuration, meter readings, prices and weather."""
