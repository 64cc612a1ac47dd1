"""The options that say what a file leaves open, for every command that reads meter files."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Option

from streams.inputs.hints import OPTIONS, FileHints, parsed_hint

NO_HINTS = FileHints()


def with_hints(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the command's parameter `hints` into the options."""

    @wraps(command)
    def with_options(**arguments: Any) -> None:
        given = [parsed_hint(name, text) for name in OPTIONS for text in arguments.pop(name) or []]
        command(**arguments, hints=FileHints(tuple(given)))

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "hints"]
    added = {
        name: Annotated[list[str] | None, Option(help=text, metavar="[FILE=]VALUE")]
        for name, (_, text) in OPTIONS.items()
    }
    keyword = inspect.Parameter.KEYWORD_ONLY
    options = [inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in added.items()]
    with_options.__dict__["__signature__"] = inspect.Signature([*own, *options])
    with_options.__annotations__ = {p.name: p.annotation for p in [*own, *options]}
    return with_options
