"""A declarative description of an operator's table."""

import re
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, model_validator

from settlement.model.base import Count, Id, Model
from streams.inputs.config_file import read_toml
from streams.inputs.hints import Hints, known_zone
from streams.inputs.tables.cells import IsHeader
from streams.inputs.tables.sources import Source
from streams.inputs.tables.table import Table, tables_in
from streams.inputs.tables.text import folded

Channel = Literal[
    "import", "export", "load", "generation", "net", "shared_in", "shared_out", "battery_level"
]
WH_PER_UNIT = {"wh": 1.0, "kwh": 1e3, "mwh": 1e6, "w": 1.0, "kw": 1e3, "mw": 1e6}


def known_unit(text: str) -> str:
    if folded(text) not in WH_PER_UNIT:
        raise ValueError("the unit must be Wh, kWh, MWh, W, kW or MW")
    return folded(text)


# Any of some names, compared as `folded` has them. A star stands for anything.
Names = Annotated[
    list[Annotated[str, Field(max_length=200), AfterValidator(folded)]],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


def matches(text: str, names: list[str]) -> bool:
    key = folded(text)
    return bool(key) and any(fnmatchcase(key, name) for name in names)


def column_in(header: list[str], names: list[str]) -> int | None:
    """Return the index of the column that matches the earliest of `names`, or None."""
    keys = list(map(folded, header)) if names else []
    found = (n for name in names for n, key in enumerate(keys) if key and fnmatchcase(key, name))
    return next(found, None)


class Value(Model):
    """A column of energy, or those of its rows that are of some kind."""

    column: Names = []
    kind: Names = []
    title: Names = []  # it holds only below such titles, and then for all of its column
    less: Names = []  # a column to subtract
    channel: Channel | None = None
    unit: Annotated[str, AfterValidator(known_unit)] | None = None
    cumulative: StrictBool = False
    part: Count = Field(0, ge=0, le=1000)
    series: str | None = Field(None, max_length=200)  # of prices
    price_unit: str | None = Field(None, max_length=60)


class Note(Model):
    """A note to show the user whenever a table has a certain column."""

    column: Names
    text: str = Field(max_length=300)


class Profile(Model):
    format: Id
    header: list[Annotated[str, Field(max_length=200)]] = Field([], max_length=1000)
    requires: list[Names] = []
    timezone: Annotated[str, AfterValidator(known_zone)] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    interval_minutes: Count | None = Field(None, ge=1, le=1440)
    meter: Names = []
    meter_prefix: str | None = Field(None, pattern="^[A-Za-z0-9]{1,20}$")
    meter_is_number_in_titles: StrictBool = False
    usual_channel: Channel | None = None
    meters_are_sensors: StrictBool = False
    date: Names = []
    start: Names = []
    end_date: Names = []
    end: Names = []
    hour_number: Names = []
    duration: Names = []
    times_in_header: Literal["start", "end"] | None = None
    kind: Names = []
    ignore: Names = []
    unit: Names = []
    quality: Names = []
    estimated: Names = []
    empty_is_zero: Names = []
    parts_take_turns: StrictBool = False
    days_are_sums: StrictBool = False
    tables_side_by_side: StrictBool = False
    notes: list[Note] = Field([], max_length=100)
    values: list[Value] = Field(min_length=1, max_length=100)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (
            self.start or self.end or (self.date and (self.hour_number or self.times_in_header))
        ):
            raise ValueError(
                "name `start` or `end`, or `date` with `hour_number` or `times_in_header`"
            )
        if any(bool(value.column) == bool(self.times_in_header) for value in self.values):
            raise ValueError(
                "each of `values` needs a `column`, unless the times are in the header"
            )
        if any(value.kind for value in self.values) and not self.kind:
            raise ValueError("`kind` must name the column in which the values' kinds stand")
        if self.header and (lacking := self.lacks(self.header)):
            raise ValueError(f"`header` has no column {lacking}")
        return self

    def lacks(self, header: list[str]) -> str | None:
        """Name a column that the profile needs and the header lacks, or return None."""
        needed = [*self.requires, self.date, self.start, self.end_date, self.end, self.hour_number]
        needed.append([name for value in self.values for name in value.column])
        if all(value.kind for value in self.values):
            needed.append(self.kind)
        for names in needed:
            if names and column_in(header, names) is None:
                return " or ".join(names)
        return "times of day" if self.times_in_header and len(time_columns(header)) < 12 else None

    def meter_named_in(self, texts: list[str]) -> str | None:
        pattern = rf"\b{self.meter_prefix}[0-9A-Z]{{12,40}}\b"
        if self.meter_is_number_in_titles:
            pattern = r"\b\d{12,18}\b"
        elif not self.meter_prefix:
            return None
        found = re.search(pattern, " ".join(texts))
        return found[0] if found else None


def time_columns(header: list[str]) -> list[int]:
    return [n for n, name in enumerate(header) if re.match(r"\s*\d\d?:\d\d", name)]


def described_tables(
    source: Source, is_header: IsHeader, hints: Hints, profile: Profile | None
) -> list[Table]:
    """Return a file's tables. If none has a known header, they get that of the user's profile."""
    tables = tables_in(source, is_header, hints)
    if profile and profile.header and not is_header(tables[0].header):
        return tables_in(source, any, hints, profile.header)
    return tables


def read_profile(path: Path) -> Profile:
    return read_toml(path, Profile, lambda profile: profile)


@cache
def built_in_profiles() -> list[Profile]:
    return [read_profile(path) for path in sorted(Path(__file__).parent.glob("profiles/*.toml"))]
