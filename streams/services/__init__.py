"""The use cases, each once. They take plain values, return plain data, and print nothing."""
