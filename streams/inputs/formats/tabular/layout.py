"""Where a table has what: from a profile, or from the names of wattpool's own columns."""

import re
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

from streams.inputs.formats.tabular.profile import (
    WH_PER_UNIT,
    Profile,
    Value,
    column_in,
    time_columns,
)
from streams.inputs.tables.table import Table, column_name
from streams.inputs.tables.text import folded

_CHANNELS = "import|export|load|generation|net|battery_level"
_UNITS = "|".join(WH_PER_UNIT)
_ENERGY = re.compile(
    rf"(?:(.+?)[\W_]+)??(?:({_CHANNELS}|energy|value)(_register)?[\W_]*)?({_UNITS})\W*"
)
_ENERGY_UNIT = re.compile(r"(?<![a-z/])(?<!per.)[km]?wh?\W*$")
_OWN = ("import_kwh", "export_kwh", "load_kwh", "generation_kwh", "battery_level_kwh")
_METER = ["meter", "meterid", "member", "memberid"]
_START = ["start", "startutc", "starttime", "intervalstart", "periodstart", "from"]
_END = ["end", "endutc", "endtime", "intervalend", "periodend", "to", "until"]
_LONE_TIME = ["timestamp", "datetime", "time", "timestamputc", "at", "date"]
_KIND = ["channel", "direction"]


@dataclass(frozen=True)
class Series:
    """Some of a column's rows, or all, that are of one channel."""

    column: str
    value: Value
    meter: str | None = None  # if the header names it


@dataclass(frozen=True)
class Layout:
    """Columns are named as in the table's chunks, and None where there is none."""

    profile: Profile
    series: list[Series]
    columns: dict[str, str | None] = field(default_factory=dict)
    lone_time: bool = False  # nothing says whether it is the start or the end

    def __getitem__(self, role: str) -> str | None:
        return self.columns.get(role)


def by_profile(table: Table, profile: Profile) -> Layout:
    def find(names: list[str]) -> str | None:
        place = column_in(table.header, names)
        return None if place is None else table.columns[place]

    roles = ("meter", "date", "start", "end_date", "end", "hour_number", "kind", "unit", "quality")
    columns = {role: find(getattr(profile, role)) for role in roles}
    if profile.times_in_header:
        first = table.columns[time_columns(table.header)[0]]
        return Layout(profile, [Series(first, value) for value in profile.values], columns)
    series = []
    for value in profile.values:
        if column := find(value.column):
            around = [table.header[table.columns.index(column)], *table.header, *table.titles]
            series.append(Series(column, value, profile.meter_named_in(around)))
    return Layout(profile, series, columns)


def is_own_header(header: list[str]) -> bool:
    """A title row may well say `From` or `Date`, but then a date follows."""
    names = [name for name in header if name.strip()]
    timed = column_in(names, [*_START, *_END, *_LONE_TIME]) is not None
    return (
        timed and len(names) > 1 and not any(re.match(r"\s*\d+[-/.:]\d+[-/.:]?", n) for n in names)
    )


def time_layout(table: Table) -> Layout:
    """All but the values."""
    header = table.header

    def has(names: list[str]) -> bool:
        return column_in(header, names) is not None

    start, end = _START * has(_START), _END * has(_END)
    lone_time = not (start or end)
    if lone_time and not has(_LONE_TIME):
        raise table.header_fault(
            f"no known format has the columns {table.shown_header}. wattpool's own needs `start` "
            "or `end`; for an operator's file, write a --profile"
        )
    start = _LONE_TIME if lone_time else start
    split = has(["date"]) and column_in(header, start or end) != column_in(header, ["date"])
    profile = Profile(
        format="csv",
        meter=_METER,
        date=["date"] * split,
        start=start,
        end=end,
        kind=_KIND,
        unit=["unit"],
        quality=["quality"],
        estimated=["estimated"],
        values=[Value(column=["*"])],
    )
    return replace(by_profile(table, profile), lone_time=lone_time)


def own_layout(table: Table) -> Layout:
    """A column for each channel; or a `channel` column; or a column for each meter."""
    layout = time_layout(table)
    taken = {*layout.columns.values(), "issued_at", "", "unnamed:_0", "__index_level_0__"}
    rest = {c: name for c, name in zip(table.columns, table.header, strict=True) if c not in taken}
    columns = layout.columns | {"issued_at": "issued_at" if "issued_at" in table.columns else None}
    return replace(layout, series=_own_series(table, layout, rest), columns=columns)


def _own_series(table: Table, layout: Layout, rest: dict[str, str]) -> list[Series]:
    series, unknown = [], []
    for column, name in rest.items():
        found = _ENERGY.fullmatch(column)
        if found and not (found[1] and layout["meter"]):
            channel = None if found[2] in ("energy", "value") else found[2]
            value = {"channel": channel, "unit": found[4], "cumulative": bool(found[3])}
            series.append(
                Series(column, Value.model_validate(value), found[1] and _meter_in(name, found[1]))
            )
        elif column in ("value", "energy"):
            series.append(Series(column, Value()))
        else:
            unknown.append(column)
    if not (series or layout["meter"]):
        series = [Series(column, Value(), rest[column]) for column in unknown]
        unknown = []
    for column in unknown:
        if hint := _meant(column):
            raise table.header_fault(f"{column!r} is not a known column; {hint}")
    if not any(one.value.channel != "battery_level" for one in series):
        raise table.header_fault(
            "the columns load_kwh,generation_kwh or import_kwh,export_kwh are missing"
        )
    if not layout["kind"]:
        return series
    kinds = [{"kind": [folded(name)], "channel": name} for name in _CHANNELS.split("|")]
    return [
        replace(one, value=one.value.model_copy(update=kind)) for one in series for kind in kinds
    ]


def _meter_in(name: str, prefix: str) -> str:
    """With the capitals and spaces that the column's name has."""
    return next((name[:n] for n in range(len(name)) if column_name(name[:n]) == prefix), prefix)


def _meant(name: str) -> str | None:
    """Other columns are the user's own, but a misspelt one of ours would silently go unread."""
    for spelling in (name, f"{name}_kwh"):
        if close := get_close_matches(spelling, [*_OWN, "quality"], n=1, cutoff=0.85):
            return f"did you mean {close[0]}?"
    return f"energy is in {', '.join(_OWN)}" if _ENERGY_UNIT.search(name) else None
