"""Find the role of each column of a table, from a profile or from wattpool's own names."""

import re
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import combinations, islice
from typing import NamedTuple

from settlement.model.inputs import IN, OUT
from streams.inputs.formats.tabular.profile import (
    WH_PER_UNIT,
    Profile,
    Value,
    built_in_profiles,
    column_in,
    matches,
    time_columns,
)
from streams.inputs.tables.numbers import is_number
from streams.inputs.tables.table import Table, column_name
from streams.inputs.tables.text import decoded, folded

_CHANNEL_WORDS = {
    "import": re.compile(r"\b(import(s|ed)?|(netz)?bezug|offtake|afname|from (the )?grid)\b"),
    "export": re.compile(
        r"\b(export(s|ed)?|(netz)?einspeisung|injecti(on|e)|teruglevering|fe?ed ?in"
        r"|to (the )?grid)\b"
    ),
}
# These give a side, but not whether it is measured at the grid or behind the meter.
_SIDES = {
    IN: re.compile(r"\b(consum(ption|ed|o)|usage|used|load|verbrauch|verbruik|consommation)\b"),
    OUT: re.compile(r"\b(produc(tion|ed)|generat(ion|ed)|erzeugung|yield|ertrag|solar|pv)\b"),
}
_PART = re.compile(r"\b(l|phase ?|t|tariff? ?)([1-4])\b")
_FILLER = re.compile(
    r"\b(energy|energie|electricity|power|active|total|gesamt|grid|value|reading|meter|in|[km]?wh?)\b"
)
_CHANNELS = "import|export|load|generation|net|shared_in|shared_out|battery_level"
_UNITS = "|".join(WH_PER_UNIT)
_ENERGY = re.compile(
    rf"(?:(.+?)[\W_]+)??(?:({_CHANNELS}|energy|value)(_register)?[\W_]*)?({_UNITS})\W*"
)
_OWN_SPELLING = re.compile(rf"({_CHANNELS})_({_UNITS})$")
_ENERGY_UNIT = re.compile(r"(?<![a-z/])(?<!per.)[km]?wh?\W*$")
_OWN = ("import_kwh", "export_kwh", "load_kwh", "generation_kwh", "battery_level_kwh")
_SHARED = ("shared_in_kwh", "shared_out_kwh")
_METER = ["meter", "meterid", "member", "memberid"]
_START = ["start", "startutc", "starttime", "intervalstart", "periodstart", "from"]
_END = ["end", "endutc", "endtime", "intervalend", "periodend", "to", "until"]
_SINGLE_TIME = ["timestamp", "datetime", "time", "timestamputc", "at", "date"]
_KIND = ["channel", "direction"]
_STATUS = re.compile(r"(?<![^\W_])(status|quality|qualität|validity|valid|flag)(?![^\W_])")


class ColumnMeaning(NamedTuple):
    channel: str | None
    side: int | None
    part: int  # a phase from 1, a tariff from 11, or else 0
    names_a_meter: bool  # it has other words too


def meaning_of(name: str) -> ColumnMeaning:
    """Infer a column's channel, phase or tariff from its name, where no profile describes it."""
    text = re.sub(r"[\W_]+", " ", name.lower()).strip()
    channels = [channel for channel, words in _CHANNEL_WORDS.items() if words.search(text)]
    sides = [side for side, words in _SIDES.items() if words.search(text)]
    part = _PART.search(text)
    rest = text
    for words in (*_CHANNEL_WORDS.values(), *_SIDES.values(), _PART, _FILLER):
        rest = words.sub("", rest)
    return ColumnMeaning(
        channels[0] if len(channels) == 1 else None,
        sides[0] if len(sides) == 1 else None,
        int(part[2]) + 10 * part[1].startswith("t") if part else 0,
        bool(rest.strip()) or bool(_PART.fullmatch(text)),  # a flat may be called T1
    )


@dataclass(frozen=True)
class Series:
    """The values of one channel: a whole column, or those of its rows that are of one kind."""

    column: str
    value: Value
    meter: str | None = None  # if the header names it
    side: int | None = None  # IN or OUT, if the words of its name suggest one
    less: str | None = None
    quality: str | None = None
    status: str | None = None  # a column like `quality`, whose words no profile explains


@dataclass(frozen=True)
class Layout:
    """A table's columns by role, named as in its chunks. A role with no column is None."""

    profile: Profile
    series: list[Series]
    columns: dict[str, str | None]
    single_time: bool = False  # nothing says whether it is the start or the end
    registers_by_option: bool = False  # by an option, and not by the file

    def __getitem__(self, role: str) -> str | None:
        return self.columns.get(role)

    @property
    def has_registers(self) -> bool:
        return all(series.value.cumulative for series in self.series)

    @property
    def is_ambiguous(self) -> bool:
        """Whether the header leaves open if the values are interval energy or register readings."""
        if any(series.value.cumulative for series in self.series):
            return False
        ours = all(_OWN_SPELLING.search(series.column) for series in self.series)
        return self.single_time or not (ours or (self["start"] and self["end"]))

    @property
    def needed(self) -> list[str]:
        """The columns without which a row means nothing."""
        roles = (column for role, column in self.columns.items() if role != "quality")
        values = (column for series in self.series for column in (series.column, series.less))
        return [column for column in (*roles, *values) if column]


def as_registers(layout: Layout) -> Layout:
    def register(series: Series) -> Series:
        cumulative = series.value.channel != "battery_level"
        return replace(series, value=series.value.model_copy(update={"cumulative": cumulative}))

    return replace(layout, series=list(map(register, layout.series)), registers_by_option=True)


def by_profile(table: Table, profile: Profile) -> Layout:
    table.usual_decimal = profile.decimal
    first = _finest_table(table) if profile.tables_side_by_side else 0

    def find(names: list[str], since: int = first) -> str | None:
        place = column_in(table.header[since:], names)
        return None if place is None else table.columns[since + place]

    roles = ("meter", "date", "start", "end_date", "end", "hour_number", "duration")
    columns = {role: find(getattr(profile, role)) for role in (*roles, "kind", "unit", "quality")}
    for note in profile.notes:
        if find(note.column):
            table.note(note.text)
    if profile.times_in_header:
        day = table.columns[time_columns(table.header)[0]]
        quality = columns["quality"]
        return Layout(profile, [Series(day, v, quality=quality) for v in profile.values], columns)
    # Where each column of values has its own quality, that follows it.
    quality_follows = columns["quality"] in table.repeated
    table.repeated -= {columns["quality"]}
    series: list[Series] = []
    for value in profile.values:
        column, less = find(value.column), find(value.less)
        if not column or (value.less and not less):
            continue
        if any(one.column == column and one.value.title for one in series):
            continue
        if not value.title or matches(" ".join(table.titles), value.title):
            place = table.columns.index(column)
            meter = profile.meter_named_in([table.header[place], *table.header, *table.titles])
            quality = find(profile.quality, place) if quality_follows else columns["quality"]
            series.append(Series(column, value, meter, less=less, quality=quality))
    if not series:
        raise table.header_fault(f"its titles are none that the profile {profile.format} knows")
    if profile.format != "csv" and profile not in built_in_profiles():
        _refuse_unclear_names(table, profile, series)
        series = _with_status(table, series, {*columns.values()})
    return Layout(profile, series, columns)


def _refuse_unclear_names(table: Table, profile: Profile, series: list[Series]) -> None:
    """Refuse a profile's name that fits two columns, and two of its values that are one."""
    advice = "rename a column or kind, or name it more exactly in the profile"
    header = list(dict.fromkeys(table.header))
    roles = [profile.meter, profile.date, profile.start, profile.end, profile.kind, profile.unit]
    for names in (*roles, *(n for one in series for n in (one.value.column, one.value.less))):
        fitting = ([text for text in header if matches(text, [name])] for name in names)
        if len(found := next(filter(None, fitting), [])) > 1:
            raise table.header_fault(
                f"one name in the profile fits both {found[0]!r} and {found[1]!r}; {advice}"
            )
    for one, other in combinations(series, 2):
        kinds = {*one.value.kind} & {*other.value.kind} or not (one.value.kind or other.value.kind)
        if kinds and (one.column, one.less) == (other.column, other.less):
            raise table.header_fault(
                f"two of the profile's values are the same cells of {one.column!r}; {advice}"
            )


def _with_status(table: Table, series: list[Series], taken: set[str | None]) -> list[Series]:
    """Give each series without a quality the table's status column, or the one that is its own."""
    taken = taken | {column for one in series for column in (one.column, one.less)}
    found = [column for column in table.columns if column not in taken and _STATUS.search(column)]

    def status_of(one: Series) -> str | None:
        channel, place = one.value.channel, table.columns.index(one.column)
        named = [column for column in found if channel and meaning_of(column).channel == channel]
        free = [column for column in found if not (channel and meaning_of(column).channel)]
        after = [column for column in free if table.columns.index(column) > place]
        return next(iter(named or after or free), None)

    return [one if one.quality else replace(one, status=status_of(one)) for one in series]


def _finest_table(table: Table) -> int:
    """Return the first column of the side-by-side table with most rows. The rest are totals."""
    firsts = [n for n, name in enumerate(table.header) if name == table.header[0]]
    table.repeated.clear()
    table.set_required_columns([])
    rows = dict.fromkeys(firsts, 0)
    for chunk in table.chunks():
        for first in firsts:
            rows[first] += len(chunk) - chunk.cells[table.columns[first]].null_count
    finest = max(firsts, key=rows.__getitem__)
    if sum(2 * count > rows[finest] for count in rows.values()) > 1:
        raise table.header_fault(
            "its tables side by side may be of different meters or directions; save each as a file"
        )
    if len(firsts) > 1:
        table.note(f"of its {len(firsts)} tables side by side, that with the finest rows was read")
    return finest


def is_own_header(header: list[str]) -> bool:
    """Whether a row is a header of wattpool's own table, and not a title such as `From <date>`."""
    names = [name for name in header if name.strip()]
    timed = column_in(names, [*_START, *_END, *_SINGLE_TIME]) is not None
    return (
        timed and len(names) > 1 and not any(re.match(r"\s*\d+[-/.:]\d+[-/.:]?", n) for n in names)
    )


def time_layout(table: Table) -> Layout:
    """Return the layout of wattpool's own table with its roles found, but not yet its values."""
    header = table.header

    def has(names: list[str]) -> bool:
        return column_in(header, names) is not None

    start, end = _START * has(_START), _END * has(_END)
    single_time = not (start or end)
    if single_time and not has(_SINGLE_TIME):
        raise table.header_fault(
            f"no known format has the columns {table.shown_header}. wattpool's own needs `start` "
            "or `end`; for an operator's file, pass a profile with the option `profile`"
        )
    start = _SINGLE_TIME if single_time else start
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
    return replace(by_profile(table, profile), single_time=single_time)


def own_layout(table: Table, meters: frozenset[str]) -> Layout:
    """Lay out wattpool's own table: a column per channel or per meter, or a `channel` column.

    `meters` are those of the configuration, if there is one.
    """
    layout = time_layout(table)
    taken = {*layout.columns.values(), "issued_at", "", "unnamed:_0", "__index_level_0__"}
    rest = {c: name for c, name in zip(table.columns, table.header, strict=True) if c not in taken}
    columns = layout.columns | {"issued_at": "issued_at" if "issued_at" in table.columns else None}
    found = _own_series(table, layout, rest, meters)
    series = [replace(one, quality=layout["quality"]) for one in found]
    return replace(layout, series=_with_status(table, series, taken), columns=columns)


def _own_series(
    table: Table, layout: Layout, rest: dict[str, str], meters: frozenset[str]
) -> list[Series]:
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
        elif not _STATUS.search(column) or name in meters:
            unknown.append(column)
    if not (series or layout["meter"]):
        _refuse_other_than_numbers(table, unknown)
        series = [Series(column, Value(), rest[column]) for column in unknown]
        unknown = []
    for one in series:
        table.refuse_repeated(one.column)
    series = _classified_by_name(table, series, meters)
    for column in unknown:
        if hint := _spelling_hint(column):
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


def _refuse_other_than_numbers(table: Table, columns: list[str]) -> None:
    """Refuse a column that holds no numbers, before unknown columns are taken for meters."""
    for chunk in islice(table.chunks(with_units=True), 1):
        for column in columns:
            cells = [decoded(c).strip() for c in chunk.cells[column].drop_null()[:20].to_pylist()]
            if cells and not any(map(is_number, cells)):
                raise table.header_fault(
                    f"no known format has the columns {table.shown_header}, and {column!r} holds "
                    "no energy; describe the table with the option `profile`"
                )


def _classified_by_name(
    table: Table, all_series: list[Series], meters: frozenset[str]
) -> list[Series]:
    """Take channels and phases from names such as `Energy L1`, unless a meter has that name."""
    found = []
    declared = {one.meter for one in all_series} & meters
    if declared and table.hints.meter in meters:
        declared = set()
    for series in all_series:
        if series.meter:
            words, value = meaning_of(series.meter), series.value
            # `solar import_kwh` is how our own table names a meter.
            explicit = bool(value.channel) and not words.part
            if not value.channel:
                value = value.model_copy(update={"channel": words.channel})
                series = replace(series, value=value, side=words.side)
            if not (words.names_a_meter or explicit or series.meter in declared):
                value = value.model_copy(update={"part": words.part})
                series = replace(series, meter=None, value=value)
        found.append(series)
    alone = len(found) == 1 and not (all_series[0].value.channel or declared)
    if alone and found[0].meter and table.hints.meter:
        column = found[0].column
        table.note(f"the column {column!r} was read as the meter that the option `meter` names")
        return [replace(found[0], meter=None)]
    for series in found:
        alike = (
            one for one in found if not one.meter and one.value.channel == series.value.channel
        )
        if series.value.part and len({(one.value.part + 9) // 10 for one in alike}) > 1:
            raise table.header_fault(
                f"{series.column!r} may be a share of another column; remove the total or its "
                "shares, or name the columns to add up with the option `profile`"
            )
    return found


def _meter_in(name: str, prefix: str) -> str:
    """Return the meter id that begins a column's name, with its original capitals and spaces."""
    return next((name[:n] for n in range(len(name)) if column_name(name[:n]) == prefix), prefix)


def _spelling_hint(name: str) -> str | None:
    """Suggest the right name for a column that looks like a misspelt one of wattpool's own."""
    for spelling in (name, f"{name}_kwh"):
        if close := get_close_matches(spelling, [*_OWN, *_SHARED, "quality"], n=1, cutoff=0.85):
            return f"did you mean {close[0]}?"
    return f"energy is in {', '.join(_OWN)}" if _ENERGY_UNIT.search(name) else None
