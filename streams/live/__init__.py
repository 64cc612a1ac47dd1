"""Live meters: MQTT and HTTP into Kafka, and setpoints back out."""
