"""The stochastic searches of Lee (2020)."""
