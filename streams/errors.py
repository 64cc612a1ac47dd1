"""Faults that are the user's to mend. They end in a message, never in a traceback."""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from settlement.errors import OPTION
from settlement.errors import InputError as InputError

if TYPE_CHECKING:
    from settlement.model.records import RejectedRecord


class NotFoundError(InputError):
    """The ledger has no such community, member, hour or file."""

    code = "not_found"


class LedgerError(InputError):
    """The ledger itself cannot be used."""

    code = "bad_ledger"


class AwayError(LedgerError):
    """The ledger cannot be reached just now."""

    code = "ledger_busy"


class CheckFailedError(Exception):
    """A check of stored results failed: exit status 1. The message has a line for each fault."""

    def __init__(self, faults: str) -> None:
        super().__init__(faults)


@contextmanager
def concerning(code: str, field: str) -> Iterator[None]:
    """Give an `InputError` from within the block this code and field, unless it has its own."""
    try:
        yield
    except InputError as error:
        error.about(code if error.code == InputError.code else error.code, error.field or field)
        raise


@contextmanager
def faults_at(place: object, *kinds: type[Exception]) -> Iterator[None]:
    """Turn these errors, by default `ValueError`, into an `InputError` that names the place."""
    caught = kinds or (ValueError,)
    try:
        yield
    except caught as error:
        raise InputError(f"{place}: {error}") from None


def check_choice(field: str, name: object, names: Collection[str]) -> None:
    if not isinstance(name, str) or name not in names:
        from settlement.model.faults import unknown_name  # pydantic is slow to load

        raise InputError(unknown_name(str(name), names), field=field)


def escaped(text: str) -> str:
    """Users' text with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def with_flags(text: str) -> str:
    """Spell the options that a message names as flags, for a terminal."""
    return OPTION.sub(lambda named: flag_of(named[1]), text)


def flag_of(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def print_note(place: object, note: str) -> None:
    print(f"note: {escaped(with_flags(f'{place}: {note}'))}", file=sys.stderr)


def describe(record: "RejectedRecord") -> str:
    about = f" meter {record.meter!r} at {record.start}:" if record.meter else ""
    return f"{record.source}:{about} {record.reason}"
