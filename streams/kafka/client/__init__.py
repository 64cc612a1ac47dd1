"""The Kafka client layer: connection, security, topics, and reading and writing them."""
