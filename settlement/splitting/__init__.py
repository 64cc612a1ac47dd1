"""Splits an hour's cost among members: on readings in billing, on forecasts in formation."""
