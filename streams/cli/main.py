"""The `wattpool` command. Each subcommand imports what it needs, so that help is instant."""

import io
import sys
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from streams.cli.books import (
    accounts,
    audit,
    console,
    inspect,
    invoices,
    mail,
    operator,
    run,
    serve,
    status,
)
from streams.cli.live import communities, kafka, processes
from streams.cli.studies import compare, form, optimum, plan, reproduce, share, simulate
from streams.errors import CheckFailedError, InputError, escaped, flag_of, with_flags
from streams.system.tuning import tune_for_bulk, tune_python

_COMPILES_AHEAD = ("worker",)  # it compiles everything before it joins the group
_WORKS_IN_BULK = ("run", "configure", "withdraw", "verify")  # and then ends
_TASKS: dict[str, list[Callable[..., None]]] = {
    "Start a community": [
        console.console,
        run.demo,
        inspect.inspect,
        inspect.init,
        operator.coefficients,
    ],
    "Keep its books": [
        *(run.run, run.configure, run.withdraw),
        *(invoices.invoice, accounts.year_end, audit.backup, accounts.recover, accounts.erase),
    ],
    "Move money, and account for it": [
        *(invoices.payments, accounts.reconcile, accounts.assign),
        *(accounts.record, accounts.charge, accounts.accounts),
    ],
    "Write to the members": [mail.send, mail.remind],
    "Read and check the books": [
        *(status.status, serve.serve, serve.links, serve.statements, run.export),
        *(audit.explain, audit.verify, operator.check),
    ],
    "Run it live on Kafka": [
        *(kafka.topics, processes.worker, processes.sink, processes.bridge, processes.plant),
        *(kafka.replay, kafka.tail, kafka.resume, kafka.rebuild),
        *(communities.unschedule, communities.extract, communities.remove),
    ],
    "Study a community": [
        *(form.form, share.share, compare.compare, optimum.optimum),
        *(simulate.simulate, reproduce.reproduce),
    ],
}


class _GroupedByTask(TyperGroup):
    """Lists the commands under their tasks, each with the whole first line of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for task, commands in _TASKS.items():
            own = [command.__name__.replace("_", "-") for command in commands]
            if task == "Study a community":
                own.append("plan")
            lines = [(name, (self.commands[name].help or "").partition("\n")[0]) for name in own]
            with formatter.section(task):
                formatter.write_dl([(f"{name:12}", line) for name, line in lines])


app = typer.Typer(
    cls=_GroupedByTask,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in _TASKS.values():
    for command in commands:
        takes_minus = command in (accounts.record, accounts.charge)  # before an amount
        app.command(context_settings={"ignore_unknown_options": takes_minus})(command)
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
    if context.invoked_subcommand in _WORKS_IN_BULK:
        tune_for_bulk()
    if context.invoked_subcommand not in _COMPILES_AHEAD and "--help" not in sys.argv:
        from streams.system.compiling import install_compile_budget

        install_compile_budget()


@cache
def _command() -> Callable[..., object]:
    """The command, built once. Typer would build it again for each call."""
    return typer.main.get_command(app)


def main() -> None:
    tune_python()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        _command()(prog_name="wattpool")
    except InputError as error:
        if error.field and str(error) != error.cause:  # the field leads the message
            _fail(f"{flag_of(error.field)}: {error.cause}", 2)
        _fail(error, 2)
    except CheckFailedError as error:
        _fail(error, 1)
    except Exception as error:
        from settlement.model.codec import NewerFormatError

        if isinstance(error, NewerFormatError | OSError):
            _fail(error, 2)
        raise


def _fail(error: Exception | str, status: int) -> NoReturn:
    lines = map(escaped, with_flags(str(error)).split("\n"))
    typer.echo("error: " + "\n".join(lines), err=True)
    sys.exit(status)
