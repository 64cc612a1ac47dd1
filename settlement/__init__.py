"""The domain: pure and deterministic, with no Kafka, files, clock or network."""
