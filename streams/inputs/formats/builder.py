"""Build a `MeterFile` from an operator's message, and check the user's options against it."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from settlement.model.inputs import ESTIMATED, IN, SUBSTITUTE
from settlement.numerics.arrays import Bools
from streams.errors import InputError, faults_at
from streams.inputs.formats.fields import MAX_DURATION_S, WH_PER
from streams.inputs.hints import Hints
from streams.inputs.series.spans import (
    ALLOTTED,
    CHANNELS,
    SPAN,
    MeterFile,
    Spans,
    new_spans,
    overlong_row,
)
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.sources import Source

MEASURED, REPLACED, PROVISIONAL = 0, ESTIMATED | SUBSTITUTE, ESTIMATED
_MOST_REMARKS = 50


class SpanBuffer:
    """A packed buffer of one series' values. Its spans have the energy in the column IN."""

    def __init__(self) -> None:
        self._rows = array("d")

    def add(
        self, start_s: int, end_s: int, wh: float, flags: int, line: int, updated_s: int
    ) -> None:
        if not 0 < end_s - start_s <= MAX_DURATION_S:
            raise ValueError("an interval must end after its start, and within 400 days")
        self._rows.extend((start_s, end_s, wh, flags, line, updated_s))

    def spans(self) -> Spans:
        columns = np.frombuffer(self._rows).reshape(-1, 6).T
        spans = new_spans(columns.shape[1])
        spans["start_s"], spans["end_s"], spans["wh"][:, IN] = columns[:3]
        spans["flags"], spans["line"], spans["updated_s"] = columns[3:]
        return spans


def joined(parts: Iterable[Spans]) -> Spans:
    return np.concatenate([new_spans(0), *parts], dtype=SPAN)


def overlapping(spans: Spans, others: Spans) -> Bools:
    begun = np.searchsorted(np.sort(others["start_s"]), spans["end_s"])
    ended = np.searchsorted(np.sort(others["end_s"]), spans["start_s"], side="right")
    return begun > ended


class FileBuilder:
    """Gives a reader its file and options, and collects channels and notes for a `MeterFile`."""

    def __init__(self, source: Source, names: MeterNames, hints: Hints) -> None:
        self.notes: list[str] = []
        self.series: dict[tuple[str, str], SpanBuffer] = defaultdict(SpanBuffer)  # meter, channel
        self.source, self.names, self.hints = source, names, hints
        self._spans: list[Spans] = []
        self._counts: Counter[str] = Counter()
        self._meters: set[str] = set()
        self._channels: set[str] = set()
        self._units: set[str] = set()

    def count(self, remark: str, count: int = 1) -> None:
        """Count values under a remark. Remarks quote the file, so their number is bounded."""
        if count:
            room = remark in self._counts or len(self._counts) < _MOST_REMARKS
            self._counts[remark if room else "other values left out or in doubt"] += count

    def saw_unit(self, unit: str) -> None:
        self._units.add(unit.lower())

    def wh_per(self, unit: str) -> float:
        """Return the Wh in a unit that the file states, and record it. Raises `ValueError`."""
        if unit.lower() not in WH_PER:
            raise ValueError(f"the unit {unit[:20]!r} is none of Wh, kWh and MWh")
        self.saw_unit(unit)
        return WH_PER[unit.lower()]

    def add(self, meter: str, channel: str, spans: Spans) -> None:
        """Add spans to a meter's channel. They arrive with their energy in the column IN."""
        if not len(spans):
            return
        spans, (place, flag) = spans.copy(), CHANNELS[channel]
        with faults_at(f"{self.source}:{spans['line'][0]}"):
            spans["meter"] = self.names.number(meter)
        wh = spans["wh"][:, IN].copy()
        spans["wh"] = np.nan
        spans["wh"][:, place] = wh
        spans["flags"] |= flag
        self._spans.append(spans)
        self._meters.add(meter)
        self._channels.add(channel)

    def file(self, format: str, timezone: str | None) -> MeterFile:
        for (meter, channel), values in self.series.items():
            self.add(meter, channel, values.spans())
        spans = joined(self._spans)
        if len(spans):
            lengths, counts = np.unique(spans["end_s"] - spans["start_s"], return_counts=True)
            usual = {str(lengths[counts.argmax()] // 60)}
            self.check_option("meter", self._meters)
            metered = self._channels & {"import", "export"} or self._channels
            self.check_option("channel", metered)
            self.check_option("unit", self._units)
            self.check_option("interval", usual)
        self._settle_shares(spans)
        notes = [*self.notes, *(f"{remark}: {n:,}" for remark, n in self._counts.items())]
        place = "segment" if format == "mscons" else "line"
        doubt = overlong_row(spans, np.ones(len(spans), np.bool_), place)
        doubts = [doubt] if doubt else []
        return MeterFile(format, [spans] if len(spans) else [], timezone, notes, doubts)

    def _settle_shares(self, spans: Spans) -> None:
        """Take provisional shared energy as firm if told to: some operators never confirm it."""
        allotted = spans["flags"] & ALLOTTED > 0
        provisional = allotted & (spans["flags"] & REPLACED == PROVISIONAL)
        if allotted.any() and self.hints.shares == "firm":
            spans["flags"][provisional] &= ~np.uint16(PROVISIONAL)
        elif allotted.any() and (provisional == allotted).all():
            self.notes.append(
                "all its shared energy is marked as provisional, and counts as estimated; if the "
                "operator sends no later figures, add the option `shares` firm"
            )

    def check_option(self, option: str, stated: set[str]) -> None:
        """Raise `InputError` if the value given for an option contradicts the file."""
        given = getattr(self.hints, option)
        if given is not None and {str(given)} != stated:
            own = ", ".join(map(repr, sorted(stated)[:3])) + ", …" * (len(stated) > 3)
            raise InputError(
                f"{self.source}: the option `{option}` is {str(given)!r}, but the file has {own}. "
                "Leave the option out, or name the file that it is for: "
                f"option `{option}` FILE={given}"
            )
