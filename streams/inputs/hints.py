"""Hints: the options by which a user states what a file does not say itself."""

import codecs
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from streams.errors import InputError, faults_at


@dataclass(frozen=True)
class Hints:
    """The hints for one file. Each field has the name of its option."""

    meter: str | None = None
    channel: str | None = None
    unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    interval: int | None = None  # minutes
    stamps: str | None = None  # whether a lone time is its interval's "start" or "end"
    values: str | None = None  # "registers" or "intervals"
    max_power: int | None = None  # kW
    profile: Path | None = None
    shares: str | None = None  # "firm", for shared energy that is marked as provisional


@dataclass(frozen=True)
class TrackedHints(Hints):
    """Hints that record which of them a reader asked for, so that unused ones can be reported."""

    asked: set[str] = field(default_factory=set, compare=False)

    def __getattribute__(self, name: str) -> Any:
        if name in OPTIONS:
            self.asked.add(name)
        return super().__getattribute__(name)

    def stated(self, name: str) -> Any:
        """Return a hint's value without recording that it was asked for."""
        return vars(self)[name]


@dataclass(frozen=True)
class FileHints:
    """All given hints, each for every file or for those its pattern names. The latter wins."""

    given: tuple[tuple[str, str | None, Any], ...] = ()  # the hint, the pattern, the value

    def of(self, file: object, entry: str = "") -> Hints:
        """Return the hints that apply to a file. `entry` is its name within an archive."""
        path = Path(str(file))
        ordered = sorted(self.given, key=lambda hint: hint[1] is not None)
        fitting = (
            h for h in ordered if h[1] is None or _names(h[1], path) or _names(h[1], Path(entry))
        )
        return Hints(**{name: value for name, _, value in fitting})

    def check_against(self, paths: Sequence[Path]) -> None:
        for name, pattern, _ in self.given:
            if pattern and not any(_names(pattern, p) or p.suffix.lower() == ".zip" for p in paths):
                raise InputError(f"{pattern!r} names none of the files", field=name)

    def only_for(self, paths: Sequence[Path], others: Sequence[Path]) -> list[tuple[str, str]]:
        """List each hint and pattern that names one of `paths`, and none of `others`."""
        return [
            (name, pattern)
            for name, pattern, _ in self.given
            if pattern
            and any(_names(pattern, path) for path in paths)
            and not any(_names(pattern, path) for path in others)
        ]


def _names(pattern: str, path: Path) -> bool:
    if path == Path():  # no file in particular, although it is spelt "."
        return fnmatchcase("", pattern)
    return (
        any(name == pattern or fnmatchcase(name, pattern) for name in (str(path), path.name))
        or Path(pattern) == path
    )


def _one_of(*choices: str) -> Callable[[str], str]:
    def chosen(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"write one of: {' '.join(choices)}")
        return text.lower()

    return chosen


def known_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError('not a time zone; write one such as "Europe/Vienna"') from None


def _encoding(name: str) -> str:
    try:
        "".encode(name)
        b"a,b\n".decode(name, errors="replace")
    except (LookupError, UnicodeError):
        raise ValueError("not an encoding; write one such as cp1250") from None
    return codecs.lookup(name).name


def _whole_number(most: int, what: str) -> Callable[[str], int]:
    def parsed(text: str) -> int:
        if not (text.isascii() and text.isdigit() and 1 <= int(text[:9]) <= most):
            raise ValueError(f"write {what} from 1 to {most}")
        return int(text)

    return parsed


OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "meter": (str, "The meter's id, for a file that names none."),
    "channel": (
        _one_of("import", "export", "load", "generation", "net", "shared_in", "shared_out"),
        "The channel: import, export, load, generation, net, shared_in or shared_out.",
    ),
    "unit": (_one_of("wh", "kwh", "mwh", "w", "kw", "mw"), "The unit: kWh, Wh, MWh, kW, W or MW."),
    "timezone": (known_zone, "The time zone of times that have no UTC offset."),
    "stamps": (_one_of("start", "end"), "Whether a row's only time is its start or its end."),
    "values": (_one_of("registers", "intervals"), "Whether values are registers or intervals."),
    "max_power": (
        _whole_number(1_000_000, "a whole number of kW"),
        "For `init`: the rating in kW of a connection above a megawatt.",
    ),
    "interval": (_whole_number(1440, "a number of minutes"), "The minutes that a row lasts."),
    "date_order": (_one_of("dmy", "mdy"), "Whether day or month comes first: dmy or mdy."),
    "decimal": (_one_of(".", ","), "The decimal mark."),
    "encoding": (_encoding, "The encoding of text that is neither Unicode nor cp1252."),
    "shares": (_one_of("firm"), "With firm, an operator's provisional shared energy is final."),
    "profile": (Path, "A TOML file that describes an operator's table."),
}


def parsed_hint(name: str, text: str) -> tuple[str, str | None, Any]:
    pattern, _, value = text.rpartition("=")
    with faults_at(f"the option `{name}` is {value!r}"):
        return name, pattern or None, OPTIONS[name][0](value)
