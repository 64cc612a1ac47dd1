"""The four stages in one process."""
