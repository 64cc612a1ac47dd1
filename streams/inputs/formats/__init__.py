"""A module for each format of meter readings. `readers` chooses among them."""
