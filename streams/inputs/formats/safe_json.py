"""Read a JSON file within a fixed limit, as values that know their place in it."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from streams.errors import InputError
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import ascii_head, encoding_of

MAX_BYTES = 50 * 10**6  # it is held whole, at many times that size
_T = TypeVar("_T")


def json_head(source: Source) -> bytes:
    """Return a file's beginning, to recognise its format by, or b"" if it is not JSON."""
    head = ascii_head(source)
    return head if head.startswith((b"{", b"[")) else b""


@dataclass(frozen=True, slots=True)
class Node:
    source: Source
    path: str
    value: object  # numbers are kept as their text

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.source}: {self.path.lstrip('.') or 'the top level'}: {cause}")

    def __getitem__(self, key: str) -> "Node":
        """Return the value under a key of this object. An absent key counts as null."""
        return Node(self.source, f"{self.path}.{key}", self.members().get(key))

    def members(self) -> dict[str, object]:
        if not isinstance(self.value, dict):
            raise self.fault("it is missing" if self.value is None else "it is not an object")
        return self.value

    def each(self) -> Iterator["Node"]:
        """Yield the items of a list, nothing for null, and any other value as its only item."""
        if isinstance(self.value, list):
            for place, item in enumerate(self.value):
                yield Node(self.source, f"{self.path}[{place}]", item)
        elif self.value is not None:
            yield self

    @property
    def text(self) -> str:
        """The value as stripped text, which is empty for null."""
        if not isinstance(self.value, str | None):
            raise self.fault("it is neither a text nor a number")
        return (self.value or "").strip()

    def parsed(self, parse: Callable[[str], _T]) -> _T:
        """Parse the value's text. A `ValueError` from `parse` refuses the file at this path."""
        try:
            return parse(self.text)
        except ValueError as error:
            raise self.fault("it is missing" if self.value is None else str(error)) from None


def read_json(source: Source) -> Node:
    content = source.head(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"{source}:1: a JSON file has at most {MAX_BYTES // 10**6} MB; split it")
    text = content.decode(encoding_of(source, None), "replace")
    try:
        value = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        cause = f"the JSON is damaged or cut short: {error.msg}"
        raise InputError(f"{source}:{error.lineno}: {cause}") from None
    except RecursionError:
        raise InputError(f"{source}:1: the JSON is nested too deeply") from None
    return Node(source, "", value)
