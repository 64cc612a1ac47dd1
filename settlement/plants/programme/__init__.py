"""One plant's mathematical programme, and the resources in it."""
