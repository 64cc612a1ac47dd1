"""The table of cost-sharing rules."""

from dataclasses import dataclass

from settlement.model.base import MAX_MEMBERS
from settlement.sharing import approximations, core, keys, simple, trading
from settlement.sharing.games import Rule, game_by_game
from settlement.sharing.nested import nested_shapley
from settlement.sharing.owen import owen
from settlement.sharing.shapley import MAX_PLAYERS, shapley

PRICE = "price"


@dataclass(frozen=True)
class NamedRule:
    split: Rule
    in_words: str  # for the member who reads a bill
    largest: int = MAX_MEMBERS  # the largest coalition that it can split
    needs_energy: bool = False  # costs alone are not enough
    key: keys.Key | None = None


def _keyed(key: keys.Key, who_gets_it: str) -> NamedRule:
    in_words = f"{who_gets_it} It is paid for at the internal price."
    return NamedRule(trading.at_internal_price, in_words, needs_energy=True, key=key)


RULES = {
    "equal": NamedRule(simple.equal, "Everyone pays the same part of the cost."),
    "proportional": NamedRule(
        simple.proportional, "The saving goes to each in proportion to the size of their own cost."
    ),
    "egalitarian": NamedRule(simple.egalitarian, "Everyone gets the same part of the saving."),
    "nash": NamedRule(
        simple.egalitarian, "As equal bargainers, all get the same part of the saving."
    ),
    "general-nash": NamedRule(
        trading.general_nash,
        "The saving goes to those who traded most, and more to sellers than to buyers.",
        needs_energy=True,
    ),
    "mid-market": NamedRule(
        trading.at_internal_price,
        "Shared energy is paid for midway between the import and the export price.",
        needs_energy=True,
    ),
    PRICE: NamedRule(
        trading.at_internal_price,
        "Shared energy is paid for by the kWh, at the agreed prices.",
        needs_energy=True,
    ),
    "shapley": NamedRule(
        game_by_game(shapley),
        "Each pays what it adds to the cost, on average over every order of joining.",
        MAX_PLAYERS,
    ),
    "owen": NamedRule(
        game_by_game(owen),
        "Each pays what it adds to the cost, on average over the orders that keep groups together.",
        MAX_PLAYERS,
    ),
    "nested-shapley": NamedRule(
        game_by_game(nested_shapley),
        "Groups of members split the cost by what each adds, and then split their part likewise.",
        MAX_PLAYERS,
    ),
    "nucleolus": NamedRule(
        game_by_game(core.nucleolus),
        "The cost is split so that the group that gains least by staying gains as much as it can.",
        core.MAX_PLAYERS,
    ),
    "last-marginal": NamedRule(
        game_by_game(approximations.last_marginal),
        "Each pays what it adds to the cost of all the others, scaled to the total.",
    ),
    "stratified-expected-value": NamedRule(
        game_by_game(approximations.stratified_expected_value),
        "Each pays what it adds to groups of average members of every size, scaled to the total.",
        MAX_PLAYERS,
        needs_energy=True,
    ),
    "adaptive-sampling": NamedRule(
        game_by_game(approximations.adaptive_sampling),
        "Each pays what it adds to randomly drawn groups of every size, scaled to the total.",
        MAX_PLAYERS // 2,
    ),
    "static-key": _keyed(keys.static, "Each may take its agreed share of the pooled surplus."),
    "dynamic-key": _keyed(keys.dynamic, "The pooled surplus goes to each in proportion to need."),
    "redistributed-key": _keyed(
        keys.redistributed, "The pooled surplus goes by agreed shares, and leftovers do so again."
    ),
}


def refusal(rule: str, players: int) -> str | None:
    if players <= RULES[rule].largest:
        return None
    return f"`{rule}` splits coalitions of at most {RULES[rule].largest:,} members, not {players:,}"
