"""Convert live messages with cumulative register values into interval readings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median_low
from typing import Self

import numpy as np
import orjson

from settlement.intake.metering.estimation import MAX_SILENCE_HOURS
from settlement.intake.metering.registers import FAULTS, Findings, MeterRegister
from settlement.intake.metering.spreading import EnergySpans, onto_grid
from settlement.intake.state import IntakeContext
from settlement.model.base import END_S, FIRST_S, FIRST_YEAR, LAST_YEAR
from settlement.model.clock import HOUR_S, Clock, utc_text
from settlement.model.inputs import (
    BEHIND_METER,
    ESTIMATED,
    HAS_IN,
    REGISTER_NAMES,
    Readings,
    RegisterRow,
    Registers,
    SourcedRow,
    columns_of,
)
from settlement.model.outputs import Rejected, rejection
from settlement.model.records import RejectedRecord, RejectionCode

_NEWEST = "registers/newest"
_Interval = tuple[int, int, bool]  # start, Wh, and whether it is an estimate


@dataclass(slots=True)
class _Tally:
    """A register, and what is known so far of the interval that it has reached."""

    register: MeterRegister = field(default_factory=MeterRegister)
    start_s: int = 0
    wh: int = 0
    covered_s: int = 0
    estimated: bool = False

    @classmethod
    def of(cls, stored: bytes | None) -> Self:
        if stored is None:
            return cls()
        fields = orjson.loads(stored)
        state = fields.pop("register")
        state |= {name: tuple(value) for name, value in state.items() if isinstance(value, list)}
        return cls(MeterRegister(**state), **fields)

    def spread(self, start_s: int, end_s: int, wh: int, clock: Clock) -> Iterator[_Interval]:
        """Add a span's energy, and yield each interval that is now fully covered."""
        interval_start = start_s - (start_s - clock.phase_s) % clock.interval_s
        if end_s <= interval_start + clock.interval_s:  # nearly always, and far quicker than arrays
            pieces = [(interval_start, wh, end_s - start_s, False)]
        else:
            span = EnergySpans(*(np.array([value]) for value in (start_s, end_s, wh, False)))
            pieces = list(zip(*(c.tolist() for c in onto_grid(span, clock)), strict=True))
        for start, energy, covered_s, estimated in pieces:
            if start != self.start_s:
                self.start_s, self.wh, self.covered_s, self.estimated = start, 0, 0, False
            self.wh += int(energy)
            self.covered_s += covered_s
            self.estimated |= estimated
            if self.covered_s == clock.interval_s:
                yield start, self.wh, self.estimated


def readings_from(registers: Registers, context: IntakeContext) -> Iterator[Readings | Rejected]:
    batch = _Batch(context)
    for row in registers.rows:
        batch.take(row)
    return batch.results()


def last_readings(source: str, context: IntakeContext) -> Iterator[Readings | Rejected]:
    """Evaluate each register's newest value at a flush, unless it is dated far ahead of most."""
    if context.store.get(_NEWEST) is None:
        return
    batch = _Batch(context)
    waiting = [
        (point[0], meter, channel)
        for meter in context.setup.meters
        for channel in range(len(REGISTER_NAMES))
        if (point := batch.tally(meter, channel).register.waiting)
    ]
    usual_s = median_low([at_s for at_s, _, _ in waiting] or [0])
    for at_s, meter, channel in waiting:
        if at_s <= usual_s + MAX_SILENCE_HOURS * HOUR_S:
            batch.finish(RegisterRow(meter, at_s, (), source, 0), channel)
    batch.emit_completed()
    yield from batch.results()


def refusal(community: str, row: RegisterRow, code: RejectionCode, reason: str) -> RejectedRecord:
    values = {name: wh for name, wh in zip(REGISTER_NAMES, row.wh, strict=False) if wh is not None}
    # A time outside these years may have no spelling in UTC.
    at = utc_text(row.at_s) if FIRST_S <= row.at_s < END_S else None
    payload = orjson.dumps({"meter": row.meter, "at": at} | values).decode()
    source = f"{row.source}:{row.line}"
    return rejection(community, code, reason, source, meter=row.meter, start=at, payload=payload)


class _Batch:
    """The registers that one event touches: each is loaded once, and stored once."""

    def __init__(self, context: IntakeContext) -> None:
        self._context, self._clock = context, context.clock
        self._tallies: dict[tuple[str, int], _Tally] = {}
        self._terms: dict[tuple[str, int], tuple[float, int]] = {}
        # By start, meter and BEHIND_METER: [flags, IN, OUT]; and the message that completed it.
        self._due: dict[tuple[int, str, int], tuple[list[int], RegisterRow]] = {}
        self._rows: list[SourcedRow] = []
        self._rejections: list[RejectedRecord] = []
        interval = max(int(context.progress.latest.max()), context.progress.forced)
        known_s = self._clock.interval_start(interval)
        self._newest_s = max(int(context.store.get(_NEWEST) or 0), known_s)  # 0 if none yet

    def tally(self, meter: str, channel: int) -> _Tally:
        if (meter, channel) not in self._tallies:
            stored = self._context.store.get(self._key(meter, channel))
            self._tallies[meter, channel] = _Tally.of(stored)
        return self._tallies[meter, channel]

    def take(self, row: RegisterRow) -> None:
        if fault := self._fault(row):
            self._rejections.append(refusal(self._context.community, row, *fault))
            return
        power_kw, _ = self._limits(row)
        for channel, wh in enumerate(row.wh):
            if wh is not None:
                found = Findings()
                self.tally(row.meter, channel).register.add((row.at_s, wh, 0), power_kw, found)
                self._note(found, row, channel)
        self.emit_completed()

    def finish(self, row: RegisterRow, channel: int) -> None:
        found = Findings()
        self.tally(row.meter, channel).register.finish(self._limits(row)[0], found)
        self._note(found, row, channel)

    def emit_completed(self) -> None:
        """Emit the completed intervals, a meter's channels in one row so they close together."""
        for (start_s, meter, _), (cell, row) in sorted(self._due.items()):
            flags, taken, given = cell
            self._rows.append((meter, start_s, flags, taken, given, 0, (row.source, row.line)))
        self._due.clear()

    def results(self) -> Iterator[Readings | Rejected]:
        context = self._context
        for (meter, channel), tally in self._tallies.items():
            if tally.register.good or tally.register.waiting:
                context.store.put(self._key(meter, channel), orjson.dumps(tally))
        if self._tallies:
            context.store.put(_NEWEST, b"%d" % self._newest_s)
        if self._rejections:
            yield Rejected(community=context.community, rejections=self._rejections)
        if self._rows:
            # Each row counts as a message, or revisions would depend on where blocks are cut.
            yield Readings(community=context.community, separate=True, **columns_of(self._rows))

    def _key(self, meter: str, channel: int) -> str:
        return f"registers/{self._context.column[meter]}/{channel}"

    def _limits(self, row: RegisterRow) -> tuple[float, int]:
        """Return the meter's power limit in kW, and how many days ahead it may report."""
        context = self._context
        hour = self._clock.hour_at(row.at_s)
        if (row.meter, hour) not in self._terms:
            terms = context.terms_at(hour).terms
            limit_wh = int(context.meter_terms(terms).limit_wh[context.column[row.meter]])
            power_kw = limit_wh * context.per_hour / 1000 or terms.config.intake.max_power_kw
            self._terms[row.meter, hour] = power_kw, terms.config.intake.max_ahead_days
        return self._terms[row.meter, hour]

    def _fault(self, row: RegisterRow) -> tuple[RejectionCode, str] | None:
        if row.meter not in self._context.column:
            return "unknown_meter", "no member has this meter"
        if row.at_s < FIRST_S:
            return "implausible", f"the time is before the year {FIRST_YEAR}"
        if row.at_s >= END_S:
            return "far_future", f"the time is after the year {LAST_YEAR}"
        _, days = self._limits(row)
        if 0 < self._newest_s < row.at_s - days * 24 * HOUR_S:
            return "far_future", f"the time is more than {days} days after every other reading"
        if any(wh is not None and wh < 0 for wh in row.wh):
            return "implausible", "a register cannot be negative"
        return None

    def _note(self, found: Findings, row: RegisterRow, channel: int) -> None:
        for fault, (at_s, wh, _) in found.faults:
            culprit = row._replace(at_s=at_s, wh=(None,) * channel + (wh,))
            record = refusal(self._context.community, culprit, "implausible", FAULTS[fault])
            self._rejections.append(record)
        if not found.energy_spans:
            return
        start_s, end_s, wh, _ = found.energy_spans  # one reading ends at most one span
        self._newest_s = max(self._newest_s, end_s)
        behind, side = divmod(channel, 2)
        tally, kind = self.tally(row.meter, channel), BEHIND_METER * behind
        for start, energy, estimated in tally.spread(start_s, end_s, wh, self._clock):
            cell, _ = self._due.setdefault((start, row.meter, kind), ([kind, 0, 0], row))
            cell[0] |= HAS_IN << side | ESTIMATED * estimated
            cell[1 + side] = energy
