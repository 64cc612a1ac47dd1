"""Questions that a community asks before it builds or buys something."""
