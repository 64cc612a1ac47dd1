"""What tests and benchmarks both need. It is not shipped."""
