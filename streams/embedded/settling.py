"""Take events through the four stages in this process, and count what comes of them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from settlement.intake.configuring import not_applied
from settlement.intake.restating import work
from settlement.intake.restating.filing import Conflict
from settlement.intake.stage import load_context
from settlement.model.blocks import Input, Output
from settlement.model.clock import DAY_S, HOUR_S
from settlement.model.codec import load
from settlement.model.config import Community
from settlement.model.inputs import Readings
from settlement.model.outputs import (
    Bills,
    Invoices,
    Rejected,
    Restatements,
    Setpoints,
    Statements,
    Unbilled,
)
from settlement.model.records import (
    REVERSED_NOTE,
    InvoiceRecord,
    RejectedRecord,
    RestatementRecord,
    StatementRecord,
    UnbilledRecord,
)
from settlement.model.store import Store
from settlement.model.terms import schedule_of
from settlement.pipeline import memory_stores, process
from streams.errors import InputError, describe
from streams.inputs.delivery import Delivery
from streams.ledger.progress import OnProgress, no_progress

Span = tuple[str, int, int]  # a member, and the start and end of some hours
OnOutput = Callable[[Output], None]


@dataclass
class RunResult:
    """What some events came to."""

    repeated: bool = False  # the ledger had the files and the configuration, so nothing was done
    published_to: str = ""  # the prefix whose workers will settle them; only `readings` is known
    readings: int = 0
    bills: int = 0
    revised: int = 0
    unplanned: set[int] = field(default_factory=set)  # intervals left to the greedy rule
    rejected: Counter[str] = field(default_factory=Counter)
    examples: dict[str, RejectedRecord] = field(default_factory=dict)  # the first of each code
    none_used: bool = False  # it had readings, and all were refused
    superseded: int = 0  # rows of files that an older ledger had, and has corrections to
    conflicts: list[Conflict] = field(default_factory=list)
    restatements: list[RestatementRecord] = field(default_factory=list)
    invoices: list[InvoiceRecord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about publishing
    earlier: list[StatementRecord] = field(default_factory=list)  # the ledger's latest, before
    # The rest is about the whole ledger, afterwards.
    config: Community | None = None
    statements: list[StatementRecord] = field(default_factory=list)
    estimated: list[Span] = field(default_factory=list)
    unbilled: UnbilledRecord | None = None
    quarantined_s: tuple[int, int] | None = None  # the days that have such readings lie within
    not_applied: str = ""
    missing_price: str = ""

    def add_conflicts(self, delivery: Delivery, intake: Store) -> None:
        """Note where the delivery's files disagree, with each other or with earlier ones."""
        # Where a known file was regridded with a new one, intake compared a part with the whole.
        filed, completed = work.last_filed(intake).conflicts, delivery.readings.completed
        self.conflicts = [
            *delivery.readings.conflicts(),
            *(c for c in filed if not self.repeated and (c.meter, c.dropped) not in completed),
            *delivery.forecasts.conflicts(),
        ]

    def require_prices(self, config_path: Path) -> None:
        """Raise `InputError` if billing stopped at a missing price. All before it stands."""
        if self.missing_price:
            raise InputError(
                f"{config_path}: {self.missing_price}, so billing stops there; run again with "
                "the option `prices` and a file that has it, or with other terms",
                code="missing_price",
            )

    def count(self, output: Output) -> None:
        if isinstance(output, Bills):
            self.bills += len(output)
            self.revised += int((output.revision > 0).sum())
        elif isinstance(output, Setpoints):
            self.unplanned.update(output.start_s[output.fell_back].tolist())
        elif isinstance(output, Restatements):
            self.restatements += output.restatements
        elif isinstance(output, Invoices):
            self.invoices += output.invoices
        elif isinstance(output, Unbilled):
            self.unbilled = output.record
        elif isinstance(output, Rejected):
            for record in output.rejections:
                if record.code == "bad_configuration":
                    cause = f"{record.source}: {record.reason}"
                    raise InputError(cause).about(record.code, "config")
                self.rejected[record.code] += 1
                self.examples.setdefault(record.code, record)

    def note_state(self, intake: Store) -> None:
        context = load_context(intake)
        assert context is not None
        self.config = schedule_of(context.setup.digests[-1], intake).config
        self.missing_price, self.not_applied = context.progress.unpriced, not_applied(context)
        if days := context.progress.quarantined:
            phase_s = context.clock.phase_s
            self.quarantined_s = min(days) * DAY_S + phase_s, (max(days) + 1) * DAY_S + phase_s


def settle(
    events: Iterable[Input],
    stores: Mapping[str, Store],
    result: RunResult,
    on_output: OnOutput | None = None,
    on_progress: OnProgress = no_progress,
) -> None:
    """Take events through the stages, and bring `result` up to date with what comes of them.

    Raises `InputError` in the end, if they are a community's first and no reading could be used.
    """
    is_first, sources, unusable = load_context(stores["intake"]) is None, set[str](), Counter[str]()
    latest = {(s.period, s.member): s for s in result.earlier}
    estimated = EstimatedHours(result.estimated)
    progress = _ProgressReporter(stores["intake"], on_progress)
    for event in events:
        if isinstance(event, Readings):
            result.readings += len(event)
            sources.update(event.sources)
        for output in process(event, stores, progress.report):
            result.count(output)
            if isinstance(output, Bills):
                estimated.take(output)
            elif isinstance(output, Statements):
                latest |= {(s.period, s.member): s for s in output.statements}
            for record in output.rejections if isinstance(output, Rejected) else ():
                if record.meter and record.source.rpartition(":")[0] in sources:
                    unusable[record.code] += 1
            if on_output:
                on_output(output)
    result.none_used = unusable.total() >= result.readings > 0
    if result.none_used and is_first:
        first = result.examples[unusable.most_common(1)[0][0]]
        cause = f"no reading could be used. {describe(first)}"
        raise InputError(cause).about("bad_file", "readings")
    result.statements = [s for _, s in sorted(latest.items()) if s.note != REVERSED_NOTE]
    result.estimated = list(estimated.spans())
    result.note_state(stores["intake"])


def settle_in_memory(
    delivery: Delivery, on_output: OnOutput | None = None
) -> tuple[RunResult, Mapping[str, Store]]:
    """Settle a delivery from nothing, and return the stages' stores too."""
    stores, result = memory_stores(), RunResult()
    settle(delivery.events(), stores, result, on_output)
    result.add_conflicts(delivery, stores["intake"])
    result.require_prices(delivery.config_path)
    return result, stores


class EstimatedHours:
    """The hours in which each member's latest bill is estimated."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._starts = defaultdict[str, set[int]](set)
        for member, start_s, end_s in spans:
            self._starts[member].update(range(start_s, end_s, HOUR_S))
        self._ever = set[int]().union(*self._starts.values())  # of any member

    def take(self, bills: Bills) -> None:
        self._ever.update(bills.start_s[rows := bills.estimated].tolist())
        if (revised := bills.revision > 0).any():
            rows = rows | (revised & np.isin(bills.start_s, list(self._ever)))
        columns = (bills.member, bills.start_s, bills.estimated)
        for member, start_s, estimated in zip(*(c[rows].tolist() for c in columns), strict=True):
            own = self._starts[bills.members[member]]
            (own.add if estimated else own.discard)(start_s)

    def spans(self) -> Iterator[Span]:
        for member, own in sorted(self._starts.items()):
            starts = sorted(start_s for start_s in own if start_s - HOUR_S not in own)
            ends = sorted(start_s + HOUR_S for start_s in own if start_s + HOUR_S not in own)
            yield from ((member, *span) for span in zip(starts, ends, strict=True))


class _ProgressReporter:
    """Reads the progress off intake's store. Outputs miss the hours that stay the same."""

    def __init__(self, store: Store, on_progress: OnProgress) -> None:
        self._store, self._on_progress = store, on_progress
        self._first_hour: int | None = None

    def report(self) -> None:
        doing = load(work.Work, self._store, work.KEY)
        if doing and doing.plan and doing.plan.end and (context := load_context(self._store)):
            if self._first_hour is None:
                self._first_hour = context.hour
            hours = max(doing.plan.end_hour - self._first_hour, 1)
            closed = hours if doing.plan.done else min(context.hour - self._first_hour, hours)
            self._on_progress("Settling" if closed < hours else "Finishing", closed, hours + 1)


class AmountChange(NamedTuple):
    member: str
    period: str
    before_micros: int  # with fees and VAT
    after_micros: int
    adjusted: bool  # the month is final: its statement stays, and a later one has the difference
    carried_micros: int  # the adjustment for final months that this statement gained, before VAT
    restated: bool  # the change is more than the billing of new hours
    due_micros: int  # the difference in what is due

    @property
    def difference_micros(self) -> int:
        return self.after_micros - self.before_micros


def changes_in(result: RunResult) -> list[AmountChange]:
    """Work out how a run changed the amounts, by member and month."""
    earlier = {(s.member, s.period): s for s in result.earlier}
    restated = {(record.member, record.period) for record in result.restatements}
    changes = [
        AmountChange(
            r.member, r.period, r.before_micros, r.after_micros, True, 0, True, r.due_change_micros
        )
        for r in result.restatements
        if r.adjusted and (r.before_micros != r.after_micros or r.due_change_micros)
    ]
    for now in result.statements:
        was = earlier.get(key := (now.member, now.period))
        before, adjustment = (was.amount_micros, was.adjustment_micros) if was else (0, 0)
        due = (now.due_micros or 0) - ((was.due_micros or 0) if was else 0)
        if (carried := now.adjustment_micros - adjustment) or now.amount_micros != before or due:
            is_restated = key in restated or bool(carried)
            changes.append(
                AmountChange(*key, before, now.amount_micros, False, carried, is_restated, due)
            )
    return sorted(changes)


def due_by_month(changes: list[AmountChange]) -> list[AmountChange]:
    """Keep the changes in what is due, each under its own month and not again as an adjustment."""
    carried, found = Counter[str](), []
    for change in changes:  # sorted, so a member's final months come before its open ones
        if change.adjusted:
            carried[change.member] += change.due_micros
        else:
            change = change._replace(due_micros=change.due_micros - carried.pop(change.member, 0))
        found += [change] * bool(change.due_micros)
    return found
