"""Readers of markets' price files and of operators' coefficients."""
