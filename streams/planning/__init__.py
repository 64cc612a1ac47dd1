"""From users' files to the inputs of the planning models, and from their results to figures."""
