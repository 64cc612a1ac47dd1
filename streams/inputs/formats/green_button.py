"""Green Button (ESPI) downloads: the feed's entries, read within fixed limits, and its series."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import isnan, nan
from xml.sax.xmlreader import AttributesImpl

import numpy as np

from settlement.model.base import END_S
from settlement.model.clock import HOUR_S
from settlement.model.inputs import ESTIMATED, IN, OUT
from settlement.numerics.arrays import Floats
from streams.errors import InputError, faults_at
from streams.inputs.formats.builder import FileBuilder, joined, overlapping
from streams.inputs.formats.fields import MAX_DURATION_S
from streams.inputs.formats.safe_xml import MAX_TEXT_LENGTH, XmlWalker, xml_head
from streams.inputs.hints import Hints
from streams.inputs.series.spans import CHANNELS, MeterFile, Spans, new_spans
from streams.inputs.tables.sources import Source

MAX_KEPT_BYTES = 100 * 10**6  # of entries and links, by a rough count
_ENTRY_BYTES, _LINK_BYTES = 1000, 200
_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_FACTS = {
    "ServiceCategory": {"kind"},
    "interval": {"start"},
    "ReadingType": {
        "accumulationBehaviour",
        "commodity",
        "dataQualifier",
        "defaultQuality",
        "flowDirection",
        "intervalLength",
        "powerOfTenMultiplier",
        "uom",
    },
}
# The numbers kept of an IntervalReading; NaN where it gives none.
START, DURATION, VALUE, IS_ESTIMATE, LINE, BLOCK_START, POSITION = COLUMNS = range(7)
_COLUMN_OF = {
    ("timePeriod", "start"): START,
    ("timePeriod", "duration"): DURATION,
    ("IntervalReading", "value"): VALUE,
}
# Edited by hand, estimated in two ways, questionable, projected, mixed, weather-normalised.
ESTIMATED_QUALITIES = (7, 8, 9, 10, 12, 13, 15)
_NUMBER = re.compile(r"[+-]?[0-9]{1,18}(\.[0-9]*)?")

_WH, _W = 72, 38
_FORWARD, _NET, _REVERSE = 1, 4, 19
_ELECTRICITY = (0, 1, 2)  # commodities: unstated, and metered at either side of a transformer
_RUNNING_TOTALS = (1, 2, 3, 9)  # accumulation behaviours
_EXTREMES = (8, 9)  # data qualifiers: maximum and minimum
_MARK = re.compile(rb"naesb\.org/espi|<(\w+:)?(UsagePoint|IntervalBlock|ReadingType)\b")
_Series = tuple[float, bool]  # of a meter's readings: the flow direction, and whether it is power


@dataclass(eq=False)
class Entry:
    line: int
    kind: str = ""
    href: str = ""
    links: list[str] = field(default_factory=list)  # "up" and "related"
    facts: dict[str, float] = field(default_factory=dict)
    readings: "array[float]" = field(default_factory=lambda: array("d"))


class _Feed(XmlWalker):
    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self._kept_bytes = 0
        self._entry = Entry(1)
        self._reading = [nan] * len(COLUMNS)
        self._position = 0

    def opened(self, tag: str, parent: str, attributes: AttributesImpl) -> None:
        if tag == "IntervalReading":
            self._reading = [nan] * len(COLUMNS)
            self._reading[LINE] = self.line
        elif tag == "entry":
            self._entry = Entry(self.line)
        elif tag == "link" and parent == "entry":
            href = (attributes.get("href") or "").strip().rstrip("/")
            self._link(attributes.get("rel") or "", href)
        elif tag in _KINDS:
            self._position = 0
            if not self._entry.kind:
                self._entry.kind = tag
                self._keep(_ENTRY_BYTES)
                self.entries.append(self._entry)

    def closed(self, tag: str, parent: str, text: str) -> None:
        reading, facts = self._reading, self._entry.facts
        if tag == "IntervalReading":
            reading[BLOCK_START], reading[POSITION] = facts.get("start", nan), self._position
            self._position += 1
            self._entry.readings.extend(reading)
            # A real reading takes more room in the file than here, so its size bounds those.
            if isnan(reading[START]):
                self._keep(_LINK_BYTES)
        elif not text:
            return
        elif (parent, tag) in _COLUMN_OF:
            reading[_COLUMN_OF[parent, tag]] = _number(tag, text)
        elif (parent, tag) == ("ReadingQuality", "quality"):
            reading[IS_ESTIMATE] = (
                reading[IS_ESTIMATE] == 1 or _number(tag, text) in ESTIMATED_QUALITIES
            )
        elif tag in _FACTS.get(parent, ()):
            facts[tag] = _number(tag, text)

    def _link(self, relation: str, href: str) -> None:
        if len(href) > MAX_TEXT_LENGTH:
            raise ValueError(f"a link is longer than {MAX_TEXT_LENGTH:,} characters")
        self._keep(_LINK_BYTES + len(href))
        if relation == "self":
            self._entry.href = href
        elif href:
            self._entry.links.append(href)

    def _keep(self, size: int) -> None:
        self._kept_bytes += size
        if self._kept_bytes > MAX_KEPT_BYTES:
            raise ValueError("the feed has too many entries; download a shorter period")


def _number(tag: str, text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"<{tag}> holds {text[:20]!r}, which is not a number")
    return float(text)


def recognises(source: Source) -> bool:
    head = xml_head(source)
    # A long DOCTYPE may hide the rest; `read` then says why it is refused.
    return bool(_MARK.search(head) or b"<!ENTITY" in head)


def read(into: FileBuilder) -> MeterFile:
    left_out: Counter[str] = Counter()
    meters = _series_by_meter(into.source, into.hints, left_out)
    if not meters:
        others = f"; it has only {', '.join(left_out)}" if left_out else ""
        raise InputError(f"{into.source}:1: it has no interval readings of electricity{others}")
    spans = []
    for (point, series), name in zip(meters.items(), _ids(list(meters), into.hints), strict=True):
        with faults_at(f"{into.source}:{point.line if point else 1}"):
            number = into.names.number(name)
        for part in _best_of(series, left_out):
            part["meter"] = number
            spans.append(part)
    notes = [f"{what} left out: {count:,}" for what, count in left_out.items() if count]
    return MeterFile("green-button", spans, notes=notes)


class _Index:
    """The entries of one kind, by the addresses that lead to them."""

    def __init__(self, entries: list[Entry], kind: str) -> None:
        self.entries = [entry for entry in entries if entry.kind == kind]
        self._by_href = {entry.href: entry for entry in self.entries if entry.href}
        # A file that was joined from downloads repeats entries, and that is no ambiguity.
        self._distinct = [*self._by_href.values(), *(e for e in self.entries if not e.href)]
        self._by_link: dict[str, set[Entry]] = defaultdict(set)
        for entry in self._distinct:
            for link in entry.links:
                self._by_link[link].add(entry)

    def of(self, other: Entry, *, shared_links: bool = True) -> Entry | None:
        """Find the entry that is linked with `other`, or is its parent, or is the only one."""
        for link in other.links:
            if link in self._by_href:
                return self._by_href[link]
        above = other.href.rpartition("/")[0]
        for link in (other.href, *((above, *other.links) if shared_links else ())):
            if len(linked := self._by_link.get(link, ())) == 1:
                return next(iter(linked))
        for href in (above, above.rpartition("/")[0]):
            if href in self._by_href:
                return self._by_href[href]
        return self._distinct[0] if len(self._distinct) == 1 else None


def _series_by_meter(
    source: Source, hints: Hints, left_out: Counter[str]
) -> dict[Entry | None, dict[_Series, list[Spans]]]:
    feed = _Feed()
    feed.walk(source)
    points, readings, types = (
        _Index(feed.entries, kind) for kind in ("UsagePoint", "MeterReading", "ReadingType")
    )
    meters: dict[Entry | None, dict[_Series, list[Spans]]] = defaultdict(lambda: defaultdict(list))
    for block in (entry for entry in feed.entries if entry.readings):
        reading = readings.of(block) or block
        point, kind = points.of(reading), types.of(reading, shared_links=False)
        if kind is None or (point is None and points.entries):
            lacking = "UsagePoint" if kind else "ReadingType, so its unit is unknown"
            raise InputError(f"{source}:{block.line}: no link leads from this block to a {lacking}")
        table = np.frombuffer(block.readings).reshape(-1, len(COLUMNS))
        if reason := _why_skipped(point, kind):
            left_out[reason] += len(table)
            continue
        spans = _spans(source, table, kind, left_out)
        flow = kind.facts.get("flowDirection")
        if not flow:
            side, flag = CHANNELS.get(hints.channel or "import", (IN, 0))
            flow = _REVERSE if side == OUT else _FORWARD
            spans["flags"] |= flag
        if len(spans):
            is_power = kind.facts["uom"] == _W
            meters[point][flow, is_power].append(_by_flow(spans, flow))
    return meters


def _why_skipped(point: Entry | None, kind: Entry) -> str | None:
    facts = kind.facts
    if (point and point.facts.get("kind")) or facts.get("commodity", 0) not in _ELECTRICITY:
        return "readings of gas, water or another service"
    if facts.get("uom") not in (_WH, _W):
        return "readings in a unit other than Wh and W"
    if facts.get("flowDirection", 0) not in (0, _FORWARD, _NET, _REVERSE):
        return "readings of a flow other than import, export and net"
    if facts.get("accumulationBehaviour") in _RUNNING_TOTALS:
        return "readings of a running total"
    if facts["uom"] == _W and facts.get("dataQualifier") in _EXTREMES:
        return "readings of peak demand"
    return None


def _spans(source: Source, table: Floats, kind: Entry, left_out: Counter[str]) -> Spans:
    """Convert a block of readings to spans, with the signed energy in the column IN."""
    start, duration, value, estimated, line, block_start, position = table.T
    duration = np.where(np.isnan(duration), kind.facts.get("intervalLength", np.nan), duration)
    start = np.where(np.isnan(start), block_start + position * duration, start)
    timed = (start >= 0) & (start < END_S) & (duration >= 0) & (duration <= MAX_DURATION_S)
    if not timed.all():
        cause = "a reading needs a start in seconds since 1970, and a duration of 0 to 400 days"
        raise InputError(f"{source}:{line[~timed][0]:.0f}: {cause}")
    power = kind.facts.get("powerOfTenMultiplier", 0)
    if abs(power) > 12:
        raise InputError(f"{source}:{kind.line}: powerOfTenMultiplier is not within -12 to 12")
    wh, wanted = value * 10.0**power, ~np.isnan(value) & (duration >= 1)
    left_out["readings with no value or no duration"] += int((~wanted).sum())
    if kind.facts["uom"] == _W:
        # Utilities give a day's peak without marking it as one.
        left_out["readings of peak demand"] += int((wanted & (duration > HOUR_S)).sum())
        wh, wanted = wh * duration / HOUR_S, wanted & (duration <= HOUR_S)
    by_default = kind.facts.get("defaultQuality") in ESTIMATED_QUALITIES
    spans = new_spans(len(table))
    spans["start_s"], spans["end_s"], spans["line"] = start, start + duration, line
    spans["flags"] = ESTIMATED * np.where(np.isnan(estimated), by_default, estimated == 1)
    spans["wh"][:, IN] = wh
    return spans.compress(wanted)


def _by_flow(spans: Spans, flow: float) -> Spans:
    wh = spans["wh"][:, IN].copy()
    if flow == _NET:
        spans["wh"][:, IN], spans["wh"][:, OUT] = np.maximum(wh, 0), np.maximum(-wh, 0)
    elif flow == _REVERSE:  # utilities write it with either sign
        spans["wh"][:, IN], spans["wh"][:, OUT] = np.nan, abs(wh)
    return spans


def _best_of(series: dict[_Series, list[Spans]], left_out: Counter[str]) -> Iterator[Spans]:
    """Yield the best reading for each moment, where a feed has the same energy several ways.

    Energy comes before power, then short readings before long. Net comes after import and export
    if the feed has both; beside only one of them, net alone shows the balance.
    """
    both = {_FORWARD, _REVERSE} <= {flow for flow, _ in series}
    ranked: dict[tuple[bool, int, bool, float], Spans] = {}
    for (flow, is_power), parts in series.items():
        spans = joined(parts)
        # Lengths go by class, so that their number is bounded and months rank together.
        length = np.rint(4 * np.log2(spans["end_s"] - spans["start_s"]))
        for size in np.unique(length).tolist():
            ranked[is_power, size, (flow == _NET) == both, flow] = spans[length == size]
    taken = {side: new_spans(0) for side in (IN, OUT)}
    for _, spans in sorted(ranked.items()):
        for side, better in taken.items():
            spans["wh"][overlapping(spans, better), side] = np.nan
            taken[side] = np.concatenate([better, spans[~np.isnan(spans["wh"][:, side])]])
        counts = ~np.isnan(spans["wh"]).all(axis=1)
        left_out["totals, net or power readings that repeat others"] += int((~counts).sum())
        if counts.any():
            yield spans[counts]


def _ids(points: list[Entry | None], hints: Hints) -> list[str]:
    """Make ids for a feed's meters, which have none: several go by the ends of their links."""
    if len(points) == 1:
        return [hints.meter or "meter"]
    paths = [point.href.split("/") if point else [""] for point in points]
    for depth in (1, 3):
        ids = ["-".join(path[-depth:]) for path in paths]
        if all(ids) and len(set(ids)) == len(ids):
            return ids
    return [f"meter-{number}" for number in range(1, len(points) + 1)]
