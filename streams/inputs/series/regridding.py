"""From spans of any length to rows on the community's intervals."""

import numpy as np

from settlement.intake.spreading import EnergySpans, Gridded, onto_grid
from settlement.model.clock import DAY_S, Clock
from settlement.model.inputs import BEHIND_METER, ESTIMATED, HAS_ENERGY, HAS_IN, IN, LEVEL, OUT
from settlement.numerics.arrays import Bools, Floats
from streams.errors import InputError
from streams.inputs.series.merging import MAX_SPANS, Channel, Collected, Part
from streams.inputs.series.spans import TAKES_TURNS, WHOLE, Spans, grouped
from streams.inputs.series.spool import ROW, Rows, Spool

_LONGEST_DAYS = 400


class Regridder:
    """Spans that are already intervals go straight to the spool, so their number has no limit."""

    def __init__(self, spool: Spool, clock: Clock) -> None:
        self._spool, self._clock, self._others = spool, clock, Collected()
        self._intervals = 0

    def add(self, spans: Spans, source: str) -> None:
        clock, length = self._clock, spans["end_s"] - spans["start_s"]
        ready = (length == clock.interval_s) & (spans["part"] == WHOLE)
        on_grid = (spans["start_s"] - clock.phase_s) % clock.interval_s == 0
        # A stray row is intake's to reject. A whole file off the grid has another clock.
        if (ready & ~on_grid).sum() > max(len(spans) // 2, 2):
            ready &= on_grid
        if ready.all():
            self._spool.add(_as_rows(spans))
            return
        if spans["issued_s"].any():
            self._add_forecasts(spans, source)
            return
        self._spool.add(_as_rows(spans[ready]))
        self._collect(self._others, spans[~ready], source)

    def finish(self) -> None:
        self._spread(self._others)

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
            self._spool.conflicts += sum(part.overruled for part in channel.parts)
            self._spool.add(_gridded(channel, self._clock))


def _as_rows(spans: Spans) -> Rows:
    rows = np.zeros(len(spans), ROW)
    for name in ("start_s", "issued_s", "line", "meter", "source"):
        rows[name] = spans[name]
    flags = spans["flags"] & (BEHIND_METER | ESTIMATED)
    for place in (IN, OUT, LEVEL):
        given = ~np.isnan(wh := spans["wh"][:, place])
        # Halves go to the even Wh, since some meters give many of them.
        rows["values"][:, place] = np.rint(np.where(given, wh, 0).round(6))
        flags |= given * np.uint8(HAS_IN << place)
    rows["flags"] = flags
    return rows if (flags & HAS_ENERGY).all() else rows[flags & HAS_ENERGY > 0]


def _gridded(channel: Channel, clock: Clock) -> Rows:
    """Where a part is missing from an interval, its usual rate stands in, as an estimate."""
    grids = [_on_grid(part, clock) for part in channel.parts]
    starts = np.unique(np.concatenate([grid.start_s for grid in grids]))
    rows, wh = np.zeros(len(starts), ROW), np.zeros(len(starts))
    estimated = np.zeros(len(starts), np.bool_)
    for part, grid in zip(channel.parts, grids, strict=True):
        at = np.searchsorted(starts, grid.start_s)
        for name in ("issued_s", "line", "source"):
            rows[name][at] = part.spans[name][grid.first]
        if channel.place == LEVEL:
            wh[at] = part.wh[
                np.searchsorted(part.spans["start_s"], grid.start_s + clock.interval_s) - 1
            ]
            continue
        own, guessed = _filled(part, grid, at, len(starts), clock)
        wh, estimated = wh + own, estimated | guessed
    rows["start_s"], rows["meter"], rows["values"][:, channel.place] = (
        starts,
        channel.meter,
        np.rint(wh.round(6)),
    )
    rows["flags"] = HAS_IN << channel.place | channel.behind_meter | estimated * ESTIMATED
    return rows


def _on_grid(part: Part, clock: Clock) -> Gridded:
    spans = part.spans
    return onto_grid(
        EnergySpans(spans["start_s"], spans["end_s"], part.wh, spans["flags"] & ESTIMATED > 0),
        clock,
    )


def _filled(
    part: Part, grid: Gridded, at: np.ndarray, count: int, clock: Clock
) -> tuple[Floats, Bools]:
    wh, guessed = np.zeros(count), np.zeros(count, np.bool_)
    if part.spans["flags"][0] & TAKES_TURNS:
        wh[at], guessed[at] = grid.wh, grid.estimated
        return wh, guessed
    whole = grid.wh * clock.interval_s / grid.covered_s
    wh[at[0] : at[-1]], guessed[at[0] : at[-1]] = whole.mean(), True
    wh[at], guessed[at] = whole, grid.estimated | (grid.covered_s < clock.interval_s)
    return wh, guessed
