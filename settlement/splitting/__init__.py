"""What a coalition's members pay for an hour: on readings in billing, on forecasts in formation."""
