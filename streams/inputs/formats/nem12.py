"""NEM12, the interval files of AEMO's Meter Data File Format, also as spreadsheets save them."""

import csv
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
from numpy.typing import NDArray

from settlement.model.base import END_S, FIRST_S
from settlement.model.inputs import ESTIMATED, IN, OUT, SUBSTITUTE
from settlement.numerics.arrays import Floats
from streams.errors import InputError, faults_at
from streams.inputs.formats.builder import FileBuilder, joined
from streams.inputs.formats.fields import WH_PER
from streams.inputs.series.spans import MeterFile, Spans, new_spans
from streams.inputs.series.spool import BLOCK_ROWS
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import numbered_lines

MAX_LINE = 100_000  # characters; a day of one-minute values takes a fifth of it
_DAY_MINUTES, _MARKET_OFFSET_S = 1440, 10 * 3600
# The market names directions from its own side: its "export" E is what a customer takes.
_SIDES = {"E": IN, "B": OUT}
_OPENING = re.compile(
    r"""(?:[\s,;"]*\n)? (?:"?sep=.*\n\s*)? [ "]*
    (?: 100 [ "]*([,;\t])[ "]* NEM1[23]
      | 2[05]0 [ "]*([,;\t]) (?:[^,;\t\n]*\2){2,} [ "]* [a-z0-9]{2} [ "]*\2 .* wh
      | 200 [ "]*([,;\t]) .* \n [\s,;"]* 300 [ "]*\3[ "]* \d{8} )""",
    re.IGNORECASE | re.VERBOSE,
)
_BELOW_TITLES = re.compile(r'^[ "]*100[ "]*([,;\t])[ "]*NEM1[23]', re.IGNORECASE | re.MULTILINE)
_NUMERALS = re.compile(r"[0-9.eE+-]*")


def recognises(source: Source) -> bool:
    """Whether a file is NEM12, or NEM13, which `read` then refuses by name."""
    return _dialect(source) is not None


def read(into: FileBuilder) -> MeterFile:
    """Read a NEM12 file. It needs no hints, as the format states everything."""
    return MeterFile("nem12", _Reader(into).spans(), "Etc/GMT-10", into.notes)


def _dialect(source: Source) -> tuple[str, str, int] | None:
    """Detect a file's encoding, delimiter and number of title lines; None if it is not NEM."""
    head, encoding = source.head(), "utf-8-sig"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    elif b"\0" in head[:2]:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    text = re.sub("\r\n?", "\n", head.decode(encoding, "replace"))
    if match := _OPENING.match(text):
        return encoding, match[1] or match[2] or match[3], 0
    match = _BELOW_TITLES.search(text)
    return (encoding, match[1], text.count("\n", 0, match.start())) if match else None


def _records(source: Source) -> Iterator[tuple[int, list[str]]]:
    dialect = _dialect(source)
    if dialect is None:
        raise InputError(f"{source}:1: a NEM12 file begins with a 100 or a 200 record")
    for number, line in numbered_lines(source, dialect[0], MAX_LINE):
        with faults_at(f"{source}:{number}", ValueError, csv.Error):
            fields = _fields(line, dialect[1])
        if number > dialect[2] and any(fields) and not fields[0].lower().startswith("sep="):
            yield number, fields


def _fields(line: str, delimiter: str) -> list[str]:
    line = line.removeprefix("\ufeff")  # files that were joined keep their marks
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    if len(fields) == 1:  # a spreadsheet that saw one column quotes the whole line
        fields = fields[0].split(delimiter)
    return [field.strip() for field in fields]


@dataclass(frozen=True)
class _Channel:
    nmi: str
    suffix: str
    unit: str
    minutes: int

    @classmethod
    def of(cls, fields: list[str]) -> "_Channel":
        if len(fields) < 9:
            raise ValueError(f"a 200 record has at least 9 fields, and this has {len(fields)}")
        nmi, suffix, unit, length = fields[1], fields[4].upper(), fields[7].lower(), fields[8]
        if re.fullmatch(r"\d[.,]\d+E\+\d+", nmi, re.IGNORECASE):
            raise ValueError(f"a spreadsheet has rounded the NMI to {nmi}; use the original file")
        if not re.fullmatch(r"[A-Z0-9]{2}", suffix):
            raise ValueError(f"the suffix {suffix[:20]!r} is not two characters, such as E1")
        if not re.fullmatch(r"0*[1-9]\d{0,3}", length) or _DAY_MINUTES % int(length):
            raise ValueError(f"an interval length of {length[:20]!r} minutes does not divide a day")
        if suffix[0] in _SIDES and unit not in WH_PER:
            raise ValueError(f"the unit of {suffix} is {fields[7][:20]!r}, not Wh, kWh or MWh")
        return cls(nmi, suffix, unit, int(length))


@dataclass
class _Day:
    line: int
    start_s: int
    wh: Floats
    quality: NDArray[np.str_]
    updated_s: int
    replaced: bool = False

    @classmethod
    def of(cls, line: int, fields: list[str], channel: _Channel) -> "_Day":
        count = _DAY_MINUTES // channel.minutes
        flag = next((n for n, f in enumerate(fields[2:]) if f[:1].isalpha()), None)
        # Some portals leave the flag empty; a row that stops short of it was cut off.
        unflagged = len(fields) > count + 2 and fields[count + 1] and not fields[count + 2]
        if flag != count and not (unflagged and (flag is None or flag > count)):
            found = "no quality flag" if flag is None else f"{fields[2 + flag][:20]!r} after {flag}"
            raise ValueError(
                f"a day of {channel.minutes}-minute intervals has {count} values and then a "
                f"quality flag; this has {found}"
            )
        quality = np.full(count, _quality(fields[count + 2] or "A"))
        wh = _numbers(fields[2 : count + 2]) * WH_PER[channel.unit]
        updated_s = _updated_s("".join(fields[count + 5 : count + 6]))
        return cls(line, _midnight_s(fields[1]), wh, quality, updated_s)

    def mark(self, fields: list[str]) -> None:
        """Apply a 400 record, which sets the quality of some of the day's intervals."""
        if len(fields) < 4 or not all(re.fullmatch(r"\d{1,4}", f) for f in fields[1:3]):
            raise ValueError("a 400 record gives a first and a last interval, and a quality flag")
        first, last = int(fields[1]), int(fields[2])
        if not 1 <= first <= last <= len(self.wh):
            raise ValueError(f"intervals {first} to {last} are not within 1 to {len(self.wh)}")
        self.quality[first - 1 : last] = _quality(fields[3])


def _quality(text: str) -> str:
    if not re.fullmatch(r"[AEFNSV]\d{0,2}", text.upper()):
        raise ValueError(f"the quality {text[:20]!r} is none of A, E, F, N, S and V")
    return text.upper()[0]


def _midnight_s(text: str) -> int:
    if re.fullmatch(r"\d{8}", text):
        with suppress(ValueError):
            days = (date.fromisoformat(text) - date(1970, 1, 1)).days
            return days * _DAY_MINUTES * 60 - _MARKET_OFFSET_S
    raise ValueError(f"{text[:20]!r} is not a date as YYYYMMDD")


def _updated_s(text: str) -> int:
    """Parse an update time to UTC seconds; 0 if it is missing or a spreadsheet rounded it."""
    if re.fullmatch(r"\d{12}(\d\d)?", text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(f"{text[:8]}T{text[8:]}").replace(tzinfo=UTC)
            seconds = int(moment.timestamp()) - _MARKET_OFFSET_S
            return seconds if FIRST_S <= seconds < END_S - 1 else 0
    return 0


def _numbers(texts: list[str]) -> Floats:
    """Parse values, NaN where empty. The format has no thousands mark, so a comma is decimal."""
    values = []
    for text in texts:
        try:
            values.append(float(text.replace(",", ".") or "nan"))
        except ValueError:
            raise ValueError(f"{text[:20]!r} is not a number") from None
    numbers = np.array(values)
    if not _NUMERALS.fullmatch("".join(texts).replace(",", "")) or (abs(numbers) > 1e12).any():
        raise ValueError("a value is not a plain number, or is too large to be a reading")
    return numbers


def _final_lengths(source: Source) -> dict[tuple[str, str], dict[str, int]]:
    """Return each day's last interval length in minutes, by NMI and suffix."""
    # A day that is sent again at another length would overlap its earlier version.
    lengths: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    channel = None
    for line, fields in _records(source):
        with faults_at(f"{source}:{line}", ValueError, csv.Error):
            if fields[0] == "250" or (fields[0] == "100" and "NEM13" in map(str.upper, fields)):
                raise ValueError(
                    "this is NEM13, which has meter reads months apart and no intervals; "
                    "ask the retailer or the network for NEM12"
                )
            if fields[0] == "200":
                channel = _Channel.of(fields)
            elif fields[0] == "300" and channel and len(fields) > 1:
                lengths[channel.nmi, channel.suffix][sys.intern(fields[1][:9])] = channel.minutes
    if not any(suffix[0] in _SIDES for _, suffix in lengths):
        found = ", ".join(sorted({suffix for _, suffix in lengths})[:10])
        only = f", only of {found}; ask for a file with E and B channels" if found else ""
        raise InputError(f"{source}:1: it has no day of an import (E) or export (B) channel{only}")
    return lengths


class _Reader:
    def __init__(self, into: FileBuilder) -> None:
        self._source, self._names, self._notes = into.source, into.names, into.notes
        self._channel: _Channel | None = None
        self._meter = 0
        self._day: _Day | None = None  # 400 records may still follow it
        self._ready: list[Spans] = []
        self._ready_rows = 0
        self._other_suffixes: set[str] = set()
        self._counts: Counter[str] = Counter()

    def spans(self) -> Iterator[Spans]:
        lengths, ended = _final_lengths(self._source), False
        for line, fields in _records(self._source):
            with faults_at(f"{self._source}:{line}", ValueError, csv.Error):
                self._take(line, fields, lengths)
            ended = fields[0] == "900"
            if self._ready_rows >= BLOCK_ROWS:
                yield joined(self._ready)
                self._ready, self._ready_rows = [], 0
        self._end_day()
        if self._ready_rows:
            yield joined(self._ready)
        if self._other_suffixes:
            others = ", ".join(sorted(self._other_suffixes))
            self._notes.append(f"channels other than import (E) and export (B) left out: {others}")
        self._notes += [f"{what}: {count:,}" for what, count in self._counts.items() if count]
        if not ended:
            self._notes.append("there is no 900 record at the end, so the file may be cut short")

    def _take(
        self, line: int, fields: list[str], lengths: dict[tuple[str, str], dict[str, int]]
    ) -> None:
        kind, channel = fields[0], self._channel
        if kind != "400":
            self._end_day()
        if kind in ("100", "900"):
            self._channel = None
        elif kind == "200":
            self._channel = channel = _Channel.of(fields)
            if channel.suffix[0] in _SIDES:
                self._meter = self._names.number(channel.nmi)
            else:
                self._other_suffixes.add(channel.suffix)
        elif kind not in ("300", "400", "500"):
            raise ValueError(f"{kind[:20]!r} is no NEM12 record: 100, 200, 300, 400, 500 or 900")
        elif channel is None:
            raise ValueError(f"a {kind} record needs a 200 record before it")
        elif kind == "300" and channel.suffix[0] in _SIDES:
            self._day = _Day.of(line, fields, channel)
            if lengths[channel.nmi, channel.suffix].get(fields[1]) != channel.minutes:
                self._counts["days replaced by a later one of another interval length"] += 1
                self._day.replaced = True
        elif kind == "400" and channel.suffix[0] in _SIDES:
            if self._day is None:
                raise ValueError("a 400 record needs a 300 record before it")
            self._day.mark(fields)

    def _end_day(self) -> None:
        day, channel, self._day = self._day, self._channel, None
        if day is None or channel is None or day.replaced:
            return
        given = np.flatnonzero((day.quality != "N") & ~np.isnan(day.wh))
        quality, spans = day.quality[given], new_spans(len(given))
        spans["start_s"] = day.start_s + given * channel.minutes * 60
        spans["end_s"] = spans["start_s"] + channel.minutes * 60
        spans["wh"][:, _SIDES[channel.suffix[0]]] = day.wh[given]
        spans["flags"] = ESTIMATED * (quality != "A") | SUBSTITUTE * np.isin(quality, ("S", "F"))
        if day.updated_s:  # a final substitute wins a tie, whichever file comes first
            spans["updated_s"] = day.updated_s + (quality == "F")
        spans["line"], spans["meter"] = day.line, self._meter
        spans["part"] = int(channel.suffix[1], 36)
        self._ready.append(spans)
        self._ready_rows += len(spans)
        self._counts["null or empty intervals left out"] += len(day.wh) - len(given)
        unmarked = int((quality == "V").sum())
        self._counts["intervals flagged V with no 400 record, taken as estimates"] += unmarked
