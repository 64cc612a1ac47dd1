"""Verify a ledger: settle its inputs again, compare, and check its balances."""
