"""Standard output, whose reader may go away."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, TextIO

import typer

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


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {escaped(warning)}", err=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def discard(stream: IO[str]) -> None:
    """Otherwise Python flushes it again on exit, fails again, and says so."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)
