"""All that touches the world: files, the ledger, Kafka and the command line."""
