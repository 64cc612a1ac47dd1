"""Battery controllers, and the exchange of energy within a coalition."""
