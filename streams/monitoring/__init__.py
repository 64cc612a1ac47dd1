"""What a running worker tells its operator."""
