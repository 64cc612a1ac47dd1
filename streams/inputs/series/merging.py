"""Make one series of each part of each channel, out of spans that may repeat and overlap."""

from bisect import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from settlement.model.inputs import BEHIND_METER, ESTIMATED, IN, LEVEL, OUT
from settlement.numerics.arrays import Bools, Floats, Ints
from streams.errors import InputError
from streams.inputs.series.spans import Spans, grouped

MAX_SPANS = 40_000_000


class Part(NamedTuple):
    """In order, and not overlapping."""

    spans: Spans
    wh: Floats
    repeated: int  # rows that were left out for another of the same time
    overruled: int  # those of them that had another value


class Channel(NamedTuple):
    meter: int
    place: int
    behind_meter: int
    parts: list[Part]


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
        spans = np.concatenate(self._blocks)
        for own in grouped(
            spans, spans["meter"].astype(np.int64) * 256 + (spans["flags"] & BEHIND_METER)
        ):
            for place in (IN, OUT, LEVEL):
                if len(given := own[~np.isnan(own["wh"][:, place])]):
                    parts = [_cleaned(part, place) for part in grouped(given, given["part"])]
                    yield Channel(
                        int(own["meter"][0]), place, int(own["flags"][0] & BEHIND_METER), parts
                    )


def _cleaned(spans: Spans, place: int) -> Part:
    """The last value counts, but a measurement before an estimate, and the finer of two."""
    spans = spans[np.lexsort((spans["flags"] & ESTIMATED == 0, spans["end_s"], spans["start_s"]))]
    is_last = np.append((np.diff(spans["start_s"]) != 0) | (np.diff(spans["end_s"]) != 0), True)
    wh = spans["wh"][:, place]
    overruled = int((wh != wh[is_last][np.cumsum(is_last) - is_last]).sum())
    distinct = spans[is_last]
    kept = distinct[_without_overlaps(distinct["start_s"], distinct["end_s"])]
    overruled += len(distinct) - len(kept)
    return Part(kept, kept["wh"][:, place], len(spans) - len(kept), overruled)


def _without_overlaps(start_s: Ints, end_s: Ints) -> Bools:
    covered_until = np.maximum.accumulate(end_s)
    kept: Bools = np.append(True, start_s[1:] >= covered_until[:-1])
    kept &= np.append(end_s[:-1] <= start_s[1:], True)
    rivals, edges = np.flatnonzero(~kept), list[float]()
    for row in rivals[np.argsort((end_s - start_s)[rivals], kind="stable")].tolist():
        start, end = int(start_s[row]), int(end_s[row])
        place = bisect(edges, start)
        if place % 2 == 0 and (place == len(edges) or edges[place] >= end):
            edges[place:place], kept[row] = [start, end], True
    return kept
