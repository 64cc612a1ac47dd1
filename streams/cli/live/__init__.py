"""The commands that run wattpool on Kafka."""
