"""The table of cost-sharing rules."""

from dataclasses import dataclass

from settlement.sharing.games import Rule, game_by_game
from settlement.sharing.shapley import MAX_PLAYERS, shapley
from settlement.sharing.simple import egalitarian, equal, proportional


@dataclass(frozen=True)
class NamedRule:
    split: Rule
    in_words: str  # for the member who reads a bill


RULES = {
    "equal": NamedRule(equal, "Everyone pays the same part of the cost."),
    "proportional": NamedRule(
        proportional, "The saving goes to each in proportion to the size of their own cost."
    ),
    "egalitarian": NamedRule(egalitarian, "Everyone gets the same part of the saving."),
    "nash": NamedRule(egalitarian, "As equal bargainers, all get the same part of the saving."),
    "shapley": NamedRule(
        game_by_game(shapley),
        "Each pays what it adds to the cost, on average over every order of joining.",
    ),
}
LARGEST_COALITION = {"shapley": MAX_PLAYERS}
