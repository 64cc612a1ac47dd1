"""The `wattpool` command. Each subcommand imports what it needs, so that help is instant."""

import gc
import io
import sys
from collections.abc import Callable
from functools import cache
from typing import Annotated, NoReturn

import typer

from streams.cli.books import audit, inspect, invoices, operator, serve
from streams.cli.books import run as embedded
from streams.cli.live import bridge, kafka, plant, recovery, sink
from streams.cli.output import as_typed, with_flags
from streams.cli.studies import compare, form, optimum, plan, reproduce, share, simulate
from streams.errors import CheckFailedError, InputError, escaped

_NO_ECONOMY = ("worker",)  # it compiles everything before it joins the group

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    embedded.demo,
    inspect.inspect,
    inspect.init,
    embedded.run,
    embedded.export,
    invoices.invoice,
    invoices.payments,
    serve.serve,
    serve.links,
    serve.statements,
    audit.verify,
    audit.explain,
    operator.check,
    operator.coefficients,
    form.form,
    share.share,
    compare.compare,
    optimum.optimum,
    simulate.simulate,
    reproduce.reproduce,
    kafka.topics,
    kafka.worker,
    kafka.replay,
    kafka.tail,
    recovery.resume,
    recovery.rebuild,
    sink.sink,
    bridge.bridge,
    plant.plant,
):
    app.command()(command)
app.add_typer(plan.app)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"wattpool {version('wattpool')}")
        raise typer.Exit


@app.callback()
def wattpool(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Settle energy communities: from meter readings to bills, embedded or on Kafka."""
    if context.invoked_subcommand not in _NO_ECONOMY and "--help" not in sys.argv:
        from streams.system.compiling import compile_only_what_pays

        compile_only_what_pays()


@cache
def _command() -> Callable[..., object]:
    """Typer would build it again for each call."""
    return typer.main.get_command(app)


def main() -> None:
    # A batch is thousands of short-lived rows. At the default of 700 they outlive a few
    # collections, and set off full ones through all that has been imported.
    gc.set_threshold(50_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        _command()(prog_name="wattpool")
    except InputError as error:
        _fail(as_typed(error), 2)
    except CheckFailedError as error:
        _fail(error, 1)
    except Exception as error:
        from settlement.model.codec import NewerFormatError

        if isinstance(error, NewerFormatError | OSError):
            _fail(error, 2)
        raise


def _fail(error: Exception, status: int) -> NoReturn:
    lines = map(escaped, with_flags(str(error)).split("\n"))
    typer.echo("error: " + "\n".join(lines), err=True)
    sys.exit(status)
