"""The worker that runs the stages. `commit` explains how each input counts exactly once."""
