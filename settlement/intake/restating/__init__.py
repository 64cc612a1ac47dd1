"""Deliveries and restatements: bills that follow from the readings, whatever their order."""
