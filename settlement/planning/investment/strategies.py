"""The four strategies (section 6.1), each dwelling's bill under them, and the votes (7.4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.planning.investment.model import best_design
from settlement.planning.investment.neighbourhood import Coalition, Neighbourhood
from settlement.planning.investment.panels import without_storage
from settlement.planning.investment.problem import Design
from settlement.sharing import rules
from settlement.sharing.games import Game, Games, Splits

# Each asks for the same coalitions whatever they cost, so all can be listed before any is solved.
RULES = (
    "nested-shapley",
    "shapley",
    "nucleolus",
    "last-marginal",
    "proportional",
    "egalitarian",
    "equal",
)
MAX_DWELLINGS = 1000
MAX_COALITIONS = 70_000
MAX_COALITION_STEPS = 3e8
MAX_PROGRAMMES = 20_000
MAX_SQUARED_STEPS = 3e10  # over all programmes: the time for one grows with the square
_BINARIES_TAKE = 20  # times as long as the relaxation

_Result = TypeVar("_Result")


class Mapper(Protocol):
    def __call__(
        self, solve: Callable[[Coalition], _Result], tasks: Sequence[Coalition], /
    ) -> list[_Result]: ...


class TooMuchWorkError(Exception):
    """A comparison would need too many solves. The message gives the number and the limit."""


@dataclass(frozen=True)
class StrategyResult:
    designs: list[Design]  # by dwelling, by building, or one for all
    bills: Floats  # [dwelling]
    error: float = 0.0  # the largest standard error of a sampled bill


@dataclass(frozen=True)
class StrategyComparison:
    outcomes: dict[str, StrategyResult]
    coalitions: int
    programmes: int  # the coalitions that needed the solver
    gap: float  # the largest of any coalition


@dataclass(frozen=True)
class Vote:
    for_ec_plus: int
    for_ec_b: int
    choice: str


def compare(place: Neighbourhood, rule: str, mapper: Mapper) -> StrategyComparison:
    everyone = np.arange(len(place.building))
    groups = {
        "ID": list(everyone[:, None]),
        "EC-B": [everyone[place.building == number] for number in np.unique(place.building)],
        "EC+": [everyone],
    }
    coalitions = _needed_coalitions(
        place, rule, [group for each in groups.values() for group in each]
    )
    designs, programmes = _solved(place, coalitions, mapper)
    outcomes = {name: _outcome(place, rule, each, designs) for name, each in groups.items()}
    gap = max(design.gap for design in designs.values())
    return StrategyComparison(
        {"BAU": _business_as_usual(place), **outcomes}, len(designs), programmes, gap
    )


def vote(ec_plus: Ints, ec_b: Ints) -> Vote:
    """Count the votes by the voters' bills (equation 24). EC+ wins tied bills and a tied vote."""
    ayes = int((ec_plus <= ec_b).sum())
    noes = len(ec_plus) - ayes
    return Vote(ayes, noes, "EC+" if ayes >= noes else "EC-B")


def _needed_coalitions(place: Neighbourhood, rule: str, groups: list[Ints]) -> list[Coalition]:
    """List the coalitions whose costs the rule needs, by a dry run of the rule."""
    asked: dict[Coalition, None] = {}
    steps = len(place.given.weight)
    most = min(MAX_COALITIONS, int(MAX_COALITION_STEPS / steps))

    def note(coalition: Coalition) -> float:
        asked[coalition] = None
        if len(asked) > most:
            raise TooMuchWorkError(
                f"`{rule}` needs more than {most:,} coalitions, the limit at {steps:,} steps each"
            )
        return float(len(coalition))

    for group in groups:
        _split(place, rule, group, note)
    return list(asked)


def _solved(
    place: Neighbourhood, coalitions: list[Coalition], mapper: Mapper
) -> tuple[dict[Coalition, Design], int]:
    given, steps = place.given, len(place.given.weight)
    most = min(MAX_PROGRAMMES, int(MAX_SQUARED_STEPS / steps**2))
    most //= _BINARIES_TAKE if (given.buy < 0).any() else 1
    quick = mapper(lambda coalition: without_storage(given, place.demand(coalition)), coalitions)
    designs = {key: design for key, design in zip(coalitions, quick, strict=True) if design}
    hard = [coalition for coalition in coalitions if coalition not in designs]
    if len(hard) > most:
        raise TooMuchWorkError(
            f"storage may pay in {len(hard):,} coalitions, and the limit at {steps:,} steps each "
            f"is {most:,}"
        )
    solved = mapper(lambda coalition: best_design(given, place.demand(coalition)), hard)
    return designs | dict(zip(hard, solved, strict=True)), len(hard)


def _business_as_usual(place: Neighbourhood) -> StrategyResult:
    designs = []
    for dwelling in range(len(place.building)):
        bare = replace(place.demand((dwelling,)), roof_kw=0.0, storage_kwh=0.0)
        design = without_storage(place.given, bare)
        assert design
        designs.append(design)
    return StrategyResult(designs, np.array([design.total for design in designs]))


def _outcome(
    place: Neighbourhood, rule: str, groups: list[Ints], designs: dict[Coalition, Design]
) -> StrategyResult:
    bills, error = np.zeros(len(place.building)), 0.0
    for group in groups:
        splits = _split(place, rule, group, lambda coalition: designs[coalition].total)
        bills[group], error = splits.shares, max(error, float(splits.error.max()))
    return StrategyResult([designs[place.coalition(group)] for group in groups], bills, error)


def _split(
    place: Neighbourhood, rule: str, group: Ints, cost: Callable[[Coalition], float]
) -> Splits:
    def costs(rows: Bools) -> Floats:
        return np.array([cost(place.coalition(group[row])) if row.any() else 0.0 for row in rows])

    solo, total = costs(np.eye(len(group), dtype=np.bool_)), cost(place.coalition(group))
    game = Game(solo, total, costs, classes=place.twin[group], features=place.features[group])
    return rules.RULES[rule].split(Games.of(game))
