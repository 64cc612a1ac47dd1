"""Day-ahead prices as the site of ENTSO-E's Transparency Platform exports them, old and new."""

import csv
import re
from collections import Counter
from zoneinfo import ZoneInfo

from settlement.model.clock import HOUR_S
from streams.errors import faults_at
from streams.inputs.formats.fields import decimal, ordinal
from streams.inputs.formats.prices.quotes import Curve, Quotes, auction_rank
from streams.inputs.tables.sources import Source
from streams.inputs.tables.stamps import offsets_at, parse_stamp
from streams.inputs.tables.text import encoding_of, numbered_lines

MAX_LINE = 10_000
_CLOCKS = {"UTC": "UTC", "CET": "Europe/Brussels", "EET": "Europe/Athens", "WET": "Europe/Lisbon"}
_OFFSETS_H = {"UTC": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_MTU = re.compile(r'"*MTU \((UTC|CET|EET|WET)(/\w+)?\)', re.IGNORECASE)
_RANGE = re.compile(r"([\d./ :]+?)(?: \((\w+)\))? - ([\d./ :]+?)(?: \([\w/]+\))?")
_PRICE = re.compile(r"day-ahead price [(\[](\w+)/([mk]wh)[)\]]", re.IGNORECASE)


def recognises(source: Source) -> bool:
    return bool(_MTU.match(source.head(100).decode(encoding_of(source, None), "replace")))


def read(source: Source) -> Quotes:
    quotes, table, separator = Quotes(), None, ""
    for number, line in numbered_lines(source, encoding_of(source, None), MAX_LINE):
        separator = separator or max(",;\t", key=line.count)
        with faults_at(f"{source}:{number}", ValueError, csv.Error):
            cells = _cells(line, separator)
            if table is None:
                table = _Table(cells, decimal_comma=separator != ",")
            elif any(cells):
                table.take(cells, number, quotes)
    return quotes


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, strict=True), [])
    if len(cells) == 1:  # a spreadsheet that saw one column quotes the whole line
        cells = next(csv.reader(cells, delimiter=separator), [])
    return [cell.strip() for cell in cells]


class _Table:
    def __init__(self, header: list[str], *, decimal_comma: bool) -> None:
        clock, priced = _MTU.fullmatch(header[0]), list(filter(None, map(_PRICE.fullmatch, header)))
        if clock is None or len(priced) != 1:
            raise ValueError("it needs one column such as 'Day-ahead Price (EUR/MWh)'")
        self._header = [name.lower() for name in header]
        self._price, self._zone = priced[0], ZoneInfo(_CLOCKS[clock[1].upper()])
        self._decimal_comma = decimal_comma
        # The older export has its area as the name of a column that no row reaches.
        self._area = next((name for name in header if name.startswith("BZN|")), "")
        self._seen: Counter[tuple[str, str, int]] = Counter()

    def take(self, cells: list[str], line: int, quotes: Quotes) -> None:
        if not len(self._header) - bool(self._area) <= len(cells) <= len(self._header):
            raise ValueError(f"{len(cells)} fields, but the header has {len(self._header)}")
        row = dict(zip(self._header, cells, strict=False))
        price, currency = row.get(self._price[0].lower(), ""), row.get("currency") or self._price[1]
        if price.lower() in ("", "-", "n/e", "n/a"):
            return
        if self._price[1].lower() not in (currency.lower(), "currency"):
            raise ValueError(f"its currency is {currency[:9]!r}, but the header's {self._price[1]}")
        if self._decimal_comma and re.fullmatch(r"-?\d+,\d\d?", price):  # never thousands
            price = price.replace(",", ".")
        area = row.get("area", self._area).removeprefix("BZN|")[:40]
        sequence = re.sub(r"\D", "", row.get("sequence", "")) or "1"
        wall_s, label, step_s = _range(cells[0])
        before, after = offsets_at(wall_s, self._zone)
        if before < after:
            raise ValueError(f"the clocks skip {cells[0]!r}")
        if before > after:  # without a label, the order tells the two runs apart
            self._seen[area, sequence, wall_s] += 1
            by_order = before if self._seen[area, sequence, wall_s] % 2 else after
            before = _OFFSETS_H[label] * HOUR_S if label else by_order
        start_s = wall_s - before
        rank = auction_rank(ordinal(sequence), start_s, step_s)
        curve = Curve(area, f"{currency}/{self._price[2]}", rank)
        quotes.add(curve, start_s, start_s + step_s, decimal(price), line)


def _range(text: str) -> tuple[int, str | None, int]:
    """Parse a time range: its wall-clock start, its zone label if any, and its seconds."""
    if not (found := _RANGE.fullmatch(text[:100])) or found[2] not in (None, *_OFFSETS_H):
        raise ValueError(f"{text[:60]!r} is not a range of two times")
    start_s, end_s = (parse_stamp(found[n], "dmy").wall_s for n in (1, 3))
    if abs(end_s - start_s) > 2 * HOUR_S:
        raise ValueError(f"{text[:60]!r} is longer than an hour")
    # A change of the clocks adds an hour to what is written, or takes one.
    return start_s, found[2], (end_s - start_s - 1) % HOUR_S + 1
