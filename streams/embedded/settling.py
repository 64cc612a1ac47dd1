"""Take a delivery through the four stages, and count what comes of it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from settlement.intake.configuring import not_applied
from settlement.intake.restating import work
from settlement.intake.restating.filing import Conflict
from settlement.intake.stage import context_in
from settlement.model.blocks import Input, Output
from settlement.model.clock import DAY_S, HOUR_S
from settlement.model.codec import load
from settlement.model.inputs import Readings
from settlement.model.outputs import Bills, Rejected, Restatements, Setpoints, Unbilled
from settlement.model.records import (
    RejectedRecord,
    RestatementRecord,
    StatementRecord,
    UnbilledRecord,
)
from settlement.model.store import Store
from settlement.pipeline import process
from streams.errors import InputError, describe
from streams.inputs.delivery import Delivery

Span = tuple[str, int, int]  # a member, and the start and end of some hours
OnProgress = Callable[[int, int], None]  # takes the hours that have closed, and how many will


@dataclass
class RunResult:
    repeated: bool = False  # the ledger had the files and the configuration, so nothing was done
    bills: int = 0
    revised: int = 0
    unplanned: set[int] = field(default_factory=set)  # intervals left to the greedy rule
    rejected: Counter[str] = field(default_factory=Counter)
    examples: dict[str, RejectedRecord] = field(default_factory=dict)  # the first of each code
    none_used: bool = False  # it had readings, and all were refused
    superseded: int = 0  # rows of files that an older ledger had, and has corrections to
    conflicts: list[Conflict] = field(default_factory=list)
    restatements: list[RestatementRecord] = field(default_factory=list)
    earlier: list[StatementRecord] = field(default_factory=list)  # the ledger's latest, before
    # The rest is about the whole ledger, afterwards.
    statements: list[StatementRecord] = field(default_factory=list)
    estimated: list[Span] = field(default_factory=list)
    unbilled: UnbilledRecord | None = None
    kept_s: tuple[int, int] | None = None  # the days that have refused readings lie within
    not_applied: str = ""
    missing_price: str = ""

    def count(self, output: Output) -> None:
        if isinstance(output, Bills):
            self.bills += len(output)
            self.revised += int((output.revision > 0).sum())
        elif isinstance(output, Setpoints):
            self.unplanned.update(output.start_s[output.fell_back].tolist())
        elif isinstance(output, Restatements):
            self.restatements += output.restatements
        elif isinstance(output, Unbilled):
            self.unbilled = output.record
        elif isinstance(output, Rejected):
            for record in output.rejections:
                if record.code == "bad_configuration":
                    raise InputError(f"{record.source}: {record.reason}")
                self.rejected[record.code] += 1
                self.examples.setdefault(record.code, record)

    def look_at(self, intake: Store) -> None:
        context = context_in(intake)
        assert context is not None
        self.missing_price, self.not_applied = context.progress.unpriced, not_applied(context)
        if days := context.progress.quarantined:
            phase_s = context.clock.phase_s
            self.kept_s = min(days) * DAY_S + phase_s, (max(days) + 1) * DAY_S + phase_s

    def require_prices(self, delivery: Delivery) -> None:
        if self.missing_price:
            raise InputError(
                f"{delivery.config_path}: {self.missing_price}, so billing stops there; "
                "run again with a --prices file that has it, or with other terms"
            )


def outputs_of(
    delivery: Delivery,
    events: Iterable[Input],
    stores: Mapping[str, Store],
    outcome: RunResult,
    on_progress: OnProgress | None = None,
) -> Iterator[Output]:
    """Raises `InputError` in the end, if it is the first delivery and no reading could be used."""
    sources, is_first = set(delivery.readings.sources), context_in(stores["intake"]) is None
    if on_progress:
        stores = {**stores, "intake": _Watched(stores["intake"], on_progress)}
    readings, unusable = 0, Counter[str]()
    for event in events:
        readings += len(event) if isinstance(event, Readings) else 0
        for output in process(event, stores):
            outcome.count(output)
            for record in output.rejections if isinstance(output, Rejected) else ():
                if record.meter and record.source.rpartition(":")[0] in sources:
                    unusable[record.code] += 1
            yield output
    outcome.none_used = unusable.total() >= readings > 0
    if outcome.none_used and is_first:
        first = outcome.examples[unusable.most_common(1)[0][0]]
        raise InputError(f"no reading could be used. {describe(first)}")
    # Where a known file was regridded with a new one, intake compared a part with the whole.
    filed, completed = work.last_filed(stores["intake"]).conflicts, delivery.readings.completed
    outcome.conflicts = [
        *delivery.readings.conflicts(),
        *(conflict for conflict in filed if (conflict.meter, conflict.dropped) not in completed),
        *delivery.forecasts.conflicts(),
    ]


class EstimatedHours:
    """Follows the bills where no ledger stores them."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._starts = defaultdict[str, set[int]](set)
        for member, start_s, end_s in spans:
            self._starts[member].update(range(start_s, end_s, HOUR_S))

    def take(self, bills: Bills) -> None:
        rows = bills.estimated | (bills.revision > 0)
        columns = (bills.member, bills.start_s, bills.estimated)
        for member, start_s, estimated in zip(*(c[rows].tolist() for c in columns), strict=True):
            own = self._starts[bills.members[member]]
            (own.add if estimated else own.discard)(start_s)

    def spans(self) -> Iterator[Span]:
        for member, own in sorted(self._starts.items()):
            starts = sorted(start_s for start_s in own if start_s - HOUR_S not in own)
            ends = sorted(start_s + HOUR_S for start_s in own if start_s + HOUR_S not in own)
            yield from ((member, *span) for span in zip(starts, ends, strict=True))


class _Watched:
    """Intake's store. Outputs would not show progress: hours that stay the same give none."""

    def __init__(self, store: Store, on_progress: OnProgress) -> None:
        self._store, self._on_progress = store, on_progress
        self._first_hour: int | None = None

    def get(self, key: str) -> bytes | None:
        return self._store.get(key)

    def put(self, key: str, value: bytes) -> None:
        self._store.put(key, value)
        if key == "progress":
            self._report()

    def delete(self, key: str) -> None:
        self._store.delete(key)

    def _report(self) -> None:
        doing = load(work.Work, self._store, work.KEY)
        if doing and doing.plan and doing.plan.end and (context := context_in(self._store)):
            if self._first_hour is None:
                self._first_hour = context.hour
            hours = max(doing.plan.end_hour - self._first_hour, 1)
            closed = hours if doing.plan.done else min(context.hour - self._first_hour, hours)
            self._on_progress(closed, hours)
