"""EDIFACT MSCONS, the load profiles of the German and Swiss markets."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from settlement.model.clock import HOUR_S
from streams.errors import InputError
from streams.inputs.formats.builder import (
    MEASURED,
    PROVISIONAL,
    REPLACED,
    FileBuilder,
    SpanBuffer,
    joined,
    overlapping,
)
from streams.inputs.formats.fields import WH_PER, created_s, decimal, instant_s, ordinal
from streams.inputs.series.spans import MeterFile, Spans, new_spans
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import detected_encoding

MAX_BYTES, MAX_SEGMENT_LENGTH = 500 * 10**6, 10_000
_USUAL_MARKS = ":+.? '"
_STAND_INS = "\ue000\ue001\ue002\ue003"  # for released marks, while the text is being cut
# Active energy in either direction, over all tariffs. Austria adds a suffix.
_OBIS = re.compile(r"1-\d{1,2}:([12])\.(29|10|9|5)\.0(\*255| [GP]\.01)?", re.ASCII)
_KINDS = ("29", "10", "9", "5")  # best first: two load profiles, energy of a period, mean power
_QUALIFIERS = {
    "220": MEASURED,
    "46": MEASURED,
    "67": REPLACED,
    "99": PROVISIONAL,
    "201": PROVISIONAL,
    "Z18": PROVISIONAL,
}
_ENERGY_UNITS, _POWER_UNITS = {"WHR": "wh"}, {"WTT": "w", "KWT": "kw", "MAW": "mw"}
_TIME = re.compile(r"(\d{8})(\d{4}|\d{6})([+-]\d\d?|[+-]\d{4}|UTC|GMT|Z)?", re.ASCII)
_START, _END, _CREATED, _STEP, _OFFSET = "163", "164", "137", "672", "735"
_METERING_POINT, _CANCELLATION = "172", "1"
_ZONES = {"CH": "Europe/Zurich", "LI": "Europe/Vaduz", "AT": "Europe/Vienna"}
_BALANCING_SUM = "79"  # over the meters of a balancing area, so no member's energy
_MOST_CODES = 20  # of one meter's channel


class Segment(NamedTuple):
    number: int  # from 1. Most files are one line, so this is what a message names
    elements: list[list[str]]

    def at(self, element: int, component: int = 0) -> str:
        """Return a component's text, or "" if the segment lacks it. Element 0 is the tag."""
        components = self.elements[element] if element < len(self.elements) else []
        return components[component] if component < len(components) else ""


def edifact_head(source: Source) -> str:
    """Return a file's beginning without line breaks, or "" if it is not EDIFACT."""
    head = source.head()
    text = re.sub(
        "[\r\n]", "", head.decode(detected_encoding(head) or "latin-1", "replace")
    ).lstrip()
    return text if re.match(r"UNA\W{6}\s*UN[BH]|UN[BH]\+", text) else ""


def segments(source: Source) -> Iterator[Segment]:
    """Cut an EDIFACT interchange into segments, elements and components (ISO 9735)."""
    head = edifact_head(source)
    marks = head[3:9] if head.startswith("UNA") else _USUAL_MARKS
    component, element, _, release, _, end = list(marks)
    if len({component, element, release, end}) < 4:
        raise InputError(f"{source}: segment 1: UNA gives one character two meanings")
    released = (release, component, element, end) if release != " " else ()
    restored = str.maketrans(dict(zip(_STAND_INS, released, strict=False)))
    rest, number = "", 0
    for text in _texts(source):
        rest += text
        for mark, stand_in in zip(released, _STAND_INS, strict=False):
            rest = rest.replace(release + mark, stand_in)
        *whole, rest = rest.split(end)
        for raw in whole:
            number += 1
            if len(raw) > MAX_SEGMENT_LENGTH:
                raise _too_long(source, number)
            if raw.lstrip().startswith("UNA") and raw.lstrip()[3:5] != marks[:2]:
                raise InputError(f"{source}: segment {number}: UNA changes the marks; split it")
            parts = (part.split(component) for part in raw.strip().split(element))
            yield Segment(number, [[c.translate(restored) for c in part] for part in parts])
        if len(rest) > MAX_SEGMENT_LENGTH:
            raise _too_long(source, number + 1)
    if rest.strip(" \t\0\x1a"):
        raise InputError(f"{source}: segment {number + 1}: the file is cut short")


def _too_long(source: Source, number: int) -> InputError:
    return InputError(f"{source}: segment {number}: longer than {MAX_SEGMENT_LENGTH:,} characters")


def _texts(source: Source) -> Iterator[str]:
    """Yield a file's text in blocks, without the line breaks that some senders wrap it with."""
    encoding = detected_encoding(source.head()) or "latin-1"
    with source.open() as file:
        if file.seek(0, io.SEEK_END) > MAX_BYTES:
            raise InputError(f"{source}: an EDIFACT file has at most {MAX_BYTES // 10**6} MB")
        file.seek(0)
        with io.TextIOWrapper(file, encoding, "replace") as text:
            try:
                while part := text.read(2**16):
                    yield part.replace("\n", "")
            except UnicodeError:
                raise InputError(f"{source}: its {encoding.upper()} is damaged") from None


def recognises(source: Source) -> bool:
    """Whether a file is EDIFACT of any kind, so that `read` can refuse other messages by name."""
    return bool(edifact_head(source))


def read(into: FileBuilder) -> MeterFile:
    source, hints = into.source, into.hints
    reader = _Reader(into, ZoneInfo(hints.timezone) if hints.timezone else None)
    for segment in segments(source):
        try:
            reader.take(segment)
        except ValueError as error:
            raise InputError(f"{source}: segment {reader.place}: {error}") from None
    if reader.in_message:
        raise InputError(f"{source}: segment {reader.place}: the file is cut short, before UNT")
    if reader.in_interchange:
        into.notes.append("it ends before UNZ, so whole messages may be missing")
    for (meter, channel), by_code in reader.series.items():
        taken = new_spans(0)
        ranked = [(code, values.spans()) for (_, code), values in sorted(by_code.items())]
        for code, spans in sorted(ranked, key=lambda one: _usual_s(one[1])):
            covered = overlapping(spans, taken)
            into.count(
                f"values of {code} left out for another code of that time", int(covered.sum())
            )
            taken = joined([taken, spans[~covered]])
        into.add(meter, channel, taken)
    country = next((meter[:2] for meter, _ in reader.series), "")
    return into.file("mscons", hints.timezone or _ZONES.get(country, "Europe/Berlin"))


def _usual_s(spans: Spans) -> float:
    return float(np.median(spans["end_s"] - spans["start_s"]))


@dataclass
class _Group:
    """A message, a location, a line item or a quantity, with the DTM segments that follow it."""

    segment: Segment
    times: dict[str, Segment] = field(default_factory=dict)


class _Reader:
    def __init__(self, into: FileBuilder, zone: ZoneInfo | None) -> None:
        self.series: dict[tuple[str, str], dict[tuple[int, str], SpanBuffer]] = defaultdict(dict)
        self.place = 0  # the number of the segment that a fault is in
        self.in_interchange = False
        self._into, self._zone = into, zone
        self._groups: dict[str, _Group] = {}  # those that are open, outermost first
        self._code, self._position, self._sent_s, self._updated_s = "", 0, 0, 0

    @property
    def in_message(self) -> bool:
        return "UNH" in self._groups

    def take(self, segment: Segment) -> None:
        tag = segment.at(0)
        if tag in ("QTY", "LIN", "LOC", "NAD", "UNT") and "QTY" in self._groups:
            self._take_quantity(self._groups.pop("QTY"))
        self.place = segment.number
        if tag in ("UNB", "UNZ"):
            self.in_interchange = tag == "UNB"
        if tag == "UNB":
            self._begin_interchange(segment)
        elif tag == "UNH":
            self._begin_message(segment)
        elif tag.startswith("UNA") or tag in ("UNG", "UNE", "UNZ", ""):
            return
        elif not (self.in_message and re.fullmatch("[A-Z]{3}", tag)):
            raise ValueError(f"{tag[:20]!r} is no segment, or stands outside a message")
        else:
            self._take_within_message(tag, segment)

    def _begin_interchange(self, segment: Segment) -> None:
        day, self._sent_s = segment.at(4), 0
        with suppress(ValueError):
            self._sent_s = created_s(f"{'20' * (len(day) == 6)}{day}T{segment.at(4, 1)}")
        if segment.at(11) == "1":
            self._into.count("interchanges that are marked as a test")

    def _begin_message(self, segment: Segment) -> None:
        if self.in_message:
            raise ValueError("the message before it is cut short, before UNT")
        if segment.at(2) != "MSCONS":
            raise ValueError(f"the message is {segment.at(2)[:20]!r}; meter values are in MSCONS")
        self._groups, self._code, self._updated_s = {"UNH": _Group(segment)}, "", self._sent_s

    def _take_within_message(self, tag: str, segment: Segment) -> None:
        groups = self._groups
        if tag == "QTY":
            groups[tag] = _Group(segment)
        elif tag == "DTM" and segment.at(1) == _CREATED and len(groups) == 1:
            # Some senders date a message by the day of its values, so the interchange counts too.
            with suppress(ValueError):
                self._updated_s = max(self._sent_s, created_s(_iso(segment.at(1, 1))))
        elif tag == "DTM":
            times = next(reversed(groups.values())).times
            if "QTY" in groups and segment.at(1) in (_START, _END) and segment.at(1) in times:
                raise ValueError("a quantity has two starts or two ends")
            if segment.at(1) in (_START, _END, _STEP, _OFFSET):
                times.setdefault(segment.at(1), segment)
        elif tag in ("LOC", "LIN"):
            groups.pop("LIN", None)
            groups[tag], self._code, self._position = _Group(segment), "", 0
        elif tag == "PIA" and segment.at(1) == "5":
            self._code = segment.at(2)
        elif tag == "BGM" and segment.at(3) == _CANCELLATION:
            raise ValueError("it cancels an earlier message; leave out both, and give the new one")
        elif tag == "UNT":
            groups.clear()

    def _take_quantity(self, quantity: _Group) -> None:
        into, segment, code = self._into, quantity.segment, self._code
        self.place, self._position = segment.number, self._position + 1
        if "LOC" not in self._groups:
            raise ValueError("a quantity needs a LOC before it")
        location, qualifier = self._groups["LOC"].segment, segment.at(1)
        if location.at(1) != _METERING_POINT:
            into.count(f"values at LOC+{location.at(1)[:9]!r}, no metering point, left out")
        elif not (obis := _OBIS.fullmatch(code)):
            into.count(f"values of the OBIS code {code[:30]!r} left out")
        elif qualifier == _BALANCING_SUM:
            into.count("values with the qualifier '79', which are sums over meters, left out")
        elif qualifier not in _QUALIFIERS:
            into.count(f"values with the qualifier {qualifier[:9]!r} left out")
        else:
            meter = location.at(2) or location.at(2, 3)
            into.names.number(meter)
            start_s, end_s = self._period(quantity)
            wh = self._wh(segment, obis[2], (end_s - start_s) / HOUR_S)
            by_code = self.series[meter, "import" if obis[1] == "1" else "export"]
            if (key := (_KINDS.index(obis[2]), code)) not in by_code:
                if len(by_code) == _MOST_CODES:
                    raise ValueError(f"a meter has more than {_MOST_CODES} codes for one direction")
                by_code[key] = SpanBuffer()
            flags = _QUALIFIERS[qualifier]
            by_code[key].add(start_s, end_s, wh, flags, segment.number, self._updated_s)

    def _wh(self, segment: Segment, kind: str, hours: float) -> float:
        value, unit = decimal(segment.at(1, 1).replace(",", ".")), segment.at(1, 2).upper()
        if unit in _POWER_UNITS:
            self._into.saw_unit(_POWER_UNITS[unit])
            return value * WH_PER[_POWER_UNITS[unit] + "h"] * hours
        if kind == "5" and not unit:
            raise ValueError(f"a value of {self._code} needs a unit, such as KWT")
        unit = _ENERGY_UNITS.get(unit, unit or "KWH")  # the markets' guides imply it
        return value * self._into.wh_per(unit)

    def _stated(self, qualifier: str) -> Segment | None:
        """Return the DTM segment with this qualifier from the innermost group that has one."""
        groups = reversed(self._groups.values())
        return next((group.times[qualifier] for group in groups if qualifier in group.times), None)

    def _period(self, quantity: _Group) -> tuple[int, int]:
        """Return a quantity's start and end in UTC seconds: its own, or by its series' step."""
        own = quantity.times
        if _START in own and _END in own:
            return self._instant_s(own[_START]), self._instant_s(own[_END])
        start, step = own.get(_START) or self._stated(_START), self._stated(_STEP)
        if not (start and step and step.at(1, 2) == "806") or _END in own:
            raise ValueError("a quantity needs DTM+163 and DTM+164, or a start and DTM+672")
        step_s = 60 * ordinal(step.at(1, 1))
        start_s = self._instant_s(start) + (0 if _START in own else self._position - 1) * step_s
        if (end := self._stated(_END)) and start_s + step_s > self._instant_s(end):
            raise ValueError("there are more quantities than their period holds")
        return start_s, start_s + step_s

    def _instant_s(self, segment: Segment) -> int:
        text = segment.at(1, 1)
        # A plus sign that was not released makes the offset an element of its own.
        if not (found := _TIME.fullmatch(text)) or len(segment.elements) > 2:
            raise ValueError(f"{text[:30]!r} is not a time such as 202603011000?+01")
        if not found[3] and (offset := self._stated(_OFFSET)):
            text += offset.at(1, 1) if offset.at(1, 1)[:1] in "+-" else "+" + offset.at(1, 1)
        elif not found[3] and self._zone is None:
            advice = "name its clock with the option `timezone`"
            raise ValueError(f"{text!r} has no UTC offset; {advice}")
        return instant_s(_iso(text), self._zone)


def _iso(text: str) -> str:
    if not (found := _TIME.fullmatch(text)):
        raise ValueError(f"{text[:30]!r} is not a time such as 202603011000?+01")
    offset = found[3] or ""
    return f"{found[1]}T{found[2]}{offset[0] + '0' + offset[1] if len(offset) == 2 else offset}"
