"""One day of an alliance of plants, from its files to figures that can be shown."""

from dataclasses import dataclass
from datetime import date, timedelta
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from settlement.intake.forecasting.day_ahead import day_ahead
from settlement.intake.stage import intake, load_context
from settlement.model.base import END_S
from settlement.model.handoffs import DayAhead
from settlement.model.outputs import Rejected
from settlement.model.store import MemoryStore
from settlement.model.terms import Terms
from settlement.plants.alliance import Agreement, Alliance, NoScheduleError, Schedule
from settlement.plants.allocations import (
    ALLOCATIONS,
    MAX_SHAPLEY_PLANTS,
    CostAllocation,
    allocate,
    contribution_factors,
)
from settlement.plants.scheduling import alliance_of
from settlement.plants.solvers.agreement import agree
from streams.errors import InputError, describe, faults_at
from streams.inputs.delivery import Delivery

_SERIES = (
    "grid",
    "traded",
    "shifted",
    "vehicles",
    "turbines",
    "charge",
    "discharge",
    "level",
    "curtailed",
)
# The file of the paper's three example plants, and the day on which they are shown.
EXAMPLE, EXAMPLES_DAY = Path(__file__).with_name("three_plants.toml"), date(2026, 6, 1)


@dataclass(frozen=True)
class DayPlan:
    terms: Terms
    day: date
    solver: str
    allocation: str
    alliance: Alliance
    agreement: Agreement
    allocations: dict[str, CostAllocation]

    @property
    def times(self) -> list[str]:
        clock = self.terms.clock
        minutes = clock.local_minutes(np.array(clock.day_hours(self.day))).tolist()
        return [f"{minute // 60:02}:{minute % 60:02}" for minute in minutes]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of plants that trade with each other, as indices."""
        return [(a, b) for a, b in np.argwhere(np.triu(self.agreement.trades.any(axis=2))).tolist()]

    def as_json(self) -> dict[str, Any]:
        ids, agreement = self.terms.ids, self.agreement
        costs = {name: found.costs.tolist() for name, found in self.allocations.items()}
        factors = contribution_factors(agreement).tolist()
        plants = {
            name: {
                "alone": agreement.alone[n].cost,
                "cost": costs[self.allocation][n],
                "costs": {rule: by_plant[n] for rule, by_plant in costs.items()},
                "contribution_factor": factors[n],
                "operating_costs": agreement.schedules[n].parts,
                "kwh": energy_of(agreement.schedules[n]),
            }
            for n, name in enumerate(ids)
        }
        return {
            "currency": self.terms.config.currency,
            "day": self.day.isoformat(),
            "times": self.times,
            "solver": self.solver,
            "converged": agreement.converged,
            "iterations": len(agreement.residuals),
            "allocation": self.allocation,
            "total": agreement.total,
            "lower_bound": agreement.lower_bound if isfinite(agreement.lower_bound) else None,
            "gap": agreement.gap if isfinite(agreement.gap) else None,
            "plants": plants,
            "trades": [self._trade(*pair) for pair in self.pairs],
        }

    def _trade(self, one: int, other: int) -> dict[str, Any]:
        kwh = self.agreement.trades[one, other]
        prices = {
            name: [
                price if traded else None
                for price, traded in zip(found.prices[one, other].tolist(), kwh, strict=True)
            ]
            for name, found in self.allocations.items()
            if found.prices is not None
        }
        return {
            "between": [self.terms.ids[one], self.terms.ids[other]],
            "kwh": _listed(kwh),
            "prices": prices,
        }


def day_of(delivery: Delivery, day: date | None) -> tuple[DayAhead, Terms]:
    """Return a day's inputs and terms; by default of the forecasts' first day, or tomorrow."""
    clock, first_s, store = delivery.config.clock, delivery.forecasts.spool.first_s, MemoryStore()
    if delivery.config.vpp is None:
        raise InputError(
            f"{delivery.config_path}: has no [vpp] table, so its members are no plants"
        )
    for event in delivery.live_events():
        for result in intake(event, store):
            if isinstance(result, Rejected):
                raise InputError(describe(result.rejections[0]))
    day = day or (clock.local(first_s).date() if first_s < END_S else date.today() + timedelta(1))
    context = load_context(store)
    assert context is not None
    terms = context.terms_at(clock.day_hours(day).start).terms
    if not terms.members:
        raise InputError(f"{delivery.config_path}: nobody is a member on {day}")
    return day_ahead(terms, day, context), terms


def plan_day(delivery: Delivery, day: date | None, solver: str | None, *, convex: bool) -> DayPlan:
    (event, terms), settings = day_of(delivery, day), delivery.config.vpp
    assert settings is not None
    day = terms.clock.local(terms.clock.hour_start(int(event.hours[0]))).date()
    for member in terms.members:
        if member.plant and member.plant.external:
            cause = "is external, and can be asked only on Kafka"
            raise InputError(f"{delivery.config_path}: {member.id!r} {cause}")
    solver = solver or settings.solver
    with faults_at(delivery.config_path, NoScheduleError):
        alliance = alliance_of(event, terms, convex=convex)
        agreement = agree(alliance, solver, settings.max_iterations)
    names = [n for n in ALLOCATIONS if n != "shapley" or len(terms.ids) <= MAX_SHAPLEY_PLANTS]
    allocations = {name: allocate(alliance, agreement, name) for name in names}
    return DayPlan(terms, day, solver, settings.allocation, alliance, agreement, allocations)


def energy_of(schedule: Schedule) -> dict[str, Any]:
    return {key: _listed(getattr(schedule, key)) for key in _SERIES}


def _listed(kwh: np.ndarray) -> Any:
    return (kwh.round(3) + 0.0).tolist()
