"""Make one series of each part of each channel, out of spans that may repeat and overlap."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from settlement.model.base import FIRST_S
from settlement.model.clock import DAY_S
from settlement.model.inputs import ESTIMATED, IN, LEVEL, OUT, SUBSTITUTE
from settlement.numerics.arrays import Bools, Floats, Ints
from streams.errors import InputError
from streams.inputs.series.rows import IntervalRows
from streams.inputs.series.spans import KIND, KNOWN, LONGEST_INTERVAL_S, Spans, grouped

_MOST_KINDS = 1000
MAX_SPANS = 40_000_000
_SUMS_S = 1000 * DAY_S  # room for the backdated versions of one quality


def is_firm(rows: IntervalRows | Spans) -> Bools:
    """Mark the rows that are a measurement or an operator's substitute, not an estimate."""
    firm: Bools = rows["flags"] & (ESTIMATED | SUBSTITUTE) != ESTIMATED
    return firm


def backdated(updated_s: Ints, firm: Bools) -> Ints:
    """Date values spread from a sum before any real version, by quality and then by the minute.

    Intake then prefers a finer value, also one of an earlier delivery, by its usual rule.
    """
    return FIRST_S + 1 + updated_s // 60 + _SUMS_S * firm


def is_backdated(rows: IntervalRows | Spans) -> Bools:
    early: Bools = (rows["updated_s"] > FIRST_S) & (rows["updated_s"] < FIRST_S + 2 * _SUMS_S)
    return early


def precedence_order(rows: IntervalRows | Spans, *keys: Ints) -> Ints:
    """Return a sort order by `keys`, the last key first, that ends each tie with its winner.

    The last value counts, unless the operator dates it earlier or it is only an estimate.
    """
    order = np.lexsort((is_firm(rows), *keys))
    if not (updated_s := rows["updated_s"][order]).any():
        return order
    # A value without a date replaces whatever came before it.
    columns = np.stack([is_firm(rows), *keys])[:, order]
    anew = (updated_s == 0) | np.append(True, np.diff(columns).any(axis=0))
    return order[np.lexsort((updated_s, np.cumsum(anew)))]


class Superseded(NamedTuple):
    """Rows or spans that were superseded, each with the one that was used, and both values."""

    used: IntervalRows | Spans
    dropped: IntervalRows | Spans
    used_wh: Floats
    dropped_wh: Floats


@dataclass
class ConflictCount:
    """The number of conflicting values of one meter and pair of files, with the earliest."""

    count: int
    start_s: int
    used_wh: int
    dropped_wh: int


class Conflicts:
    """Counts the conflicts among several values for one time."""

    def __init__(self) -> None:
        # By meter, source used and source dropped.
        self.found: dict[tuple[str, int, int], ConflictCount] = {}

    def add(self, lost: Superseded, meters: list[str]) -> None:
        order = np.argsort(lost.dropped["start_s"], kind="stable")
        kinds = np.column_stack([lost.used["meter"], lost.used["source"], lost.dropped["source"]])
        kinds, first, counts = np.unique(
            kinds[order], axis=0, return_index=True, return_counts=True
        )
        for (meter, used, dropped), at, count in zip(
            kinds.tolist(), order[first], counts.tolist(), strict=True
        ):
            values = round(lost.used_wh[at]), round(lost.dropped_wh[at])
            tally = ConflictCount(count, int(lost.dropped["start_s"][at]), *values)
            if earlier := self.found.get(key := (meters[meter], used, dropped)):
                tally = min(earlier, tally, key=lambda one: one.start_s)
                tally.count = earlier.count + count
            if earlier or len(self.found) < _MOST_KINDS:
                self.found[key] = tally


class ChannelPart(NamedTuple):
    """The spans and energy of one part of a channel, in time order and without overlaps."""

    spans: Spans
    wh: Floats
    repeated: int  # the count of rows dropped in favour of another for the same time
    overruled: Superseded | None  # the dropped rows whose value differed


class Channel(NamedTuple):
    meter: int
    place: int  # IN, OUT or LEVEL
    kind: int  # its flag in `CHANNELS`
    parts: list[ChannelPart]
    files: list[tuple[int, int, int]]  # each file's first start, last end and number, sorted


class Collected:
    """A buffer of the spans that can only be merged once all files have been read."""

    def __init__(self) -> None:
        self._blocks: list[Spans] = []
        self._count = 0

    def add(self, spans: Spans, source: str) -> None:
        self._blocks.append(spans)
        self._count += len(spans)
        if self._count > MAX_SPANS:
            raise InputError(
                f"{source}: more than {MAX_SPANS:,} rows at once; take fewer files, or split it"
            )

    def channels(self) -> Iterator[Channel]:
        if not self._count:
            return
        # Files already loaded are older than the new ones, although they are read last.
        blocks = sorted(self._blocks, key=lambda block: not (block["flags"][:1] & KNOWN).any())
        spans = np.concatenate(blocks)
        kind = spans["flags"] & KIND
        for group in grouped(spans, spans["meter"].astype(np.int64) * (KIND + 1) + kind):
            for place in (IN, OUT, LEVEL):
                if len(given := group[~np.isnan(group["wh"][:, place])]):
                    parts = [_deduplicated(part, place) for part in grouped(given, given["part"])]
                    files = sorted(map(_extent, grouped(given, given["source"])))
                    yield Channel(
                        int(group["meter"][0]), place, int(group["flags"][0] & KIND), parts, files
                    )


def _extent(spans: Spans) -> tuple[int, int, int]:
    return int(spans["start_s"].min()), int(spans["end_s"].max()), int(spans["source"][0])


def _deduplicated(spans: Spans, place: int) -> ChannelPart:
    """Drop duplicate spans by intake's precedence; of overlapping ones keep the newer or finer.

    A sum over hours or days never counts before a finer span, however new it is.
    """
    order = precedence_order(spans, spans["end_s"], spans["start_s"])
    start_s, end_s = spans["start_s"][order], spans["end_s"][order]
    distinct = order[np.append((np.diff(start_s) != 0) | (np.diff(end_s) != 0), True)]
    rows = distinct[_without_overlaps(spans[distinct])]
    kept, repeated = spans[rows], len(spans) - len(rows)
    overruled = _superseded(spans, rows, place) if repeated and place != LEVEL else None
    return ChannelPart(kept, kept["wh"][:, place], repeated, overruled)


def _superseded(spans: Spans, kept: Ints, place: int) -> Superseded:
    """Return the dropped spans whose energy differs from that of the spans used in their place."""
    start_s, end_s, wh = spans["start_s"], spans["end_s"], spans["wh"][:, place]
    lost = np.delete(np.arange(len(spans)), kept)
    used = kept[np.searchsorted(end_s[kept], start_s[lost], "right").clip(max=len(kept) - 1)]
    edges, total = np.column_stack([start_s[kept], end_s[kept]]).ravel(), np.cumsum(wh[kept])
    so_far = np.column_stack([total - wh[kept], total]).ravel()
    used_wh = np.interp(end_s[lost], edges, so_far) - np.interp(start_s[lost], edges, so_far)
    firm, known = is_firm(spans), spans["flags"] & KNOWN > 0
    expected = ~firm[lost] & firm[used] & (lost < used)  # replacing an estimate is no conflict
    shown = (abs(used_wh - wh[lost]) >= 0.5) & ~expected & ~(known[lost] & known[used])
    return Superseded(spans[used[shown]], spans[lost[shown]], used_wh[shown], wh[lost[shown]])


def _without_overlaps(spans: Spans) -> Bools:
    start_s, end_s = spans["start_s"], spans["end_s"]
    covered_until = np.maximum.accumulate(end_s)
    kept: Bools = np.append(True, start_s[1:] >= covered_until[:-1])
    kept &= np.append(end_s[:-1] <= start_s[1:], True)
    overlapping, edges = np.flatnonzero(~kept), list[float]()
    updated_s = (spans["updated_s"] * is_firm(spans))[overlapping]
    length = (end_s - start_s)[overlapping]
    as_sum = np.where(length > LONGEST_INTERVAL_S, length, 0)
    for row in overlapping[np.lexsort((length, -updated_s, as_sum))].tolist():
        start, end = int(start_s[row]), int(end_s[row])
        place = bisect(edges, start)
        if place % 2 == 0 and (place == len(edges) or edges[place] >= end):
            edges[place:place], kept[row] = [start, end], True
    return kept
