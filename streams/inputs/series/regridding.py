"""Convert spans of any length to rows on the community's intervals."""

import numpy as np

from settlement.intake.metering.spreading import EnergySpans, Gridded, onto_grid
from settlement.model.clock import DAY_S, Clock
from settlement.model.inputs import (
    BEHIND_METER,
    ESTIMATED,
    HAS_ENERGY,
    HAS_IN,
    IN,
    LEVEL,
    OUT,
    SUBSTITUTE,
    fraction_bits,
)
from settlement.numerics.arrays import Bools, Floats, Ints
from streams.errors import InputError
from streams.inputs.series.merging import (
    MAX_SPANS,
    Channel,
    ChannelPart,
    Collected,
    backdated,
    is_firm,
)
from streams.inputs.series.rows import IntervalRows
from streams.inputs.series.spans import (
    ALTERNATING,
    KNOWN,
    LONGEST_INTERVAL_S,
    WHOLE,
    Spans,
    grouped,
)
from streams.inputs.series.spool import Spool

_MAX_SPAN_DAYS = 400


class Regridder:
    """Converts spans to interval rows in a spool. Only spans that need converting are buffered."""

    def __init__(self, spool: Spool, clock: Clock) -> None:
        self._spool, self._clock, self._buffered = spool, clock, Collected()
        self._intervals = 0
        self.meters: set[int] = set()  # the meters with buffered spans
        self.completed: set[tuple[int, int]] = set()  # (meter, known file with more spans of it)
        self.merged: set[tuple[int, int]] = set()  # pairs of files that share a channel's interval

    def add(self, spans: Spans, source: str) -> None:
        ready = self._is_one_interval(spans)
        if ready.all():
            self._spool.add(_as_rows(spans))
            return
        if spans["issued_s"].any():
            self._add_forecasts(spans, source)
            return
        self._spool.add(_as_rows(spans[ready]))
        self._collect(self._buffered, spans[~ready], source)
        self.meters.update(np.unique(spans["meter"][~ready]).tolist())

    def add_known(self, spans: Spans, source: str) -> None:
        """Add an already loaded file's spans, after all new files, to complete their intervals."""
        spans = spans[~self._is_one_interval(spans) & np.isin(spans["meter"], list(self.meters))]
        if len(spans):
            spans["flags"] |= KNOWN
            self._collect(self._buffered, spans, source)
            file = int(spans["source"][0])
            self.completed.update((meter, file) for meter in np.unique(spans["meter"]).tolist())

    def finish(self) -> None:
        self._regrid(self._buffered)

    def _is_one_interval(self, spans: Spans) -> Bools:
        clock, length = self._clock, spans["end_s"] - spans["start_s"]
        ready: Bools = (length == clock.interval_s) & (spans["part"] == WHOLE)
        on_grid = clock.is_on_grid(spans["start_s"])
        # Intake rejects a stray row. A file that is mostly off the grid is regridded instead.
        if (ready & ~on_grid).sum() > max(len(spans) // 2, 2):
            ready &= on_grid
        return ready

    def _collect(self, collected: Collected, spans: Spans, source: str) -> None:
        length = spans["end_s"] - spans["start_s"]
        self._intervals += int((length // self._clock.interval_s).sum())
        if length.max() > _MAX_SPAN_DAYS * DAY_S or self._intervals > MAX_SPANS:
            raise InputError(
                f"{source}:{spans['line'][np.argmax(length)]}: a row may cover {_MAX_SPAN_DAYS} "
                f"days, and long rows {MAX_SPANS:,} intervals in all"
            )
        collected.add(spans, source)

    def _add_forecasts(self, spans: Spans, source: str) -> None:
        """Regrid forecasts separately for each time of issue."""
        for issued in grouped(spans, spans["issued_s"]):
            issue = Collected()
            self._collect(issue, issued, source)
            self._regrid(issue)

    def _regrid(self, collected: Collected) -> None:
        for channel in collected.channels():
            for part in channel.parts:
                if part.overruled:
                    self._spool.conflicts.add(part.overruled, list(self._spool.names.numbers))
            self._spool.add(_gridded(channel, self._clock))
            self._note_merged(channel)

    def _note_merged(self, channel: Channel) -> None:
        clock, earlier = self._clock, list[tuple[int, int]]()
        for start_s, end_s, file in channel.files:
            interval_start_s = start_s - (start_s - clock.phase_s) % clock.interval_s
            earlier = [(until_s, other) for until_s, other in earlier if until_s > interval_start_s]
            self.merged.update(
                pair for _, other in earlier for pair in ((file, other), (other, file))
            )
            earlier.append((end_s, file))


def _as_rows(spans: Spans) -> IntervalRows:
    rows = IntervalRows.blank(len(spans))
    for name in ("start_s", "issued_s", "updated_s", "line", "meter", "source"):
        rows[name] = spans[name]
    flags = rows["flags"]
    flags |= spans["flags"] & (BEHIND_METER | ESTIMATED | SUBSTITUTE)
    for column in (IN, OUT, LEVEL):
        if (given := ~np.isnan(wh := spans["wh"][:, column])).any():
            _put_energy(rows, column, np.where(given, wh, 0))
            flags |= given * (HAS_IN << column)
    return rows if (flags & HAS_ENERGY).all() else rows.take(flags & HAS_ENERGY > 0)


def _put_energy(rows: IntervalRows, column: int, wh: Floats) -> None:
    """Store energy as whole Wh, plus the fraction that intake carries forward for readings."""
    rows["values"][:, column] = whole = np.rint(wh.round(6))
    if column != LEVEL and (mwh := np.rint(1000 * (wh - whole)).astype(np.int32)).any():
        rows["flags"] |= fraction_bits(mwh * (rows["issued_s"] == 0), column)


def _gridded(channel: Channel, clock: Clock) -> IntervalRows:
    """Lay a channel on the intervals, estimating a missing part at its mean rate."""
    grids = [_on_grid(part, clock) for part in channel.parts]
    starts = np.unique(np.concatenate([grid.start_s for grid in grids]))
    rows, wh = IntervalRows.blank(len(starts)), np.zeros(len(starts))
    estimated, unsure, substituted, new, summed = np.zeros((5, len(starts)), np.bool_)
    for part, grid in zip(channel.parts, grids, strict=True):
        at, spans = np.searchsorted(starts, grid.start_s), part.spans
        span, row = _overlaps(spans, starts, clock)
        fresh = spans["flags"][span] & KNOWN == 0
        new[row[fresh]] = True
        touched, first = np.unique(row[fresh], return_index=True)
        for name in ("issued_s", "line", "source"):
            rows[name][touched] = spans[name][span[fresh][first]]
        np.maximum.at(rows["updated_s"], row, spans["updated_s"][span])
        substituted[row[spans["flags"][span] & SUBSTITUTE > 0]] = True
        unsure[row[~is_firm(spans)[span]]] = True
        summed[row[(spans["end_s"] - spans["start_s"])[span] > LONGEST_INTERVAL_S]] = True
        if channel.place == LEVEL:
            wh[at] = part.wh[np.searchsorted(spans["start_s"], grid.start_s + clock.interval_s) - 1]
            continue
        part_wh, missing = _filled(part, grid, at, len(starts), clock)
        wh, estimated, unsure = wh + part_wh, estimated | missing, unsure | missing
        estimated[at] |= grid.estimated
    rows["start_s"], rows["meter"] = starts, channel.meter
    rows["flags"] = HAS_IN << channel.place | channel.kind & BEHIND_METER | estimated * ESTIMATED
    rows["flags"][substituted & estimated & ~unsure & ~summed] |= SUBSTITUTE
    rows["updated_s"][summed] = backdated(rows["updated_s"][summed], ~unsure[summed])
    _put_energy(rows, channel.place, wh)
    return rows.take(new)


def _overlaps(spans: Spans, starts: Ints, clock: Clock) -> tuple[Ints, Ints]:
    """Return the indices of each pair of a span and an interval that overlap."""
    first = np.searchsorted(starts, spans["start_s"] - clock.interval_s, "right")
    count = np.searchsorted(starts, spans["end_s"]) - first
    span = np.repeat(np.arange(len(spans)), count)
    return span, first[span] + np.arange(len(span)) - (np.cumsum(count) - count)[span]


def _on_grid(part: ChannelPart, clock: Clock) -> Gridded:
    spans = part.spans
    return onto_grid(
        EnergySpans(spans["start_s"], spans["end_s"], part.wh, spans["flags"] & ESTIMATED > 0),
        clock,
    )


def _filled(
    part: ChannelPart, grid: Gridded, at: np.ndarray, count: int, clock: Clock
) -> tuple[Floats, Bools]:
    """Return a channel part's Wh in each interval, and a mask of the intervals with gaps."""
    wh, missing = np.zeros(count), np.zeros(count, np.bool_)
    if part.spans["flags"][0] & ALTERNATING:
        wh[at] = grid.wh
        return wh, missing
    whole = grid.wh * clock.interval_s / grid.covered_s
    wh[at[0] : at[-1]], missing[at[0] : at[-1]] = whole.mean(), True
    wh[at], missing[at] = whole, grid.covered_s < clock.interval_s
    return wh, missing
