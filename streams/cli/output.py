"""Standard output, whose reader may go away."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, TextIO

import typer

from settlement.errors import OPTION
from streams.errors import InputError, escaped


@contextmanager
def standard_output() -> Iterator[TextIO]:
    """A reader that has seen enough, such as `head`, ends the block quietly."""
    try:
        yield sys.stdout
        sys.stdout.flush()
    except OSError as error:
        discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"standard output: cannot write there: {error.strerror}") from None


def with_flags(text: str) -> str:
    """Spell the options that a message names as the command line's flags."""
    return OPTION.sub(lambda named: _flag(named[1]), text)


def as_typed(error: InputError) -> InputError:
    """The error, with the field that leads its message spelt as a flag."""
    if error.field and str(error) != error.cause:
        return InputError(f"{_flag(error.field)}: {error.cause}")
    return error


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {escaped(with_flags(warning))}", err=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def discard(stream: IO[str]) -> None:
    """Otherwise Python flushes it again on exit, fails again, and says so."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)
