"""Plants that keep their own books, and the coordinator that asks them over Kafka."""
