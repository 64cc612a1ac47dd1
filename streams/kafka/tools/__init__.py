"""The commands around the workers: replay, tail and the ledger's sink."""
