"""The retailer's charge, for `scheduled`."""

from settlement.exchange.flows import retail_micros

__all__ = ["retail_micros"]
