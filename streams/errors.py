"""Faults that are the user's to mend. They end in a message, never in a traceback."""

import sys
from typing import TYPE_CHECKING

from settlement.errors import InputError as InputError

if TYPE_CHECKING:
    from settlement.model.records import RejectedRecord


class CheckFailedError(Exception):
    """A check of stored results failed: exit status 1."""


def escaped(text: str) -> str:
    """Users' text with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_note(place: object, note: str) -> None:
    print(f"note: {escaped(f'{place}: {note}')}", file=sys.stderr)


def describe(record: "RejectedRecord") -> str:
    about = f" meter {record.meter!r} at {record.start}:" if record.meter else ""
    return f"{record.source}:{about} {record.reason}"
