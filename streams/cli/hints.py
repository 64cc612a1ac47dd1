"""The options that say what a file leaves open, for every command that reads meter files."""

import codecs
import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from streams.errors import InputError
from streams.inputs.hints import FileHints

NO_HINTS = FileHints()


def _one_of(*choices: str) -> Callable[[str], str]:
    def chosen(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"write one of: {' '.join(choices)}")
        return text.lower()

    return chosen


def _zone(name: str) -> str:
    from streams.inputs.formats.tabular.profile import known_zone

    return known_zone(name)


def _encoding(name: str) -> str:
    try:
        "".encode(name)
        b"a,b\n".decode(name, errors="replace")
    except (LookupError, UnicodeError):
        raise ValueError("not an encoding; write one such as cp1250") from None
    return codecs.lookup(name).name


def _minutes(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text[:9]) <= 1440):
        raise ValueError("write a number of minutes from 1 to 1440")
    return int(text)


_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "meter": (str, "The meter's id, for a file that names none."),
    "channel": (
        _one_of("import", "export", "load", "generation", "net"),
        "import, export, load, generation or net.",
    ),
    "unit": (_one_of("wh", "kwh", "mwh", "w", "kw", "mw"), "kWh, Wh, MWh, kW, W or MW."),
    "timezone": (_zone, "The clock of times without an offset."),
    "stamps": (_one_of("start", "end"), "Whether a lone time is the start or the end."),
    "interval": (_minutes, "The minutes that a row lasts."),
    "date_order": (_one_of("dmy", "mdy"), "dmy or mdy."),
    "decimal": (_one_of(".", ","), "The decimal mark."),
    "encoding": (_encoding, "Of text that is neither Unicode nor cp1252."),
    "profile": (Path, "A TOML file that describes an operator's table."),
}


def with_hints(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the command's parameter `hints` into the options."""

    @wraps(command)
    def with_options(**arguments: Any) -> None:
        given = [_parsed(name, text) for name in _OPTIONS for text in arguments.pop(name) or []]
        command(**arguments, hints=FileHints(tuple(given)))

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "hints"]
    added = {
        name: Annotated[list[str] | None, Option(help=text, metavar="[FILE=]VALUE")]
        for name, (_, text) in _OPTIONS.items()
    }
    keyword = inspect.Parameter.KEYWORD_ONLY
    options = [inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in added.items()]
    with_options.__dict__["__signature__"] = inspect.Signature([*own, *options])
    with_options.__annotations__ = {p.name: p.annotation for p in [*own, *options]}
    return with_options


def _parsed(name: str, text: str) -> tuple[str, str | None, Any]:
    pattern, _, value = text.rpartition("=")
    try:
        return name, pattern or None, _OPTIONS[name][0](value)
    except ValueError as error:
        raise InputError(f"--{name.replace('_', '-')} is {value!r}: {error}") from None
