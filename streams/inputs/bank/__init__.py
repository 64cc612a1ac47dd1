"""Read bank statements."""
