"""A community and its readings as the neighbourhood of the investment model, checked."""

import math
from collections import Counter

import numpy as np

from settlement.model.base import ConfigError
from settlement.model.clock import utc_text
from settlement.model.config import Community
from settlement.model.faults import unknown_name
from settlement.numerics.arrays import Floats
from settlement.planning.investment.costs import Costs
from settlement.planning.investment.neighbourhood import Neighbourhood, use_and_peak
from settlement.planning.investment.periods import representative
from settlement.planning.investment.problem import Conditions
from streams.studies.history import MeteredHistory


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
    number = {name: place for place, name in enumerate(sorted(set(homes)))}
    return Neighbourhood(
        given,
        np.array([number[home] for home in homes]),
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
