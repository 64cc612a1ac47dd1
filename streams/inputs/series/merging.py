"""Make one series of each part of each channel, out of spans that may repeat and overlap."""

from bisect import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from settlement.model.inputs import IN, LEVEL, OUT
from settlement.numerics.arrays import Bools, Floats, Ints
from streams.errors import InputError
from streams.inputs.series.rivals import Overruled, is_firm, winners_last
from streams.inputs.series.spans import KIND, KNOWN, Spans, grouped

MAX_SPANS = 40_000_000


class ChannelPart(NamedTuple):
    """In order, and not overlapping."""

    spans: Spans
    wh: Floats
    repeated: int  # rows that were left out for another of the same time
    overruled: Overruled | None  # those of them that had another value


class Channel(NamedTuple):
    meter: int
    place: int
    kind: int  # its flag in `CHANNELS`
    parts: list[ChannelPart]


class Collected:
    """Spans that can only be used once all files have been read."""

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
        # Known files came first, although they are read last.
        blocks = sorted(self._blocks, key=lambda block: not (block["flags"][:1] & KNOWN).any())
        spans = np.concatenate(blocks)
        kind = spans["flags"] & KIND
        for own in grouped(spans, spans["meter"].astype(np.int64) * (KIND + 1) + kind):
            for place in (IN, OUT, LEVEL):
                if len(given := own[~np.isnan(own["wh"][:, place])]):
                    parts = [_cleaned(part, place) for part in grouped(given, given["part"])]
                    yield Channel(int(own["meter"][0]), place, int(own["flags"][0] & KIND), parts)


def _cleaned(spans: Spans, place: int) -> ChannelPart:
    """Values of one time rank as in intake. Of two that overlap, the later issue or the finer."""
    order = winners_last(spans, spans["end_s"], spans["start_s"])
    start_s, end_s = spans["start_s"][order], spans["end_s"][order]
    distinct = order[np.append((np.diff(start_s) != 0) | (np.diff(end_s) != 0), True)]
    rows = distinct[_without_overlaps(spans[distinct])]
    kept, repeated = spans[rows], len(spans) - len(rows)
    overruled = _overruled(spans, rows, place) if repeated and place != LEVEL else None
    return ChannelPart(kept, kept["wh"][:, place], repeated, overruled)


def _overruled(spans: Spans, kept: Ints, place: int) -> Overruled:
    """Each span that was left out, unless those that were kept have as much in its time."""
    start_s, end_s, wh = spans["start_s"], spans["end_s"], spans["wh"][:, place]
    lost = np.delete(np.arange(len(spans)), kept)
    used = kept[np.searchsorted(end_s[kept], start_s[lost], "right").clip(max=len(kept) - 1)]
    edges, total = np.column_stack([start_s[kept], end_s[kept]]).ravel(), np.cumsum(wh[kept])
    so_far = np.column_stack([total - wh[kept], total]).ravel()
    used_wh = np.interp(end_s[lost], edges, so_far) - np.interp(start_s[lost], edges, so_far)
    firm, known = is_firm(spans), spans["flags"] & KNOWN > 0
    awaited = ~firm[lost] & firm[used] & (lost < used)  # an estimate is there to be replaced
    told = (abs(used_wh - wh[lost]) >= 0.5) & ~awaited & ~(known[lost] & known[used])
    return Overruled(spans[used[told]], spans[lost[told]], used_wh[told], wh[lost[told]])


def _without_overlaps(spans: Spans) -> Bools:
    start_s, end_s = spans["start_s"], spans["end_s"]
    covered_until = np.maximum.accumulate(end_s)
    kept: Bools = np.append(True, start_s[1:] >= covered_until[:-1])
    kept &= np.append(end_s[:-1] <= start_s[1:], True)
    rivals, edges = np.flatnonzero(~kept), list[float]()
    updated_s = (spans["updated_s"] * is_firm(spans))[rivals]
    for row in rivals[np.lexsort(((end_s - start_s)[rivals], -updated_s))].tolist():
        start, end = int(start_s[row]), int(end_s[row])
        place = bisect(edges, start)
        if place % 2 == 0 and (place == len(edges) or edges[place] >= end):
            edges[place:place], kept[row] = [start, end], True
    return kept
