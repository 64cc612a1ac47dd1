"""Cost games and the rules that split them. The names here are public."""

from settlement.sharing.library import Shares, blocking_coalition, split_cost

__all__ = ["Shares", "blocking_coalition", "split_cost"]
