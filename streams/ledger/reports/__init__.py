"""Figures that are derived from a ledger's records."""
