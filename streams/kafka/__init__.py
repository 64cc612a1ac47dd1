"""The Kafka runtime. `commit` explains how each input comes to count exactly once."""
