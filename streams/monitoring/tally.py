"""What one transaction adds to the metrics, held back until it has been committed."""

import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from prometheus_client import Counter

from settlement.billing.state import SettlementState
from settlement.model.blocks import Event
from settlement.model.codec import load, pack, unpack
from settlement.model.handoffs import (
    Closed,
    Configured,
    Corrected,
    Dispatched,
    Hours,
    Restated,
    Rewound,
    Skipped,
    intervals_between,
)
from settlement.model.inputs import Readings, Registers
from settlement.model.outputs import BOOKED, Bills, Rejected, Setpoints, Structures
from settlement.model.store import Store
from settlement.model.terms import schedule_of, terms_of
from settlement.numerics.arrays import Ints
from streams.monitoring import figures, metrics
from streams.monitoring.balance import MONEY_CHECKS, residuals

_REWOUND_FROM = "tally/rewound_from"


class PendingMetrics:
    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._counts: dict[Counter, float] = defaultdict(float)
        self._interval_ends_s: list[int] = []
        self._formations_s: list[float] = []

    def watch(self, event: Event, results: Iterator[Event], store: Store) -> Iterator[Event]:
        """Pass on a stage's results for one event, and count both the event and the results."""
        started = time.perf_counter()
        _follow_restatement(event, store)
        for result in results:
            match result:
                case Rewound() | Restated() if self._stage == "intake":
                    _follow_restatement(result, store)
                case Structures() if not isinstance(event, Skipped):
                    self._formations_s.append((time.perf_counter() - started) / len(result.start_s))
                    self._structures(result, _currency(event, store))
                case Bills():
                    self._bills(result, _currency(event, store))
                case Setpoints() if not result.revision:
                    self._add(figures.UNPLANNED, int(result.fell_back.sum()))
                case Closed() if self._stage == "intake":
                    self._closed(result, store)
                case Corrected() if self._stage == "intake":
                    self._add(figures.CORRECTED, len(result.hours))
            yield result
            started = time.perf_counter()
        self._taken(event, store)

    def rejected(self, output: Rejected) -> None:
        for rejection in output.rejections:
            self._add(metrics.REJECTED.labels(self._stage, rejection.code), 1)

    def publish(self) -> None:
        for counter, amount in self._counts.items():
            counter.inc(amount)
        for seconds in self._formations_s:
            figures.FORMATION_SECONDS.observe(seconds)
        for end_s in self._interval_ends_s:
            # A flush can close an interval that has not yet ended.
            figures.EVENT_DELAY.labels(self._stage).observe(max(time.time() - end_s, 0))

    def _add(self, counter: Counter, amount: float) -> None:
        self._counts[counter] += float(amount)

    def _add_signed(self, counter: Counter, labels: tuple[str, ...], amounts: Ints) -> None:
        self._add(counter.labels(*labels, "plus"), np.maximum(amounts, 0).sum(dtype=float))
        self._add(counter.labels(*labels, "minus"), np.maximum(-amounts, 0).sum(dtype=float))

    def _taken(self, event: Event, store: Store) -> None:
        readings = figures.READINGS.labels(self._stage)
        match event:
            case Readings():
                self._add(readings, len(event))
            case Registers():
                self._add(readings, len(event.rows))
            case Closed() | Dispatched():
                intervals = event.end_interval - event.first_interval
                self._add(readings, intervals * event.consumed_wh.shape[-1])
                self._reached(event, store)
            case Configured():
                figures.start_currency_at_zero(schedule_of(event.digest, store).config.currency)

    def _reached(self, event: Closed | Dispatched, store: Store) -> None:
        if _first_new(event, store) < event.end_interval:
            clock = terms_of(event.terms, store).clock
            self._interval_ends_s.append(clock.interval_start(event.end_interval))

    def _closed(self, closed: Closed, store: Store) -> None:
        per_hour, first = closed.estimated.shape[1], _first_new(closed, store)
        new = closed.estimated[
            intervals_between(closed.hours, per_hour, first, closed.end_interval)
        ]
        self._add(figures.CLOSED.labels("estimated"), new.sum())
        self._add(figures.CLOSED.labels("actual"), (~new).sum())
        self._reached(closed, store)

    def _structures(self, formed: Structures, currency: str) -> None:
        self._add(figures.STRUCTURES.labels("true"), int(formed.optimal.sum()))
        self._add(figures.STRUCTURES.labels("false"), int((~formed.optimal).sum()))
        bound = np.maximum(formed.upper_bound_micros, 0)
        gap = np.maximum(bound - formed.expected_saving_micros, 0)
        self._add(figures.BOUND.labels(currency), bound.sum(dtype=float))
        self._add(figures.GAP.labels(currency), gap.sum(dtype=float))

    def _bills(self, bills: Bills, currency: str) -> None:
        first = bills.revision == 0
        for quality, rows in (("actual", ~bills.estimated), ("estimated", bills.estimated)):
            self._add(figures.BILLS.labels(quality, "first"), np.sum(rows & first))
            self._add(figures.BILLS.labels(quality, "later"), np.sum(rows & ~first))
        self._forecasts(bills)
        self._totals(dict(zip(BOOKED, bills.changes, strict=True)), currency)
        self._balance(bills, currency)

    def _forecasts(self, bills: Bills) -> None:
        # An estimate is a forecast of sorts itself, and would flatter the real one.
        judged = (bills.revision == 0) & ~bills.estimated
        net = (bills.column("consumed_wh") - bills.column("produced_wh"))[judged]
        self._add(figures.FORECAST_ERROR, np.abs(bills.column("forecast_wh")[judged] - net).sum())
        self._add(figures.NET_ENERGY, np.abs(net).sum())

    def _totals(self, changes: dict[str, Ints], currency: str) -> None:
        for flow, name in figures.FLOWS.items():
            self._add_signed(figures.ENERGY, (flow,), changes[name])
        for cost, name in figures.COSTS.items():
            self._add_signed(figures.COST, (cost, currency), changes[name])
        saving = changes["alone_micros"] - changes["amount_micros"]
        self._add_signed(figures.SAVING, (currency,), saving)

    def _balance(self, bills: Bills, currency: str) -> None:
        for check, residual in residuals(bills).items():
            self._add(figures.UNBALANCED.labels(check), int(np.count_nonzero(residual)))
            if check in MONEY_CHECKS:
                counter = figures.RESIDUAL_MICROS.labels(check, currency)
            else:
                counter = figures.RESIDUAL_WH.labels(check)
            self._add(counter, residual.sum(dtype=float))


def _follow_restatement(event: Event, store: Store) -> None:
    """Record in the state where a restatement began, as it may outlast its transaction."""
    if isinstance(event, Rewound):
        store.put(_REWOUND_FROM, pack(b"%d" % event.end_interval))
    elif isinstance(event, Restated):
        store.delete(_REWOUND_FROM)


def _first_new(event: Closed | Dispatched, store: Store) -> int:
    """Return a block's first interval that is new, and not being repeated by a restatement."""
    stored = None if event.reported_until is None else store.get(_REWOUND_FROM)
    return max(event.first_interval, int(unpack(stored))) if stored else event.first_interval


def _currency(event: Event, store: Store) -> str:
    source = event if isinstance(event, Hours | Skipped) else load(SettlementState, store, "books")
    assert source, "only a flush is billed without terms of its own, and only with books"
    return terms_of(source.terms, store).config.currency
