"""The commands that deal with the grid operator: `check` and `coefficients`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import ConfigFile, PriceFiles
from streams.cli.output import (
    counted,
    figures_table,
    plain_console,
    print_csv,
    print_notes,
    print_text,
)
from streams.errors import CheckFailedError, InputError
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from streams.services.audit import MeterDay

_MOST_LISTED = 20
_COLUMNS = [
    *("day", "meter", "member", "side", "operator_kwh", "key_kwh", "difference_kwh"),
    *("difference", "missing_hours"),
]


@with_hints
def check(
    source: Annotated[Path, Argument(help="A ledger's folder, or a configuration.")],
    files: Annotated[list[Path] | None, Argument(help="Readings, with a configuration.")] = None,
    period: Annotated[str | None, Option(help="Only this month, such as 2026-03.")] = None,
    tolerance: Annotated[
        float, Option(min=0, help="The kWh by which a meter's day may differ.")
    ] = 0.05,
    as_csv: Annotated[bool, Option("--csv", help="Print every difference as CSV.")] = False,
    prices: PriceFiles = None,
    hints: FileHints = NO_HINTS,
) -> None:
    """Show where the operator's allocation differs from the agreed key.

    It exits with 1 if they differ.
    """
    from streams.documents.calendar import checked_period
    from streams.services.audit import allocation

    month = None if period is None else checked_period(period)
    days, currency, notes = allocation(source, files or [], prices or [], hints, month)
    print_notes(notes)
    if not days:
        when = f" in {month}" if month else ""
        raise InputError(
            f'{source}: no energy was shared{when} with sharing.allocation = "operator"'
        )
    off = [day for day in days if abs(day.difference_wh) > 1000 * tolerance]
    if as_csv:
        print_csv(_COLUMNS, (_row(day, currency) for day in off))
    else:
        _print(days, off, currency)
    if off:
        raise CheckFailedError(
            f"the operator differs from the key by more than {tolerance:g} kWh for "
            f"{counted(len({day.meter for day in off}), 'meter')}, "
            f"on {counted(len({day.day for day in off}), 'day')}"
        )


def coefficients(
    config: ConfigFile,
    cau: Annotated[str, Option(help="The code of the self-consumption, which names the file.")],
    year: Annotated[int, Option(min=2000, max=2199, help="The year in which the shares hold.")],
    prices: Annotated[list[Path] | None, Option(help="A file of the shares' series.")] = None,
    out: Annotated[Path, Option(help="The folder to write to.")] = Path(),
) -> None:
    """Write the meters' shares as the file that a Spanish distributor takes."""
    from streams.studies.coefficients import coefficient_file
    from streams.system.files import make_folder, replace_file

    if not (cau.isascii() and cau.isalnum() and len(cau) <= 40):
        raise InputError(f"--cau is {cau!r}: a CAU has letters and digits only")
    text = coefficient_file(config, prices or [], year)
    make_folder(out)
    replace_file(path := out / f"{cau}_{year}.txt", text)
    print_text(f"Wrote {counted(text.count(chr(10)), 'row')} to {path}.\n")


def _row(day: "MeterDay", currency: str) -> dict[str, object]:
    from settlement.model.currency import in_currency, unit_micros
    from settlement.numerics.rounding import to_unit

    energy = {"operator": day.operator_wh, "key": day.key_wh, "difference": day.difference_wh}
    money = in_currency(to_unit(day.micros, unit_micros(currency)), currency)
    in_kwh = {f"{name}_kwh": f"{wh / 1000:.3f}" for name, wh in energy.items()}
    return day._asdict() | in_kwh | {"difference": money}


def _print(days: list["MeterDay"], off: list["MeterDay"], currency: str) -> None:
    console = plain_console()
    for side in ("received", "supplied"):
        own = [day for day in days if day.side == side]
        stated, due = sum(d.operator_wh for d in own), sum(d.key_wh for d in own)
        console.print(
            f"{side.title()}: {stated / 1000:,.3f} kWh by the operator, "
            f"{due / 1000:,.3f} by the key."
        )
    if not off:
        console.print("The two agree for every meter and day.")
        return
    figures = ("operator kWh", "key kWh", "difference", f"owes more {currency}", "hours missing")
    table = figures_table(_COLUMNS[:4], figures)
    for day in sorted(off, key=lambda day: -abs(day.difference_wh))[:_MOST_LISTED]:
        row = _row(day, currency)
        table.add_row(*(str(row[name]) for name in _COLUMNS))
    console.print(table)
    if len(off) > _MOST_LISTED:
        console.print(f"These are the largest of {len(off):,}; --csv lists all.")
