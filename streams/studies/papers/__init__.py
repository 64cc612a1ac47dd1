"""The experiments of the five papers, run on a user's homes or on generated ones."""
