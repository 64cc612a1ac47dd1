"""What a plant works out by itself. Nothing but trades and costs leaves it."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.numerics.programme import Programme, Solution, UnsolvableError
from settlement.numerics.quadratic import Quadratic
from settlement.plants.alliance import Alliance, Day, NoScheduleError, PlantDay, Schedule
from settlement.plants.bids import Bid, Choices, choices_around
from settlement.plants.party import Account
from settlement.plants.plant import PlantModel

BUDGET: dict[str, float] = {"mip_max_nodes": 200, "mip_rel_gap": 1e-4}
# A plant makes many bids, and on so small a programme these heuristics cost more than they find.
_QUICKLY = (
    BUDGET
    | {"mip_max_nodes": 50, "mip_rel_gap": 2e-4, "mip_allow_restart": False}
    | {
        f"mip_heuristic_run_{name}": False
        for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    }
)
_LIMITS = ("import_limit_kw", "export_limit_kw", "meter_limit_kw")
_TANGENTS = np.outer([-1, 1], 3.0 ** np.arange(-4, 2)).reshape(-1, 1, 1)


class Operator:
    """A `Party` that has the plant's books. `fees` has one for each partner."""

    def __init__(self, day: Day, own: PlantDay, fees: Floats) -> None:
        self._day, self._own, self._fees = day, own, fees
        self._model = self._new_model(fees, squares=True)
        self._offered: Solution | None = None
        self._bids: list[tuple[Floats, Choices]] = []
        self._patterns: dict[bytes, int] = {}
        self._running: Floats | None = None  # of the bid that it holds
        self.keep_to(None)

    @classmethod
    def of(cls, alliance: Alliance, plant: int) -> "Operator":
        fees = alliance.fees[plant, alliance.partners_of(plant)]
        return cls(alliance.day_of(plant), alliance.plants[plant], fees)

    def keep_to(self, decisions: Floats | None) -> None:
        """From now on, hold these on/off decisions. Without any, they may be fractions."""
        self._fixed = [] if decisions is None else [(self._model.decisions, decisions)]
        self._smooth = Quadratic(self._model.programme, *self._fixed)

    def on_its_own(self) -> Schedule:
        return self._alone

    def offer(self, prices: Floats, agreed: Floats, penalty: float) -> Floats:
        trades = self._model.trades
        self._offered = self._smooth.solve((trades, prices - penalty * agreed, penalty / 2))
        return self._offered[trades]

    def least_cost(self, prices: Floats) -> float:
        if self._day.convex:
            return self._smooth.solve((self._model.trades, prices, 0.0)).cost
        model = self._new_model(self._fees, squares=False)
        paid = model.programme.variables(prices.shape, low=-np.inf, cost=prices)
        model.programme.equate((1, model.trades), (-1, paid))
        return model.programme.solve(**_QUICKLY).bound

    def bid(self, prices: Floats, others: Floats | None) -> Bid:
        fee = float(self._fees.mean())
        if others is None:
            assert self._offered is not None
            model, solution = self._model, self._offered
        else:
            model = self._new_model(np.array([fee]), squares=False)
            model.programme.relax(model.lesser)
            solution = _beside(model, prices, others)
        planned = model.schedule(solution)
        choices = choices_around(planned, self._own, self._day, fee)
        self._bids.append((np.rint(solution[model.running]), choices))
        pattern = self._patterns.setdefault((planned.running > 0.5).tobytes(), len(self._patterns))
        return Bid(choices.costs_at(prices), pattern)

    def hold(self, number: int, traded: Floats) -> bool:
        (self._running, choices), model = self._bids[number], self._model
        self._fixed = [(model.running, self._running), (model.taking, choices.takes(traded))]
        self._smooth = Quadratic(model.programme, *self._fixed)
        return bool(len(model.lesser))

    def decide(self, prices: Floats, agreed: Floats, penalty: float) -> None:
        model = self._new_model(self._fees, squares=False)
        if self._running is not None:
            model.programme.equate((1, model.running), to=self._running)
        programme, at = model.programme, _TANGENTS * max(float(np.abs(agreed).max(initial=0)), 1)
        off = programme.variables(agreed.shape, low=-np.inf, cost=prices)
        programme.equate((1, model.trades), (-1, off), to=agreed)
        squared = programme.variables(agreed.shape, cost=penalty / 2)
        programme.require((1, squared), (-2 * at, off), low=-(at**2))
        self.keep_to(np.rint(programme.solve(**BUDGET)[model.decisions]))

    def schedule(self, trades: Floats) -> Schedule:
        fixed = (self._model.trades, trades)
        return self._model.schedule(Quadratic(self._model.programme, *self._fixed, fixed).solve())

    def account(self, final: Schedule) -> Account:
        """Never trading would have left its storage and turbines elsewhere this morning."""
        own, alone = self._own, self._alone
        if own.opening_alone != own.opening:
            with suppress(NoScheduleError):
                alone = _by_itself(self._day, replace(own, opening=own.opening_alone))
        closing = final.closing, alone.closing
        return Account(final.grid, alone.grid, alone.own_cost - final.own_cost, closing)

    def conclude(self, trading: bool) -> None:
        """The coordinator has its schedule already."""

    @cached_property
    def _alone(self) -> Schedule:
        return _by_itself(self._day, self._own)

    def _new_model(self, fees: Floats, *, squares: bool) -> PlantModel:
        return PlantModel(Programme(), self._day, self._own, fees, squares=squares)


def _beside(model: PlantModel, prices: Floats, others: Floats) -> Solution:
    """What the plant takes costs the others the most, over all prices, of bid plus payment."""
    programme = model.programme
    theirs = programme.variables(len(others), low=-np.inf, cost=1)
    bends = np.diff(np.diff(others) / np.diff(prices), prepend=np.inf, append=-np.inf) < -1e-5
    interval, price = np.nonzero(bends)
    # Their constant would swamp the solver's relative gap.
    above_best = (others - others.max(axis=1, keepdims=True))[bends]
    programme.require(
        (1, theirs[interval]), (-prices[price], model.trades[0, interval]), low=above_best
    )
    return programme.solve(**_QUICKLY)


def _by_itself(day: Day, own: PlantDay) -> Schedule:
    for number, session in enumerate(own.sessions, 1):
        if not session.starts:
            raise NoScheduleError(f"{own.id!r}: session {number} cannot finish before it `leaves`")
    try:
        return _solved(day, own)
    except UnsolvableError as error:
        if own.opening and own.opening.turbines_kw:  # without its buyers, it must drop at once
            opening = own.opening.model_copy(update={"turbines_kw": None})
            return _by_itself(day, replace(own, opening=opening))
        raise NoScheduleError(_why_not(day, own, error)) from None


def _solved(day: Day, own: PlantDay) -> Schedule:
    operator, nothing = Operator(day, own, np.zeros(0)), np.zeros((0, len(day)))
    if not day.convex:
        operator.decide(nothing, nothing, 0.0)
    return operator.schedule(nothing)


def _why_not(day: Day, own: PlantDay, error: UnsolvableError) -> str:
    """Only a limit at the grid can make it infeasible, so lift each in turn."""
    for name in _LIMITS:
        try:
            _solved(day, replace(own, plant=own.plant.model_copy(update={name: None})))
        except UnsolvableError:
            continue
        return (
            f"{own.id!r} cannot get through the day within its {name} of {getattr(own.plant, name)}"
        )
    return f"{own.id!r} has no schedule; the solver says: {error}"
