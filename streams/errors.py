"""Faults that are the user's to mend. They end in a message, never in a traceback."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(Exception):
    """Bad input or usage: exit status 2. The message names the place and the cause."""


class CheckFailedError(Exception):
    """A check of stored results failed: exit status 1."""


def escaped(text: str) -> str:
    """Users' text with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_note(place: object, note: str) -> None:
    print(f"note: {escaped(f'{place}: {note}')}", file=sys.stderr)


def make_folder(path: Path) -> None:
    with unwritable(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; --out names a folder")
        path.mkdir(parents=True, exist_ok=True)


@contextmanager
def unreadable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None


@contextmanager
def unwritable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror or error}") from None
