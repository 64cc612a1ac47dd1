"""Meter readings in tables: wattpool's own, and operators' by their profiles."""
