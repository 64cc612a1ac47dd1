"""Settle each hour into one bill for each member."""
