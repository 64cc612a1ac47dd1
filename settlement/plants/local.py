"""What a plant works out by itself. Nothing but trades and costs leaves it."""

from dataclasses import replace

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.numerics.programme import Programme, UnsolvableError
from settlement.numerics.quadratic import Quadratic
from settlement.plants.alliance import Alliance, NoScheduleError, Schedule
from settlement.plants.plant import PlantModel

BUDGET = {"mip_max_nodes": 200, "mip_rel_gap": 1e-4}
_LIMITS = ("import_limit_kw", "export_limit_kw")
_TANGENTS = np.outer([-1, 1], 3.0 ** np.arange(-4, 2)).reshape(-1, 1, 1)


class Operator:
    """Trades and prices are by [partner, interval]."""

    def __init__(self, alliance: Alliance, plant: int) -> None:
        self._day, self._own = alliance.day, alliance.plants[plant]
        self._fees = alliance.fees[plant, alliance.partners_of(plant)]
        self._model = self._new_model(squares=True)
        self.keep_to(None)

    def keep_to(self, decisions: Floats | None) -> None:
        """From now on, hold these on/off decisions. Without any, they may be fractions."""
        self.decisions = decisions
        self._fixed = [] if decisions is None else [(self._model.decisions, decisions)]
        self._smooth = Quadratic(self._model.programme, *self._fixed)

    def offer(self, prices: Floats, agreed: Floats, penalty: float) -> Floats:
        """Equation 37."""
        trades = self._model.trades
        return self._smooth.solve((trades, prices - penalty * agreed, penalty / 2))[trades]

    def decide(self, prices: Floats, agreed: Floats, penalty: float) -> None:
        """Equation 37 with whole decisions, which it then keeps to."""
        model = self._new_model(squares=False)
        programme, at = model.programme, _TANGENTS * max(float(np.abs(agreed).max(initial=0)), 1)
        off = programme.variables(agreed.shape, low=-np.inf, cost=prices)
        programme.equate((1, model.trades), (-1, off), to=agreed)
        squared = programme.variables(agreed.shape, cost=penalty / 2)
        programme.require((1, squared), (-2 * at, off), low=-(at**2))
        self.keep_to(np.rint(programme.solve(**BUDGET)[model.decisions]))

    def schedule(self, trades: Floats) -> Schedule:
        """The best with exactly these trades. Raises `UnsolvableError`."""
        fixed = (self._model.trades, trades)
        return self._model.schedule(Quadratic(self._model.programme, *self._fixed, fixed).solve())

    def _new_model(self, *, squares: bool) -> PlantModel:
        return PlantModel(Programme(), self._day, self._own, self._fees, squares=squares)


def on_its_own(alliance: Alliance, plant: int) -> Schedule:
    """Equation 43. Raises `NoScheduleError`."""
    alone = alliance.part(np.array([plant]))
    for number, session in enumerate(alone.plants[0].sessions, 1):
        if not session.starts:
            name = alone.plants[0].id
            raise NoScheduleError(f"{name!r}: session {number} cannot finish before it `leaves`")
    try:
        return _solved(alone)
    except UnsolvableError as error:
        raise NoScheduleError(_why_not(alone, error)) from None


def _solved(alone: Alliance) -> Schedule:
    operator, nothing = Operator(alone, 0), np.zeros((0, len(alone.day)))
    if not alone.day.convex:
        operator.decide(nothing, nothing, 0.0)
    return operator.schedule(nothing)


def _why_not(alone: Alliance, error: UnsolvableError) -> str:
    """Only a limit at the grid can make it infeasible, so lift each in turn."""
    own = alone.plants[0]
    for name in _LIMITS:
        lifted = replace(own, plant=own.plant.model_copy(update={name: None}))
        try:
            _solved(replace(alone, plants=[lifted]))
        except UnsolvableError:
            continue
        return (
            f"{own.id!r} cannot get through the day within its {name} of {getattr(own.plant, name)}"
        )
    return f"{own.id!r} has no schedule; the solver says: {error}"
