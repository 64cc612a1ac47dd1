"""A cost game as JSON: `{"cost": {"A": 7, "A,B": 23, ...}, "tree": [["A", "B"], "C"]}`."""

import json
import math
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streams.errors import InputError
from streams.system.files import unreadable

MAX_BYTES = 100_000_000
MAX_COST = 1e15


@dataclass(frozen=True)
class GameFile:
    """A cost game from a file, which need list only the coalitions that the rule asks for."""

    path: Path
    costs: dict[frozenset[str], float]
    tree: list[Any] | None

    @property
    def players(self) -> list[str]:
        return sorted(set().union(*self.costs))

    def cost(self, coalition: frozenset[str]) -> float:
        if coalition not in self.costs:
            raise InputError(f"{self.path}: cost: the rule needs {','.join(sorted(coalition))!r}")
        return self.costs[coalition]


def is_game(path: Path) -> bool:
    if not path.is_file():
        return False
    with unreadable(path), path.open("rb") as file:
        start = file.read(4096).lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n")
    return start[:1] in (b"{", b"[") or path.suffix.lower() == ".json"


def read_game(path: Path) -> GameFile:
    fields = _fields(path)
    for key in fields.keys() - {"cost", "tree"}:
        raise InputError(f"{path}: {key[:60]!r} is no known key; a game has `cost` and `tree`")
    if not isinstance(fields.get("cost"), dict):
        raise InputError(f'{path}: cost: write an object such as {{"A": 7, "B": 8, "A,B": 13}}')
    if not isinstance(fields.get("tree"), list | None):
        raise InputError(f'{path}: tree: write nested lists such as [["A", "B"], "C"]')
    costs: dict[frozenset[str], float] = {}
    for key, value in fields["cost"].items():
        names = [name.strip() for name in key.split(",")]
        if not key.strip() and value == 0:
            continue
        if cause := _fault(names, value, costs):
            raise InputError(f"{path}: cost: {key[:60]!r} {cause}")
        costs[frozenset(names)] = value
    return GameFile(path, costs, fields.get("tree"))


def _fault(names: list[str], value: object, costs: dict[frozenset[str], float]) -> str | None:
    if not all(name and name.isprintable() for name in names) or len(set(names)) < len(names):
        return "must name each of its players once, with commas between them"
    if frozenset(names) in costs:
        return "is listed twice"
    if not (isinstance(value, float) and math.fabs(value) <= MAX_COST):
        return "needs a number of at most 10¹⁵"
    return None


def _fields(path: Path) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for key, value in pairs:
            if key in fields:
                raise InputError(f"{path}: {key[:60]!r} is listed twice")
            fields[key] = value
        return fields

    with unreadable(path), path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a game has at most {MAX_BYTES:,} bytes")
    try:
        text = unicodedata.normalize("NFC", raw.decode(json.detect_encoding(raw)))
        fields = json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8; save the file with that encoding") from None
    except RecursionError:
        raise InputError(f"{path}: its lists are nested too deeply") from None
    if not isinstance(fields, dict):
        raise InputError(f"{path}: a game is a JSON object with `cost`")
    return fields
