"""What a user can say about a file that the file does not say itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from streams.errors import InputError


@dataclass(frozen=True)
class Hints:
    """Each is named as its option is."""

    meter: str | None = None
    channel: str | None = None
    unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    interval: int | None = None  # minutes
    stamps: str | None = None  # whether a lone time is its interval's "start" or "end"
    profile: Path | None = None


@dataclass(frozen=True)
class FileHints:
    """Each is for every file, or for those that its pattern names. A named one wins."""

    given: tuple[tuple[str, str | None, Any], ...] = ()  # the hint, the pattern, the value

    def of(self, path: Path, entry: str = "") -> Hints:
        """`entry` is the name of a file within the path's archive."""
        ordered = sorted(self.given, key=lambda hint: hint[1] is not None)
        fitting = (
            h for h in ordered if h[1] is None or _names(h[1], path) or _names(h[1], Path(entry))
        )
        return Hints(**{name: value for name, _, value in fitting})

    def check_against(self, paths: Sequence[Path]) -> None:
        for name, pattern, _ in self.given:
            if pattern and not any(_names(pattern, p) or p.suffix.lower() == ".zip" for p in paths):
                raise InputError(f"--{name.replace('_', '-')}: {pattern!r} names none of the files")


def _names(pattern: str, path: Path) -> bool:
    return (
        any(name == pattern or fnmatchcase(name, pattern) for name in (str(path), path.name))
        or Path(pattern) == path
    )
