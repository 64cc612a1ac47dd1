"""From spans of any length to rows on the community's intervals."""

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
from streams.inputs.series.merging import MAX_SPANS, Channel, ChannelPart, Collected
from streams.inputs.series.rivals import is_firm
from streams.inputs.series.spans import KNOWN, TAKES_TURNS, WHOLE, Spans, grouped
from streams.inputs.series.spool import ROW, Rows, Spool

_LONGEST_DAYS = 400


class Regridder:
    """Spans that are already intervals go straight to the spool, so their number has no limit."""

    def __init__(self, spool: Spool, clock: Clock) -> None:
        self._spool, self._clock, self._others = spool, clock, Collected()
        self._intervals = 0
        self.meters: set[int] = set()  # those with spans that wait for all the files
        self.completed: set[tuple[int, int]] = set()  # such a meter, and a known file that has more

    def add(self, spans: Spans, source: str) -> None:
        ready = self._ready(spans)
        if ready.all():
            self._spool.add(_as_rows(spans))
            return
        if spans["issued_s"].any():
            self._add_forecasts(spans, source)
            return
        self._spool.add(_as_rows(spans[ready]))
        self._collect(self._others, spans[~ready], source)
        self.meters.update(np.unique(spans["meter"][~ready]).tolist())

    def add_known(self, spans: Spans, source: str) -> None:
        """After all new files. They count only in the intervals that a new span touches."""
        spans = spans[~self._ready(spans) & np.isin(spans["meter"], list(self.meters))]
        if len(spans):
            spans["flags"] |= KNOWN
            self._collect(self._others, spans, source)
            file = int(spans["source"][0])
            self.completed.update((meter, file) for meter in np.unique(spans["meter"]).tolist())

    def finish(self) -> None:
        self._spread(self._others)

    def _ready(self, spans: Spans) -> Bools:
        clock, length = self._clock, spans["end_s"] - spans["start_s"]
        ready: Bools = (length == clock.interval_s) & (spans["part"] == WHOLE)
        on_grid = (spans["start_s"] - clock.phase_s) % clock.interval_s == 0
        # A stray row is intake's to reject. A whole file off the grid has another clock.
        if (ready & ~on_grid).sum() > max(len(spans) // 2, 2):
            ready &= on_grid
        return ready

    def _collect(self, collected: Collected, spans: Spans, source: str) -> None:
        length = spans["end_s"] - spans["start_s"]
        self._intervals += int((length // self._clock.interval_s).sum())
        if length.max() > _LONGEST_DAYS * DAY_S or self._intervals > MAX_SPANS:
            raise InputError(
                f"{source}:{spans['line'][np.argmax(length)]}: a row may cover {_LONGEST_DAYS} "
                f"days, and long rows {MAX_SPANS:,} intervals in all"
            )
        collected.add(spans, source)

    def _add_forecasts(self, spans: Spans, source: str) -> None:
        """Each issue is a series of its own."""
        for issued in grouped(spans, spans["issued_s"]):
            issue = Collected()
            self._collect(issue, issued, source)
            self._spread(issue)

    def _spread(self, collected: Collected) -> None:
        for channel in collected.channels():
            for part in channel.parts:
                if part.overruled:
                    self._spool.conflicts.add(part.overruled, list(self._spool.names.numbers))
            self._spool.add(_gridded(channel, self._clock))


def _as_rows(spans: Spans) -> Rows:
    rows = np.zeros(len(spans), ROW)
    for name in ("start_s", "issued_s", "updated_s", "line", "meter", "source"):
        rows[name] = spans[name]
    flags = rows["flags"]
    flags |= spans["flags"] & (BEHIND_METER | ESTIMATED | SUBSTITUTE)
    for place in (IN, OUT, LEVEL):
        given = ~np.isnan(wh := spans["wh"][:, place])
        _put_energy(rows, place, np.where(given, wh, 0))
        flags |= given * np.int32(HAS_IN << place)
    return rows if (flags & HAS_ENERGY).all() else rows[flags & HAS_ENERGY > 0]


def _put_energy(rows: Rows, place: int, wh: Floats) -> None:
    """Whole Wh, and the fraction for intake to carry. A forecast or a level needs none."""
    rows["values"][:, place] = whole = np.rint(wh.round(6))
    if place != LEVEL and (mwh := np.rint(1000 * (wh - whole)).astype(np.int32)).any():
        rows["flags"] |= fraction_bits(mwh * (rows["issued_s"] == 0), place)


def _gridded(channel: Channel, clock: Clock) -> Rows:
    """Where a part is missing from an interval, its usual rate stands in, as an estimate."""
    grids = [_on_grid(part, clock) for part in channel.parts]
    starts = np.unique(np.concatenate([grid.start_s for grid in grids]))
    rows, wh = np.zeros(len(starts), ROW), np.zeros(len(starts))
    estimated, unsure, substituted, new = np.zeros((4, len(starts)), np.bool_)
    for part, grid in zip(channel.parts, grids, strict=True):
        at, spans = np.searchsorted(starts, grid.start_s), part.spans
        span, row = _touched(spans, starts, clock)
        fresh = spans["flags"][span] & KNOWN == 0
        new[row[fresh]] = True
        touched, first = np.unique(row[fresh], return_index=True)
        for name in ("issued_s", "line", "source"):
            rows[name][touched] = spans[name][span[fresh][first]]
        np.maximum.at(rows["updated_s"], row, spans["updated_s"][span])
        substituted[row[spans["flags"][span] & SUBSTITUTE > 0]] = True
        unsure[row[~is_firm(spans)[span]]] = True
        if channel.place == LEVEL:
            wh[at] = part.wh[
                np.searchsorted(part.spans["start_s"], grid.start_s + clock.interval_s) - 1
            ]
            continue
        own, lacking = _filled(part, grid, at, len(starts), clock)
        wh, estimated, unsure = wh + own, estimated | lacking, unsure | lacking
        estimated[at] |= grid.estimated
    rows["start_s"], rows["meter"] = starts, channel.meter
    rows["flags"] = HAS_IN << channel.place | channel.kind & BEHIND_METER | estimated * ESTIMATED
    rows["flags"][substituted & estimated & ~unsure] |= SUBSTITUTE
    _put_energy(rows, channel.place, wh)
    return rows[new]


def _touched(spans: Spans, starts: Ints, clock: Clock) -> tuple[Ints, Ints]:
    """Each span with each interval that it reaches into, as places in both."""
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
    """The part's energy in each interval, and where some of it is missing."""
    wh, lacking = np.zeros(count), np.zeros(count, np.bool_)
    if part.spans["flags"][0] & TAKES_TURNS:
        wh[at] = grid.wh
        return wh, lacking
    whole = grid.wh * clock.interval_s / grid.covered_s
    wh[at[0] : at[-1]], lacking[at[0] : at[-1]] = whole.mean(), True
    wh[at], lacking[at] = whole, grid.covered_s < clock.interval_s
    return wh, lacking
