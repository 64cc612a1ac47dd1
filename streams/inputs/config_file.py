"""Read a TOML configuration. A fault is reported with the file, the line, the key and the cause."""

import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from settlement.checks import checked_schedule
from settlement.model.base import ConfigError, Key
from settlement.model.config import Community
from settlement.model.faults import CONFIG_FAULTS, first_fault
from streams.errors import InputError, concerning, print_note
from streams.inputs.tables.text import LEGACY, decoded, detected_encoding, is_utf8
from streams.system.files import unreadable

MAX_CONFIG_BYTES = 8_000_000
IN_MEMORY = Path("config")  # the name that error messages give to a configuration passed as a dict
_HEADER = re.compile(r"\s*(\[\[?)([^\[\]=,]+)\]\]?\s*(#.*)?$")
_ASSIGNMENT = re.compile(r"""\s*([\w."' -]+?)\s*=""")

Config = str | PathLike[str] | Mapping[str, Any]  # a file, or the tables that it would hold
_Table = TypeVar("_Table", bound=BaseModel)
_Result = TypeVar("_Result")


def read_config(path: Path, notes: list[str] | None = None, text: str | None = None) -> Community:
    """Read a configuration. With `text`, read that as if the file held it."""

    def checked(config: Community) -> Community:
        checked_schedule(config)
        if (issuer := config.invoicing) and issuer.logo:  # a ledger remembers it from anywhere
            issuer = issuer.model_copy(update={"logo": str(path.absolute().parent / issuer.logo)})
            return config.model_copy(update={"invoicing": issuer})
        return config

    with concerning("bad_configuration", "config"):
        return read_toml(path, Community, checked, notes=notes, text=text)


def config_of(given: Config, notes: list[str] | None = None) -> Community:
    """Return the validated configuration from a TOML file or a dict."""
    if isinstance(given, str | PathLike):
        return read_config(Path(given), notes)
    if not isinstance(given, Mapping | Community):
        raise InputError(f"give a path or a dict, not {type(given).__name__}", field="config")
    try:
        config = Community.model_validate(given)
        checked_schedule(config)
    except CONFIG_FAULTS as error:
        fault = first_fault(error, Community)
        raise InputError(str(fault), field="config", code="bad_configuration") from None
    return config


def path_of(given: Config) -> Path:
    """Return the path by which error messages refer to a configuration."""
    return Path(given) if isinstance(given, str | PathLike) else IN_MEMORY


def read_toml(
    path: Path,
    model: type[_Table],
    finish: Callable[[_Table], _Result],
    *,
    quoting: bool = True,
    notes: list[str] | None = None,
    text: str | None = None,
) -> _Result:
    """Validate a TOML file against `model`, and return the result of `finish` on it.

    Any fault raises `InputError`, which without `quoting` quotes no line or value. Notes are
    appended to `notes`, or printed if it is None.
    """
    text = toml_text(path, notes) if text is None else text
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        return finish(model.model_validate(tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+)", str(error))
        number = int(line[1]) if line else text.rstrip().count("\n") + 1
        found = text.split("\n")[number - 1].strip()[:60]
        quote = f": {found!r}" if quoting else ""
        raise InputError(f"{path}:{number}: not valid TOML: {error}{quote}") from None
    except RecursionError:
        raise InputError(f"{path}: its tables or lists are nested too deeply") from None
    except CONFIG_FAULTS as error:
        fault = first_fault(error, model)
        if not quoting:
            fault = ConfigError(fault.key, fault.cause.partition(" (found ")[0])
        line_number = _line_of(fault.key, text)
        raise InputError(f"{path}{f':{line_number}' if line_number else ''}: {fault}") from None
    except ValueError as error:  # such as a number of thousands of digits
        raise InputError(f"{path}: not valid TOML: {error}") from None


def toml_text(path: Path, notes: list[str] | None) -> str:
    with unreadable(path), path.open("rb") as file:
        raw = file.read(MAX_CONFIG_BYTES + 1)
    if len(raw) > MAX_CONFIG_BYTES:
        raise InputError(f"{path}: a configuration has at most {MAX_CONFIG_BYTES:,} bytes")
    encoding = detected_encoding(raw)
    if encoding is None and not is_utf8(raw):
        note = f"it is not UTF-8, and was read as {LEGACY}; save it as UTF-8 to be sure"
        print_note(path, note) if notes is None else notes.append(f"{path}: {note}")
    try:
        text = decoded(raw) if encoding is None else raw.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"{path}: its {str(encoding).upper()} is damaged or cut short") from None
    return re.sub(r"\r\n?", "\n", text)


def _line_of(key: Key, text: str) -> int | None:
    """Return the number of the line that sets the key, or else of its nearest enclosing table."""
    around = [(len(found), -line) for line, found in _keys(text) if key[: len(found)] == found]
    return -max(around)[1] if around else None


def _keys(text: str) -> Iterator[tuple[int, Key]]:
    table: Key = ()
    entries: Counter[Key] = Counter()
    for line, content in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(content):
            *parents, name = _parts(header[2])
            table = ()
            for part in parents:
                table += (part,)
                table += (entries[table] - 1,) if table in entries else ()
            table += (name,)
            if header[1] == "[[":
                yield line, table
                entries[table] += 1
                table += (entries[table] - 1,)
            yield line, table
        elif assignment := _ASSIGNMENT.match(content[:200]):
            yield line, (*table, *_parts(assignment[1]))


def _parts(dotted: str) -> list[str]:
    return [part.strip(" \t\"'") for part in dotted.split(".")]
