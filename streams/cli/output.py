"""How the commands print. A reader may go away, and help must not wait for rich to load."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any, TextIO

import typer

from settlement.model.currency import in_currency
from streams.errors import InputError, escaped, with_flags

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

_MOST_NOTES = 10
_NEVER_CROPPED = 1000  # columns; rich would shorten ids and amounts to fit a narrow terminal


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


def print_csv(columns: list[str], rows: Iterable[dict[str, Any]]) -> None:
    from streams.services.exports import write_csv

    with standard_output() as output:
        write_csv(columns, rows, output)


def json_line(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) + "\n"


def plain_console(*, stderr: bool = False) -> "Console":
    """Users' text is printed as it is, never read as markup."""
    from rich.console import Console

    class PlainConsole(Console):
        def on_broken_pipe(self) -> None:
            """The work is done whether or not anyone reads about it; rich would exit with 1."""
            discard(self.file)

    return PlainConsole(
        stderr=stderr,
        markup=False,
        highlight=False,
        emoji=False,
        soft_wrap=True,
        width=_NEVER_CROPPED,
    )


def figures_table(labels: Iterable[str], figures: Iterable[str]) -> "Table":
    """A table with columns of text, and then columns of figures that are aligned right."""
    from rich import box
    from rich.table import Column, Table

    columns = (Column(heading, justify="right") for heading in figures)
    return Table(*labels, *columns, box=box.SIMPLE_HEAD)


def print_notes(notes: list[str]) -> None:
    console = plain_console(stderr=True)
    for note in notes[:_MOST_NOTES]:
        console.print(f"note: {escaped(with_flags(note))}")
    if len(notes) > _MOST_NOTES:
        console.print(f"`wattpool inspect` shows {counted(len(notes) - _MOST_NOTES, 'more note')}.")


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        typer.echo(f"warning: {escaped(with_flags(warning))}", err=True)


@contextmanager
def progress(first: str = "Starting", length: int = 0) -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar on a terminal, and give the function by which a use case moves it."""
    from streams.system.progress import progress_bar

    with progress_bar() as bar:
        task = bar.add_task(first, total=length or None)
        yield lambda step, done, total: bar.update(
            task, description=step, completed=done, total=total or None
        )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def money(micros: int, currency: str) -> str:
    return f"{in_currency(micros, currency):,}"


def discard(stream: IO[str]) -> None:
    """Point a broken stream at nothing, or Python would flush it on exit and fail again."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)
