"""Spans, which every reader of a meter file gives: the energy between two moments."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from settlement.model.clock import HOUR_S
from settlement.model.inputs import BEHIND_METER, IN, LEVEL, OUT
from settlement.numerics.arrays import Bools, Ints

SPAN = np.dtype(
    [
        ("start_s", np.int64),
        ("end_s", np.int64),
        ("issued_s", np.int64),  # of a forecast
        ("updated_s", np.int64),  # when the operator last changed it; 0 if it does not say
        ("wh", np.float64, 3),  # by IN, OUT and LEVEL; NaN where absent; not rounded
        ("line", np.int64),
        ("meter", np.int32),  # its number in the delivery's `MeterNames`
        ("source", np.int16),  # filled in by the caller
        ("part", np.int32),  # parts add up to a channel; within one, the last value counts
        ("flags", np.uint16),  # BEHIND_METER, ESTIMATED, SUBSTITUTE, and those below
    ],
    align=True,
)
Spans = NDArray[np.void]
LONGEST_INTERVAL_S = 2 * HOUR_S  # a longer span is a sum over intervals
WHOLE = 0  # the part that is all of its channel
KNOWN = 64  # of a file that the ledger has, which is read only to complete a new one
ALTERNATING = 128  # as day and night registers do, so that a missing part is no gap
ALLOTTED = 256  # by the operator: received from the community, or supplied to it
KIND = BEHIND_METER | ALLOTTED  # the flags that tell channels apart
# Each channel's place in `wh`, and its flag.
CHANNELS = {
    "import": (IN, 0),
    "export": (OUT, 0),
    "load": (IN, BEHIND_METER),
    "generation": (OUT, BEHIND_METER),
    "shared_in": (IN, ALLOTTED),
    "shared_out": (OUT, ALLOTTED),
    "battery_level": (LEVEL, 0),
}
CHANNEL_NAMES = {where: name for name, where in CHANNELS.items()}


def new_spans(count: int) -> Spans:
    blank = np.zeros(1, SPAN)
    blank["wh"] = np.nan
    return blank.repeat(count)


def grouped(spans: Spans, key: Ints) -> Iterator[Spans]:
    """Yield spans in groups of equal key, ascending. Within a group they keep their order."""
    order = np.argsort(key, kind="stable")
    return (spans[rows] for rows in np.split(order, np.flatnonzero(np.diff(key[order])) + 1))


def overlong_row(spans: Spans, given: Bools, place: str) -> str | None:
    """Name a row that lasts far longer than its meter's others, as one with a mistyped end does.

    A row of one day is a sum, and so is one that finer rows cover. `place` is what `line` counts.
    """
    long = given & (spans["end_s"] - spans["start_s"] > LONGEST_INTERVAL_S)
    if not long.any():
        return None
    spans = spans[given & np.isin(spans["meter"], spans["meter"][long])]
    for own in grouped(spans, spans["meter"]):
        length = own["end_s"] - own["start_s"]
        usual = int(np.median(length))
        is_day = np.isin(length, HOUR_S * np.array([23, 24, 25]))
        odd = (length > max(LONGEST_INTERVAL_S, 12 * usual)) & ~is_day
        if odd.sum() > 1 + len(own) // 100 or 3 * (length == usual).sum() < 2 * len(own):
            continue
        for row, seconds in zip(own[odd], length[odd].tolist(), strict=True):
            within = (own["start_s"] >= row["start_s"]) & (own["end_s"] <= row["end_s"]) & ~odd
            begins_alike = (own["start_s"][within] == row["start_s"]).any()
            if not (begins_alike or (2 * length[within].sum() >= seconds and not seconds % HOUR_S)):
                return (
                    f"{place} {row['line']} lasts {seconds / HOUR_S:,.0f} hours, where the others "
                    f"last {usual // 60:,} minutes; correct its times, or if they are right, save "
                    "it in a file of its own"
                )
    return None


@dataclass
class MeterFile:
    """A meter file as read. Its `notes` and `doubts` are complete once `spans` is exhausted."""

    format: str
    spans: Iterable[Spans] = ()
    timezone: str | None = None  # of its local times, or where such files come from
    notes: list[str] = field(default_factory=list)  # what was left out or repaired
    doubts: list[str] = field(default_factory=list)
    """The file's ambiguities, each with the option that resolves it. Any one stops billing."""
    holders: dict[str, str] = field(default_factory=dict)  # their names by meter, if it has them
