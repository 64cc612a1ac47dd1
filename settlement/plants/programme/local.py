"""A plant's local optimisation, which reveals nothing but trades and costs."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, Solution, UnsolvableError
from settlement.numerics.quadratic import Quadratic
from settlement.plants.alliance import (
    Alliance,
    Bid,
    Commits,
    Day,
    MeteredDay,
    NoScheduleError,
    PlantDay,
    Schedule,
)
from settlement.plants.programme.plant import BID_BUDGET, BOUND_BUDGET, BUDGET, PlantModel
from settlement.plants.solvers.bidding import best_response
from settlement.plants.solvers.bids import Choices, choices_around
from settlement.plants.solvers.curves import MOST_CURVES, Curves

_LIMITS = ("import_limit_kw", "export_limit_kw", "meter_limit_kw")
_TANGENTS = np.outer([-1, 1], 3.0 ** np.arange(-4, 2)).reshape(-1, 1, 1)


class _BidRecord(NamedTuple):
    """The plant's private record of a bid that it made."""

    running: Floats  # [turbine, interval]
    modes: Floats  # none if they were fractions
    lesser: Floats  # likewise
    choices: Choices

    def commitments(self, model: PlantModel) -> list[tuple[Ints, Floats]]:
        decided = (
            (model.running, self.running),
            (model.modes, self.modes),
            (model.lesser, self.lesser),
        )
        return [(variables[: len(values)], values) for variables, values in decided]


class Operator:
    """A `Participant` that has the plant's private data. `fees` has one entry per partner.

    Days stored in format 1 must be reproduced to the bit, so they are solved with `quick` off.
    """

    def __init__(self, day: Day, own: PlantDay, fees: Floats, *, quick: bool = True) -> None:
        self._day, self._own, self._fees, self._quick = day, own, fees, quick
        self._model = self._new_model(squares=True)
        self._offered: Solution | None = None
        self._bids: list[_BidRecord] = []
        self._patterns: dict[bytes, int] = {}
        self._spared: list[int | None] = []
        self._held: _BidRecord | None = None
        self._curves: Curves | None = None
        self._fix()

    @classmethod
    def of(cls, alliance: Alliance, plant: int, *, quick: bool = True) -> "Operator":
        fees = alliance.fees[plant, alliance.partners_of(plant)]
        return cls(alliance.day_of(plant), alliance.plants[plant], fees, quick=quick)

    def fix_decisions(self, decisions: Floats) -> None:
        """Fix these on/off decisions from now on. Until any are fixed, they are relaxed."""
        self._fix((self._model.decisions, decisions))

    def on_its_own(self) -> Schedule:
        return self._alone

    def offer(self, prices: Floats, agreed: Floats, penalty: float) -> Floats:
        trades = self._model.trades
        self._offered = self._smooth.solve((trades, prices - penalty * agreed, penalty / 2))
        return self._offered[trades]

    def least_cost(self, prices: Floats) -> float:
        if self._day.convex:
            return self._smooth.solve((self._model.trades, prices, 0.0)).cost
        model = self._new_model(squares=False)
        paid = model.programme.variables(prices.shape, low=-np.inf, cost=prices)
        model.programme.equate((1, model.trades), (-1, paid))
        return model.programme.solve(**BOUND_BUDGET if self._quick else BID_BUDGET).bound

    def curves(self, prices: Floats) -> Floats | None:
        if self._is_flexible or 2 ** len(self._own.plant.turbines) * len(self._day) > MOST_CURVES:
            return None
        self._curves = Curves(self._day, self._own, float(self._fees.min()), prices)
        return self._curves.shapes

    def choose(self, rewards: Floats) -> tuple[float, Ints]:
        if self._curves is None:
            raise ValueError("the plant has told no curves to choose from")
        return self._curves.choose(rewards)

    def bid(
        self, prices: Floats, others: Floats | None, commits: Commits, unlike: int | None
    ) -> Bid:
        if others is None:
            assert self._offered is not None
            model, solution = self._model, self._offered
        else:
            best = partial(best_response, self._day, self._own, prices, others, commits)
            idle = None if unlike is None else self._turbine_to_spare(self._bids[unlike])
            try:
                model, solution = best(idle=idle)
            except UnsolvableError:  # it cannot do without that turbine
                model, solution = best(idle=None)
        modes = solution[model.modes] if commits >= Commits.MODES else np.zeros(0)
        lesser = solution[model.lesser] if commits == Commits.ALL else np.zeros(0)
        choices = choices_around(model.schedule(solution), self._own, self._day)
        running, modes, lesser = map(np.rint, (solution[model.running], modes, lesser))
        self._bids.append(_BidRecord(running, modes, lesser, choices))
        kind = np.concatenate([running.ravel(), modes, lesser]).astype(np.int16).tobytes()
        pattern = self._patterns.setdefault(kind, len(self._patterns))
        surcharges = choices.surcharges_at(prices) if commits == Commits.ALL else None
        return Bid(choices.costs_at(prices), pattern, surcharges)

    def hold(self, number: int, traded: Floats | None) -> bool:
        self._held = bid = self._bids[number]
        directions = [] if traded is None else [(self._model.taking, bid.choices.takes(traded))]
        self._fix(*bid.commitments(self._model), *directions)
        return self._is_flexible

    def decide(self, prices: Floats, agreed: Floats, penalty: float) -> None:
        model = self._new_model(squares=False)
        for variables, values in self._held.commitments(model) if self._held else ():
            model.programme.equate((1, variables), to=values)
        programme, at = model.programme, _TANGENTS * max(float(np.abs(agreed).max(initial=0)), 1)
        off = programme.variables(agreed.shape, low=-np.inf, cost=prices)
        programme.equate((1, model.trades), (-1, off), to=agreed)
        squared = programme.variables(agreed.shape, cost=penalty / 2)
        programme.require((1, squared), (-2 * at, off), low=-(at**2))
        self.fix_decisions(np.rint(programme.solve(**BUDGET)[model.decisions]))

    def schedule(self, trades: Floats) -> Schedule:
        fixed = (self._model.trades, trades)
        return self._model.schedule(Quadratic(self._model.programme, *self._fixed, fixed).solve())

    def account(self, final: Schedule) -> MeteredDay:
        """Return billing data. The standalone baseline starts from its own opening state."""
        own, alone = self._own, self._alone
        if own.opening_alone != own.opening:
            with suppress(NoScheduleError):
                alone = _standalone(self._day, replace(own, opening=own.opening_alone))
        closing = final.closing, alone.closing
        return MeteredDay(final.grid, alone.grid, alone.own_cost - final.own_cost, closing)

    def conclude(self, trading: bool) -> None:
        """Do nothing, since the coordinator already has this plant's schedule."""

    def _fix(self, *fixed: tuple[Ints, Floats]) -> None:
        self._fixed = fixed
        self._smooth = Quadratic(self._model.programme, *fixed, often=self._quick)

    def _turbine_to_spare(self, bid: _BidRecord) -> int | None:
        """Return the turbine running in that bid that it has least often tried to do without."""
        used = np.flatnonzero(bid.running.any(axis=1)).tolist()
        self._spared.append(min(used, key=self._spared.count, default=None))
        return self._spared[-1]

    @property
    def _is_flexible(self) -> bool:
        return bool(self._own.sessions or self._own.plant.storage or self._own.plant.flexible_load)

    @cached_property
    def _alone(self) -> Schedule:
        return _standalone(self._day, self._own)

    def _new_model(self, *, squares: bool) -> PlantModel:
        return PlantModel(Programme(), self._day, self._own, self._fees, squares=squares)


def _standalone(day: Day, own: PlantDay) -> Schedule:
    for number, session in enumerate(own.sessions, 1):
        if not session.starts:
            raise NoScheduleError(f"{own.id!r}: session {number} cannot finish before it `leaves`")
    try:
        return _solved(day, own)
    except UnsolvableError as error:
        if own.opening and own.opening.turbines_kw:  # without its buyers, it must drop at once
            opening = own.opening.model_copy(update={"turbines_kw": None})
            return _standalone(day, replace(own, opening=opening))
        raise NoScheduleError(_infeasibility_cause(day, own, error)) from None


def _solved(day: Day, own: PlantDay) -> Schedule:
    operator, nothing = Operator(day, own, np.zeros(0)), np.zeros((0, len(day)))
    if not day.convex:
        operator.decide(nothing, nothing, 0.0)
    return operator.schedule(nothing)


def _infeasibility_cause(day: Day, own: PlantDay, error: UnsolvableError) -> str:
    """Explain an infeasible day by lifting each grid limit in turn, as only those can cause it."""
    for name in _LIMITS:
        try:
            _solved(day, replace(own, plant=own.plant.model_copy(update={name: None})))
        except UnsolvableError:
            continue
        return (
            f"{own.id!r} cannot get through the day within its {name} of {getattr(own.plant, name)}"
        )
    return f"{own.id!r} has no schedule; the solver says: {error}"
