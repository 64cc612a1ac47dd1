"""The consumption curves of Spain's Datadis, in JSON. A time is its interval's end, to 24:00."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from zoneinfo import ZoneInfo

from settlement.model.clock import DAY_S, HOUR_S
from streams.errors import InputError
from streams.inputs.formats.builder import MEASURED, PROVISIONAL, FileBuilder, SpanBuffer
from streams.inputs.formats.fields import decimal
from streams.inputs.formats.safe_json import Node, json_head, read_json
from streams.inputs.hints import Hints
from streams.inputs.series.spans import MeterFile
from streams.inputs.tables.sources import Source
from streams.inputs.tables.stamps import offsets_at, parse_stamp

_CHANNELS = {"consumptionKWh": "import", "surplusEnergyKWh": "export"}
_UNUSED = ("generationEnergyKWh", "selfConsumptionEnergyKWh")
_TIME = re.compile(r"([01]?\d|2[0-5]):(00|15|30|45)(:00)?", re.ASCII)
_Day = list[tuple[int, int, Node]]  # each row's time of day, its number in the file, and the row


def recognises(source: Source) -> bool:
    return b'"consumptionKWh"' in json_head(source)


def read(into: FileBuilder) -> MeterFile:
    zone = ZoneInfo(into.hints.timezone or "Europe/Madrid")
    into.saw_unit("kwh")
    for meter, days in _days_by_meter(read_json(into.source), into.hints).items():
        times = {time_s for day in days.values() for time_s, _, _ in day}
        step_s = next(
            s for s in (HOUR_S, HOUR_S // 2, HOUR_S // 4) if not any(t % s for t in times)
        )
        shift_s = step_s * _stamps_starts(times, into)
        series: dict[str, SpanBuffer] = defaultdict(SpanBuffer)
        for midnight_s, day in days.items():
            ends = [time_s + shift_s for time_s, _, _ in day]
            starts = _starts(midnight_s, ends, step_s, zone)
            for start_s, (_, number, row) in zip(starts, day, strict=True):
                if start_s is None:
                    into.count("rows left out, whose time a change of the clocks leaves open")
                    continue
                flags = _flags(row, into)
                for key, channel in _CHANNELS.items():
                    if row[key].text:
                        wh = 1000 * row[key].parsed(decimal)
                        series[channel].add(start_s, start_s + step_s, wh, flags, number, 0)
                for key in _UNUSED:
                    if row[key].text and row[key].parsed(decimal):
                        into.count(f"values of {key} left out")
        for channel, values in series.items():
            into.add(meter, channel, values.spans())
    return into.file("datadis", zone.key)


def _days_by_meter(top: Node, hints: Hints) -> dict[str, dict[int, _Day]]:
    meters: dict[str, dict[int, _Day]] = defaultdict(lambda: defaultdict(list))
    rows = top if isinstance(top.value, list) else top["timeCurve"]
    for number, row in enumerate(rows.each(), 1):
        if not (meter := row["cups"].text or hints.meter):
            raise row["cups"].fault("it is missing; name the meter with the option `meter`")
        day = meters[meter][row["date"].parsed(lambda text: parse_stamp(text, "dmy").wall_s)]
        time_s = row["time"].parsed(_time_s)
        # Some distributors end the day at 00:00 of the same date.
        closes = not time_s and len(day) > 1 and day[0][0] < day[-1][0]
        day.append((DAY_S if closes else time_s, number, row))
    return meters


def _time_s(text: str) -> int:
    if not (found := _TIME.fullmatch(text)):
        raise ValueError(f"{text[:20]!r} is not a quarter-hour from 00:00 to 25:00")
    return int(found[1]) * HOUR_S + int(found[2]) * 60


def _stamps_starts(times: set[int], into: FileBuilder) -> bool:
    if max(times) >= DAY_S:
        into.check_option("stamps", {"end"})
    elif 0 in times and not into.hints.stamps:
        advice = "add the option `stamps` start or end"
        raise InputError(f"{into.source}: its days begin at 00:00; {advice}")
    return into.hints.stamps == "start"


def _flags(row: Node, into: FileBuilder) -> int:
    method = row["obtainMethod"].text
    if method.lower() in ("", "r", "real"):
        return MEASURED
    if not re.fullmatch("e|estima.*", method.lower()):
        into.count(f"rows of the unknown obtainMethod {method[:20]!r}, taken as estimates")
    return PROVISIONAL


def _starts(midnight_s: int, ends: list[int], step_s: int, zone: ZoneInfo) -> Iterator[int | None]:
    """Yield the UTC start of each of a day's rows, or None if a clock change leaves it open."""
    # When the clocks change, distributors either count the hours or follow the clock.
    first_s, next_s = (t - offsets_at(t, zone)[0] for t in (midnight_s, midnight_s + DAY_S))
    changes = next_s - first_s != DAY_S
    steps_back = sum(later < end for end, later in pairwise(ends))
    if changes and len(ends) * step_s == next_s - first_s and steps_back <= 1 and ends[0] == step_s:
        yield from range(first_s, next_s, step_s)  # a whole day in order needs no labels
        return
    for end in ends:
        wall_s = midnight_s + end - step_s
        before, after = offsets_at(wall_s, zone)
        counted_alike = wall_s - before == first_s + end - step_s
        sure = end <= DAY_S and before == after and (counted_alike or max(ends) == DAY_S)
        yield wall_s - before if sure else None
