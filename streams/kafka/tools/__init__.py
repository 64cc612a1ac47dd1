"""The commands' work on Kafka: replay, tail, the sink, verify and rebuild."""
