"""The investment model of a community: what each strategy installs, and each dwelling pays."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from settlement.model.base import ConfigError
from settlement.model.clock import utc_text
from settlement.model.config import Community
from settlement.model.currency import decimals
from settlement.model.faults import unknown_name
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import round_together
from settlement.planning.investment.costs import Costs
from settlement.planning.investment.neighbourhood import Neighbourhood, representative, use_and_peak
from settlement.planning.investment.problem import Conditions
from settlement.planning.investment.strategies import (
    StrategyComparison,
    StrategyResult,
    TooMuchWorkError,
    Vote,
    compare,
    vote,
)
from streams.errors import InputError
from streams.studies.history import MeteredHistory
from streams.studies.parallel import in_parallel

_MAX_COST = 1e12  # beyond it, a float no longer holds the smallest unit
_DAYS_PER_YEAR = 365


@dataclass(frozen=True)
class Sizes:
    pv_kw: float
    storage_kwh: float


@dataclass(frozen=True)
class Strategy:
    """What one investment strategy installs and costs, with money and energy per year."""

    pv_kw: float
    storage_kwh: float
    investment: float
    operation: float
    total: float
    import_kwh: float
    export_kwh: float
    generation_kwh: float
    discharge_kwh: float
    curtailed_kwh: float
    install: dict[str, Sizes]  # by who buys: a member, a building or the community
    bills: dict[str, float]


@dataclass(frozen=True)
class Votes:
    neighbourhood: Vote
    buildings: dict[str, Vote]


@dataclass(frozen=True)
class InvestmentPlan:
    currency: str
    days: float
    rule: str
    buildings: dict[str, list[str]]
    strategies: dict[str, Strategy]
    votes: Votes
    coalitions: int
    programmes: int


def plan_investment(
    community: Community,
    history: MeteredHistory,
    place: Neighbourhood,
    homes: dict[str, str],
    rule: str,
) -> tuple[InvestmentPlan, list[str]]:
    """Compare the investment strategies, and return the plan with its warnings."""
    found, members = _compared(place, rule), np.array(history.members)
    names = sorted({homes[member] for member in history.members})
    inside = {name: place.building == number for number, name in enumerate(names)}
    buyers = {"BAU": [], "ID": history.members, "EC-B": names, "EC+": [community.id]}
    units = 10 ** decimals(community.currency)
    bills = {name: _rounded_bills(outcome, units) for name, outcome in found.outcomes.items()}
    plan = InvestmentPlan(
        currency=community.currency,
        days=len(history.intervals) * place.given.hours / 24,
        rule=rule,
        buildings={name: members[there].tolist() for name, there in inside.items()},
        strategies={
            name: _strategy(outcome, buyers[name], history.members, bills[name], units)
            for name, outcome in found.outcomes.items()
        },
        votes=Votes(
            vote(bills["EC+"], bills["EC-B"]),
            {name: vote(bills["EC+"][at], bills["EC-B"][at]) for name, at in inside.items()},
        ),
        coalitions=found.coalitions,
        programmes=found.programmes,
    )
    return plan, [
        *history.warnings,
        *_warnings(plan, history, found, units),
        *_roof_warnings(place, found, names),
    ]


def _compared(place: Neighbourhood, rule: str) -> StrategyComparison:
    try:
        return compare(place, rule, in_parallel)
    except TooMuchWorkError as error:
        is_cheap = rule in ("proportional", "egalitarian", "equal")
        remedies = [] if is_cheap else ["the option `rule` proportional"]
        remedies.append("a lower days_per_month in the option `assets`")
        raise InputError(f"{error}; use {' or '.join(remedies)}") from None


def _rounded_bills(outcome: StrategyResult, units: int) -> Ints:
    if np.abs(outcome.bills).sum() > _MAX_COST:
        raise InputError("at these prices and sizes, the year's costs are too large to split")
    # Bills that differ only by floating-point noise must round alike, or the noise would vote.
    return round_together((outcome.bills * units).round(6))


def _strategy(
    outcome: StrategyResult, buyers: list[str], members: list[str], bills: Ints, units: int
) -> Strategy:
    designs, total = outcome.designs, int(bills.sum())
    investment = round(sum(design.investment for design in designs) * units)
    return Strategy(
        pv_kw=round(sum(design.pv_kw for design in designs), 3),
        storage_kwh=round(sum(design.storage_kwh for design in designs), 3),
        investment=investment / units,
        operation=(total - investment) / units,
        total=total / units,
        import_kwh=round(sum(design.import_kwh for design in designs), 3),
        export_kwh=round(sum(design.export_kwh for design in designs), 3),
        generation_kwh=round(sum(design.generation_kwh for design in designs), 3),
        discharge_kwh=round(sum(design.discharge_kwh for design in designs), 3),
        curtailed_kwh=round(sum(design.curtailed_kwh for design in designs), 3),
        install={
            buyer: Sizes(round(design.pv_kw, 3), round(design.storage_kwh, 3))
            for buyer, design in zip(buyers, designs, strict=False)
        },
        bills=dict(zip(members, (bills / units).tolist(), strict=True)),
    )


def _roof_warnings(place: Neighbourhood, found: StrategyComparison, names: list[str]) -> list[str]:
    """Warn of each roof that dwellings overfill by investing alone, as `whole_roof` allows."""
    wanted = np.bincount(place.building, [one.pv_kw for one in found.outcomes["ID"].designs])
    roof = np.bincount(place.building, place.roof_kw)
    return [
        f"under ID, the dwellings of {names[n]!r} install {wanted[n]:,.2f} kW on a roof for "
        f"{roof[n]:,.2f} kW, so that strategy cannot be built"
        for n in np.flatnonzero(wanted > roof + 1e-3)
    ]


def _warnings(
    plan: InvestmentPlan, history: MeteredHistory, found: StrategyComparison, units: int
) -> list[str]:
    error = max(outcome.error for outcome in found.outcomes.values())
    capped = int((history.export_price > np.maximum(history.import_price, 0)).sum())
    warnings = {
        f"the readings cover {plan.days:.4g} days; they are scaled to a year, which corrects for "
        "no season": plan.days < _DAYS_PER_YEAR,
        "no two members have the same `building`, so EC-B is the same as ID": (
            len(plan.buildings) == len(history.members) > 1
        ),
        f"in {capped:,} intervals the export price was lowered to the import price": capped,
        f"bills are sampled, with a standard error of up to {error:,.2f}": error,
        f"the search for when to charge was cut short; a coalition's cost may be up to "
        f"{found.gap:,.2f} too high": found.gap * units >= 1,
    }
    return [text for text, applies in warnings.items() if applies]


def buildings_of(community: Community) -> dict[str, str]:
    """Map each member to its building. One without a `building` is a house of its own name."""
    named = {member.building for member in community.members if not member.owners}
    for place, member in enumerate(community.members):
        if not member.owners and not member.building and member.id in named:
            cause = f"is needed, since {member.id!r} is also the name of a building"
            raise ConfigError(("members", place, "building"), cause)
    return {m.id: m.building or m.id for m in community.members if not m.owners}


def check_roofs(costs: Costs, buildings: dict[str, str]) -> Costs:
    known = set(buildings.values())
    for name in costs.pv.roof_kw:
        if name not in known:
            cause = unknown_name(name, sorted(known))
            raise ConfigError(("pv", "roof_kw", name), f"is no building: {cause}")
    return costs


def neighbourhood(
    history: MeteredHistory, kwh_per_kw: Floats, buildings: dict[str, str], costs: Costs
) -> Neighbourhood:
    """Build the investment model's input. Raises `ConfigError` if infeasible or unbounded."""
    periods = representative(history.intervals, history.clock, costs.days_per_month)
    at, hours = periods.interval, history.clock.interval_minutes / 60
    buy = history.import_price[at]
    # One meter cannot do both at once, but a linear programme would buy in order to sell.
    sell = np.maximum(np.minimum(history.export_price[at], buy), 0)
    given = Conditions(costs, hours, periods.weight, periods.first, kwh_per_kw[at], buy, sell)
    homes = [buildings[member] for member in history.members]
    roof_kw = _roof_parts(homes, costs)
    _check_connections(history, costs)
    _check_bounded(given, homes, roof_kw)
    return Neighbourhood(
        given,
        np.unique(homes, return_inverse=True)[1],
        np.ascontiguousarray(history.load_wh[:, at]) / 1000,
        roof_kw,
        use_and_peak(history.load_wh, 24 * history.clock.intervals_per_hour),
    )


def _roof_parts(homes: list[str], costs: Costs) -> Floats:
    dwellings = Counter(homes)
    own = {name: kw and kw / (dwellings[name] or 1) for name, kw in costs.pv.roof_kw.items()}
    parts = (own.get(home, costs.pv.roof_kw_per_dwelling) for home in homes)
    return np.array([math.inf if kw is None else kw for kw in parts])


def _check_connections(history: MeteredHistory, costs: Costs) -> None:
    """Refuse a load above the connection limit. Within it, every coalition is feasible."""
    member, at = np.unravel_index(history.load_wh.argmax(), history.load_wh.shape)
    peak_kw = history.load_wh[member, at] * history.clock.intervals_per_hour / 1000
    if costs.connection_kw is not None and peak_kw > costs.connection_kw + 1e-9:
        when = utc_text(history.clock.interval_start(history.intervals[at]))
        raise ConfigError(
            ("connection_kw",),
            f"member {history.members[member]!r} draws {peak_kw:g} kW at {when}, more than the "
            f"limit of {costs.connection_kw:g} kW",
        )


def _check_bounded(given: Conditions, homes: list[str], roof_kw: Floats) -> None:
    costs, earned = given.costs, float((given.weight * given.kwh_per_kw * given.sell).sum())
    if costs.connection_kw is None and np.isinf(roof_kw).any() and earned > costs.pv_annuity:
        home = homes[int(roof_kw.argmax())]
        raise ConfigError(
            ("pv", "roof_kw", home) if home in costs.pv.roof_kw else ("pv", "roof_kw_per_dwelling"),
            f"building {home!r} has no roof limit, so it would install without end: 1 kW costs "
            f"{costs.pv_annuity:,.2f} a year and its exports earn {earned:,.2f}; "
            "set this limit or connection_kw",
        )
