"""The ledger: stored inputs, stage state and issued records."""
