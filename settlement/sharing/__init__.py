"""Cost games and the rules that split them."""
