"""Standard output, whose reader may go away."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, TextIO

import typer

from streams.errors import InputError, escaped, flag_of, with_flags


@contextmanager
def standard_output() -> Iterator[TextIO]:
    """Write to standard output. A reader that leaves, such as `head`, ends the block quietly."""
    try:
        yield sys.stdout
        sys.stdout.flush()
    except OSError as error:
        discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"standard output: cannot write there: {error.strerror}") from None


def print_text(text: str) -> None:
    with standard_output() as output:
        output.write(text)


def as_typed(error: InputError) -> InputError:
    """The error, with the field that leads its message spelt as a flag."""
    if error.field and str(error) != error.cause:
        return InputError(f"{flag_of(error.field)}: {error.cause}")
    return error


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {escaped(with_flags(warning))}", err=True)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar on a terminal, and give the function by which a use case moves it."""
    from streams.system.progress import progress_bar

    with progress_bar() as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda step, done, total: bar.update(
            task, description=step, completed=done, total=total or None
        )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def discard(stream: IO[str]) -> None:
    """Point a broken stream at nothing, or Python would flush it on exit and fail again."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)
