"""The table of cost-sharing rules."""

from settlement.sharing.games import Rule, game_by_game
from settlement.sharing.shapley import MAX_PLAYERS, shapley
from settlement.sharing.simple import egalitarian, equal, proportional

RULES: dict[str, Rule] = {
    "equal": equal,
    "proportional": proportional,
    "egalitarian": egalitarian,
    "nash": egalitarian,
    "shapley": game_by_game(shapley),
}
LARGEST_COALITION = {"shapley": MAX_PLAYERS}
