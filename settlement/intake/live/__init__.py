"""Take live readings one by one, and close each interval when it is due."""
