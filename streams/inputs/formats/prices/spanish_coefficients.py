"""Spain's `CAU_year.txt`: each supply point's share, for the whole year or for each hour.

Rows are `CUPS;0,135464` or `CUPS;0523;0,135464`. Hours count from the year's start, from 1 to 8760.
In a leap year, 29 February repeats the 28th.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from settlement.model.clock import HOUR_S, Clock
from settlement.model.config import Community
from settlement.model.inputs import Prices
from settlement.model.terms import MICROS
from settlement.numerics.arrays import Ints
from streams.errors import InputError
from streams.inputs.tables.sources import Source

HOURS = 8760
CUPS = "ES[0-9A-Z]{18,20}"
_ROW = re.compile(rf"({CUPS});(?:(\d{{1,4}});)?([01](?:[,.]\d{{1,6}})?)", re.ASCII)
_LEAP_DAY = 59 * 24
_LONGEST_ROW = 200


def recognises(source: Source) -> bool:
    return bool(re.match(rf"\s*{CUPS};\d", source.head().decode("utf-8-sig", "replace")))


def hours_of(year: int, clock: Clock) -> tuple[range, Ints]:
    """Return a year's hours, and for each its index among the file's 8760."""
    hours = range(clock.month_hours(f"{year}-01").start, clock.month_hours(f"{year}-12").stop)
    places = np.arange(len(hours))
    return hours, (places - 24 * (places >= _LEAP_DAY) * (len(hours) > HOURS)).clip(0, HOURS - 1)


def read(source: Source, config: Community, notes: list[str]) -> list[Prices]:
    named = re.search(r"_(2[01]\d\d)(?!\d)[^/]*$", source.name)
    if named is None:
        raise InputError(
            f"{source}: only its name gives its year; call it CAU_2026.txt or the like"
        )
    shares = _shares(source, config.price_series())
    totals = sum(shares.values(), np.zeros(HOURS, np.int64))
    if (worst := int(totals.max())) > MICROS + len(shares):
        raise InputError(
            f"{source}: the shares of hour {totals.argmax() + 1} add up to {worst / MICROS:g}"
        )
    if totals.min() < MICROS - len(shares):
        notes.append(f"{source}: the shares of hour {totals.argmin() + 1} add up to less than 1")
    hours, places = hours_of(int(named[1]), config.clock)
    start_s = config.clock.hour_start(np.array(hours))
    return [
        Prices(
            community=config.id,
            series=cups,
            start_s=start_s,
            end_s=start_s + HOUR_S,
            price=own[places] / MICROS,
            source=source.name,
        )
        for cups, own in shares.items()
    ]


def rows_of(shares: Mapping[str, Ints]) -> Iterator[str]:
    """Yield the lines of a coefficient file, from each supply point's 8760 shares in millionths."""
    fixed = all((own == own[0]).all() for own in shares.values())
    for cups, own in shares.items():
        for hour, share in enumerate(own[: 1 if fixed else HOURS].tolist(), 1):
            when = "" if fixed else f"{hour:04};"
            yield f"{cups};{when}{share // MICROS},{share % MICROS:06}\n"


def _shares(source: Source, series: set[str]) -> dict[str, Ints]:
    shares = defaultdict[str, Ints](lambda: np.full(HOURS, -1))
    with source.open() as file:
        for number, raw in enumerate(iter(lambda: file.readline(_LONGEST_ROW), b""), 1):
            if not (text := raw.decode("utf-8-sig", "replace").strip()):
                continue
            place = f"{source}:{number}"
            if not (row := _ROW.fullmatch(text)) or not 1 <= int(row[2] or 1) <= HOURS:
                raise InputError(
                    f"{place}: write CUPS;0,135464 or CUPS;0523;0,135464, with hours up to {HOURS}"
                )
            if row[1] not in series:
                advice = f'give its meter share = {{ series = "{row[1]}" }}'
                raise InputError(f"{place}: no share follows {row[1]}; {advice}")
            own = shares[row[1]][slice(int(row[2]) - 1, int(row[2])) if row[2] else slice(None)]
            if (own >= 0).any():
                raise InputError(f"{place}: {row[1]} has a share for that time already")
            own[:] = round(float(row[3].replace(",", ".")) * MICROS)
    for cups, own in shares.items():
        if own.min() < 0:
            raise InputError(f"{source}: {cups} has no share for hour {own.argmin() + 1}")
    return shares
