"""Forecasts of each member's need, and the prices known ahead of an hour."""
