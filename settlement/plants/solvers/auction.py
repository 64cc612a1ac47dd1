"""The search for on/off decisions, in which plants reveal only what trades would cost them.

Each plant in turn makes its best response to the others' bids, until none gains. That can leave the
wrong turbine on, since two plants would have to change at once. So one plant's bid is perturbed,
the rest respond, and the cheapest combination of all bids so far is kept.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.plants.alliance import Commits
from settlement.plants.solvers.admm import Negotiation
from settlement.plants.solvers.bids import DEPTH_KWH, BidMarket
from settlement.plants.solvers.book import Book, Chosen, Patterns
from settlement.plants.solvers.curves import bound_by_curves
from settlement.plants.solvers.pricing import PriceSearch

# Parts of the plants' costs. The nearer a trial is to the best, the further it is followed.
_NEAR, _NEARER, _NEAREST = 0.02, 0.006, 0.002
_CLOSE_ENOUGH = 7e-4  # to the goal
_NEGLIGIBLE = 1e-4

# The budget of bids per plant, in alliances of two, three, and so on.
_RIGID_BIDS, _FLEXIBLE_BIDS = (24, 36, 48), (16, 56, 80, 100)
_BIDS_PER_POLISH = 2
_ROUNDS = 3
_DEPTHS = np.geomspace(8, 0.25, 11)  # times what a plant usually trades
_LEAST_CHANGES = 3
_PRICE_ROUNDS = 16
_PRICE_STEP = 1 / 8  # of the usual spread of prices
_PRICED_BIDS, _LEAST_PRICED = 12, 3  # that are followed up: of all plants together, and of each
_LEAST_KWH = 0.1  # of a sale
_FEW_PLANTS = 4  # among more, one interval of one turbine matters too little


class _Perturbation(Enum):
    CHEAP = auto()  # the lowest price, all day
    DEAR = auto()
    SPELL = auto()  # either, for a part of the day
    SOFT = auto()  # the others could trade some more at the day's usual price
    NUDGE = auto()  # the same at each interval's own price
    WITHOUT = auto()  # it must do without one of its turbines


def _perturbations(names: str) -> list[_Perturbation]:
    return [_Perturbation[name] for name in names.upper().split()]


_RIGID_LAPS = _perturbations("cheap dear soft soft spell soft soft without spell soft soft")
_TURBINE_LAPS = _perturbations("nudge without nudge spell nudge soft")
_MODE_LAPS = _perturbations("cheap nudge spell nudge spell without")


class Auction:
    """A local search over the plants' bids, for their on/off decisions.

    Each party must have made an offer. `size` is the magnitude of the plants' costs, and a
    `precision` below 1 makes smaller gains count. Each public method leaves every party holding its
    part of the best combination.
    """

    def __init__(self, admm: Negotiation, size: float, precision: float = 1.0) -> None:
        self._admm, self._size, tariffs = admm, size, admm.alliance.tariffs
        self._precision = precision
        self._cheap, self._dear = tariffs[1].min(axis=0), tariffs[0].max(axis=0)
        self._market = BidMarket(tariffs, admm.alliance.fees)
        self._book = Book(admm.parties, self._market)
        self._tried_before = set[tuple[Patterns, int]]()
        self._polished_prices: dict[Patterns, Floats] = {}
        self._random = np.random.RandomState(np.random.PCG64(0))
        self._likely = admm.mean_prices()
        self._best: Chosen = ()
        self._spent = 0  # bids
        self.is_rigid = False  # no plant has storage, vehicles or flexible load

    def decide_turbines(self, bound: float) -> tuple[float, float]:
        """Commit the turbines; return the cost with storage and vehicles relaxed, and a bound."""
        best = self._local_optimum(self._book.open(Commits.TURBINES))
        if not self.is_rigid:
            # While no storage is planned to take a turbine's output, no response starts it, and
            # the search would take its plant for one that has nothing to switch.
            steady = [p for p in range(len(best)) if p not in self._book.switching]
            best = self._tempted(best, steady, self._least_changes)
        laps = _RIGID_LAPS if self.is_rigid else _TURBINE_LAPS
        best = self._search(best, laps, bound, self._allowed)
        if self.is_rigid and self._is_far(best, bound):
            best, closer = self._guided_by_curves(best)
            bound = max(bound, closer)
        elif len(best) <= _FEW_PLANTS and self._is_far(best, bound):
            best = self._tempted(best, self._book.switching, self._moved_ends)
        return self._held(best), bound

    def decide_again(self) -> tuple[float, float]:
        """Search again, with storage modes and more bids; return the cost and a closer bound."""
        best = self._local_optimum(self._book.open(Commits.MODES))
        best, bound = self._guided_by_prices(best)
        self._spent, allowed = 0, self._allowed // (3 if len(best) > _FEW_PLANTS else 1)
        return self._held(self._search(best, _MODE_LAPS, bound, allowed)), bound

    def descend(self) -> None:
        """Improve the plants' last offers, in which every decision is made, and hold the result.

        The quick estimate of modes misses those that pay only if flexible load or vehicles move.
        """
        book = self._book
        if not book.tells_directions(best := book.open(Commits.ALL)):
            return  # a plant of the second release would leave its vehicles in fractions
        for _ in range(_ROUNDS):
            before, best = best, self._local_optimum(best)
            for plant, interval in book.doubtful_directions(best):
                book.hold_reversed(best, plant, interval)
                self._admm.try_out()
                best = min(best, book.as_offered(), key=book.cost)
            if not self._gains(best, before):
                break
        book.hold(best, directions=True)

    def take_offers(self) -> None:
        """Take the last offers' turbines and modes as the best, with vehicles free again."""
        self._held(self._book.open(Commits.MODES))

    def move_ends(self) -> None:
        """Take the last offers too, and among few plants try each run longer and shorter."""
        best = self._book.open(Commits.MODES)
        if len(best) <= _FEW_PLANTS:
            best = self._tempted(best, self._book.switching, self._moved_ends)
        self._held(best)

    def hold_best(self) -> None:
        """Free the plants from all decisions but those of the best combination."""
        self._book.hold(self._best, directions=True)

    @property
    def _allowed(self) -> int:
        count, bids = len(self._admm.parties), _RIGID_BIDS if self.is_rigid else _FLEXIBLE_BIDS
        return count * bids[min(count - 2, len(bids) - 1)]

    def _held(self, best: Chosen) -> float:
        self._best = best
        self.hold_best()
        return self._book.cost(best)

    def _guided_by_prices(self, best: Chosen) -> tuple[Chosen, float]:
        """Return the best of the choices that a search for prices ends on, and their bound."""
        admm, book, trials = self._admm, self._book, dict[Patterns, Chosen]()
        step = _PRICE_STEP * admm.spread
        search = PriceSearch(self._market.prices, admm.alliance.fees, self._likely, step)
        for _ in range(_PRICE_ROUNDS):
            trial = best
            for plant, prices in enumerate(search.asked):
                trial = book.with_bid(trial, plant, self._market.bid_at(prices, DEPTH_KWH))
            search.take(book.tables(trial))
            trials[book.patterns(trial)] = trial
        for trial in [*trials.values()][-max(_PRICED_BIDS // len(best), _LEAST_PRICED) :]:
            trial = book.combined(self._local_optimum(trial), best, _NEGLIGIBLE / 1000 * self._size)
            best = min(best, trial, key=book.cost)
        return best, admm.lower_bound((search.best[:, None] + search.best) / 2)

    def _guided_by_curves(self, best: Chosen) -> tuple[Chosen, float]:
        """Return the best of the choices that a closer bound suggests, and that bound."""
        book, enough = self._book, _CLOSE_ENOUGH * self._precision * self._size
        bound, choices = bound_by_curves(
            self._admm.parties, self._market.prices, self._likely, book.cost(best), enough
        )
        for curves in choices:
            trial = best
            for plant, own in enumerate(curves):
                trial = book.with_bid(trial, plant, curves.sum(axis=0) - own)
            trial = book.combined(self._local_optimum(trial), best, _NEGLIGIBLE * enough)
            best = min(best, trial, key=book.cost)
        return best, bound

    def _tempted(
        self, best: Chosen, plants: list[int], trials_of: Callable[[Chosen, int], list[Chosen]]
    ) -> Chosen:
        """Follow up each plant's trials until one gains, outside the budget."""
        admm, spent, before = self._admm, self._spent, best
        reached = admm.agreed, admm.prices, admm.penalty
        for plant in plants:
            for trial in trials_of(best, plant):
                if self._gains(found := self._tried(trial, best, plant, nudged=True), best):
                    best = self._local_optimum(found)
                    break
        self._spent = spent
        if best == before:  # ADMM goes on from where it was, and not from a failed trial
            admm.agreed, admm.prices, admm.penalty = reached
        return best

    def _moved_ends(self, best: Chosen, plant: int) -> list[Chosen]:
        """Return bids that begin or end a spell of sales one interval earlier or later."""
        book, trials = self._book, []
        sells, facing = book.cleared(best).traded[plant] < -_LEAST_KWH, book.facing(best, plant)
        moving = self._market.bid_at(np.where(sells, self._cheap, self._dear), DEPTH_KWH)
        for end in np.flatnonzero((sells != np.roll(sells, 1)) | (sells != np.roll(sells, -1))):
            others = facing.copy()
            others[end] = moving[end]
            trials.append(book.with_bid(best, plant, others))
        return trials

    def _least_changes(self, best: Chosen, plant: int) -> list[Chosen]:
        """Return the last new patterns that a plant bids as a market at today's prices dries up.

        A deep market makes a turbine run for longer than any storage could make use of.
        """
        book, trials = self._book, dict[Patterns, Chosen]()
        prices, facing = self._prices_of(best), book.facing(best, plant)
        usual = max(float(np.abs(book.cleared(best).traded).mean()), 1.0)
        for depth in (DEPTH_KWH, *usual * _DEPTHS):
            trial = book.with_bid(best, plant, facing + self._market.bid_at(prices, depth))
            if book.patterns(trial) == book.patterns(best):
                break
            trials[book.patterns(trial)] = trial
        return [*reversed(trials.values())][:_LEAST_CHANGES]

    def _search(self, best: Chosen, laps: list[_Perturbation], goal: float, allowed: int) -> Chosen:
        book, turn = self._book, 0
        while self._spent < allowed and self._is_far(best, goal):
            lap, plant = divmod(turn, len(best))
            turn += 1
            if lap >= 2 and plant not in book.switching:
                self._spent += not book.switching
                continue
            trial = self._perturbed(best, plant, kind := laps[lap % len(laps)])
            found = self._tried(trial, best, plant, nudged=kind is _Perturbation.NUDGE)
            if self._gains(found, best):
                best = self._local_optimum(found)
        return best

    def _tried(self, trial: Chosen, best: Chosen, plant: int, *, nudged: bool) -> Chosen:
        book = self._book
        # Only plants that have switched are asked, so a trial is new again once more of them have.
        attempt = book.patterns(trial), len(book.switching)
        if book.patterns(trial) == book.patterns(best) or attempt in self._tried_before:
            return best
        self._tried_before.add(attempt)
        others = [p for p in self._random.permutation(book.switching).tolist() if p != plant]
        if others and not nudged:
            # The first to answer would fill the gap, though another is cheaper.
            answers = {other: self._answered(trial, other) for other in others}
            others.sort(key=lambda other: book.cost(answers[other]))
            trial = self._answered(answers[others[0]], *others[1:3])
        if self.is_rigid:
            trial = self._answered(trial, plant)
        else:
            trial = self._followed_up(trial, best, plant, others, nudged=nudged)
        gain = _NEGLIGIBLE / 1000 * self._size
        return min(
            book.combined(trial, best, gain), book.combined(best, trial, gain), key=book.cost
        )

    def _followed_up(
        self, trial: Chosen, best: Chosen, plant: int, others: list[int], *, nudged: bool
    ) -> Chosen:
        """Refine a trial. The perturbed plant responds last, or it would revert too early."""
        if nudged or self._is_near(trial, best, _NEAR):
            trial = self._polished(trial)
            if self._is_near(trial, best, _NEAR / 2):
                trial = self._answered(trial, *others)
        if nudged and self._is_near(trial, best, _NEARER):
            trial = self._polished(trial)
        trial = self._answered(trial, plant)
        if self._is_near(trial, best, _NEARER):
            trial = self._polished(trial)
        differs = self._book.patterns(trial) != self._book.patterns(best)
        if differs and self._is_near(trial, best, _NEAREST):
            return self._local_optimum(trial)
        return trial

    def _local_optimum(self, chosen: Chosen) -> Chosen:
        """Repeat rounds of best responses until a round gains nothing."""
        for _ in range(_ROUNDS):
            before, chosen = chosen, self._polished(self._answered(chosen, *range(len(chosen))))
            if not self._gains(chosen, before):
                break
        return chosen

    def _answered(self, chosen: Chosen, *plants: int) -> Chosen:
        for plant in plants:
            self._spent += 1
            answer = self._book.with_bid(chosen, plant, self._book.facing(chosen, plant))
            chosen = min(chosen, answer, key=self._book.cost)
        return chosen

    def _polished(self, chosen: Chosen) -> Chosen:
        """Improve the bids by ADMM, which unlike bids can move several plants' storage at once."""
        book = self._book
        if self.is_rigid or book.patterns(chosen) in self._polished_prices:
            return chosen
        # Fixed directions of flow hinder ADMM. But while they are free, a plant may relay energy.
        for directions in (False, True):
            self.is_rigid = not book.hold(chosen, directions=directions)
            if self.is_rigid:
                return chosen
            self._spent += _BIDS_PER_POLISH * len(chosen)
            self._polished_prices[book.patterns(chosen)] = self._admm.try_out()
            if not self._gains(chosen, polished := book.as_offered()):
                return min(chosen, polished, key=book.cost)
        return chosen

    def _perturbed(self, best: Chosen, plant: int, kind: _Perturbation) -> Chosen:
        book, random, prices = self._book, self._random, self._prices_of(best)
        if kind in (_Perturbation.CHEAP, _Perturbation.DEAR):
            prices = self._cheap if kind is _Perturbation.CHEAP else self._dear
            others = self._market.bid_at(prices, DEPTH_KWH)
        elif kind is _Perturbation.SPELL:
            count = len(prices)
            spell = np.roll(np.arange(count), random.randint(count)) < random.randint(
                count // 6, count
            )
            extreme = self._dear if random.rand() < 0.5 else self._cheap
            others = self._market.bid_at(np.where(spell, extreme, prices), DEPTH_KWH)
        else:
            most = 1.2
            if kind is _Perturbation.SOFT or self.is_rigid:
                usual = np.quantile(prices, random.uniform(0.25, 0.75), method="lower")
                prices, most = np.full(len(prices), usual), 0.8
            depth = np.abs(book.cleared(best).traded).mean() * random.uniform(0.1, most)
            others = book.facing(best, plant) + self._market.bid_at(prices, depth)
        self._spent += 1
        return book.with_bid(
            best, plant, others, best[plant] if kind is _Perturbation.WITHOUT else None
        )

    def _prices_of(self, chosen: Chosen) -> Floats:
        book = self._book
        return self._polished_prices.get(book.patterns(chosen), book.cleared(chosen).prices)

    def _is_far(self, best: Chosen, goal: float) -> bool:
        return self._book.cost(best) - goal > _CLOSE_ENOUGH * self._precision * self._size

    def _is_near(self, trial: Chosen, best: Chosen, part: float) -> bool:
        return self._book.cost(trial) - self._book.cost(best) < part * self._size

    def _gains(self, found: Chosen, before: Chosen) -> bool:
        return self._is_near(found, before, -_NEGLIGIBLE * self._precision)
