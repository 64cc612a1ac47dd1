"""A year with a shared turbine and battery, and each member's share of its cost."""

from dataclasses import dataclass

import numpy as np

from settlement.model.currency import decimals
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import apportion, round_together
from settlement.planning.clustering import by_shape, by_use, mean_loads
from settlement.planning.shared_assets import Site, valuations
from settlement.sharing.games import Games
from settlement.sharing.rules import RULES, refusal
from streams.errors import InputError
from streams.studies.history import MeteredHistory

_MAX_STEPS = 1.2e10  # intervals of one coalition each: about two minutes
_CLASSES_PER_STEP = 25  # summing so many loads takes as long as running the battery
_MAX_COST = 1e12  # beyond it, a float no longer holds the smallest unit


@dataclass(frozen=True)
class Request:
    rule: str
    classes: int | None
    by: str
    samples: int | None
    seed: int


@dataclass(frozen=True)
class MemberClass:
    members: list[str]
    annual_kwh: float  # of its average member


@dataclass(frozen=True)
class AssetPlan:
    """The cost of shared assets and each member's share of it, in currency units a year."""

    currency: str
    days: float
    scaled_to_year_by: float
    cost: dict[str, float]
    battery_wear_per_year: float
    battery_life_years: float
    classes: list[MemberClass]
    rule: str
    method: str
    shares: dict[str, float]
    errors: dict[str, float]  # standard errors; empty unless the method samples


def check_size(request: Request, members: int) -> None:
    """Refuse a request that does not fit the number of members, before any reading is read."""
    if cause := refusal(request.rule, members):
        raise InputError(f"{cause}; use the option `rule` last-marginal", field="rule")
    if request.classes and request.classes > members:
        cause = f"{request.classes:,} is more than the {members:,} members"
        raise InputError(cause, field="classes")


def plan_assets(history: MeteredHistory, site: Site, currency: str, request: Request) -> AssetPlan:
    classes, names = _classes(history, request), np.array(history.members)
    load_wh = mean_loads(history.load_wh, classes)
    _check_work(request, classes, len(history.intervals))
    game = site.game(load_wh, classes, request.seed, request.samples)
    whole, split = site.costs(np.bincount(classes)[None], load_wh), RULES[request.rule].split
    splits = split(Games.of(game))
    parts, shares = _rounded(np.concatenate(whole[:3]), splits.shares, currency)
    errors = splits.error.tolist() if splits.error.any() else []
    return AssetPlan(
        currency=currency,
        days=len(history.intervals) * site.interval_minutes / (24 * 60),
        scaled_to_year_by=1 / site.years,
        cost=dict(zip(("grid", "turbine", "battery", "total"), parts, strict=True)),
        battery_wear_per_year=float(whole.wear[0]),
        battery_life_years=float(whole.life_years[0]),
        classes=[
            MemberClass(names[classes == kind].tolist(), float(load.sum()) / 1000 / site.years)
            for kind, load in enumerate(load_wh)
        ],
        rule=request.rule,
        method=splits.methods[splits.method[0]],
        shares=dict(zip(history.members, shares, strict=True)),
        errors=dict(zip(history.members, errors, strict=False)),
    )


def _classes(history: MeteredHistory, request: Request) -> Ints:
    if request.classes is None:
        return np.arange(len(history.members))
    if request.by == "use":
        return by_use(history.load_wh, request.classes)
    return by_shape(history.load_wh, request.classes, history.intervals, history.clock)


def _check_work(request: Request, classes: Ints, intervals: int) -> None:
    count = valuations(request.rule, classes, request.samples)
    if count * intervals * (1 + (classes.max() + 1) / _CLASSES_PER_STEP) > _MAX_STEPS:
        remedies = ["a lower option `classes`" if request.classes else "the option `classes` 4"]
        remedies += ["a lower option `samples`"] * (request.samples is not None)
        remedies += ["the option `rule` last-marginal"] * (request.rule != "last-marginal")
        raise InputError(
            f"`{request.rule}` would run {count:,} coalitions through {intervals:,} intervals, "
            f"which takes too long; use {' or '.join(remedies)}"
        )


def _rounded(parts: Floats, shares: Floats, currency: str) -> tuple[list[float], list[float]]:
    """Round the cost's parts and the shares to one total; the parts come with it appended."""
    if max(np.abs(parts).sum(), np.abs(shares).sum()) > _MAX_COST:
        raise InputError("at these prices and sizes, the year's costs are too large to split")
    units = 10 ** decimals(currency)
    whole = round_together(parts * units)
    total = int(whole.sum())
    rounded = apportion(shares * units, total)
    return (np.append(whole, total) / units).tolist(), (rounded / units).tolist()
