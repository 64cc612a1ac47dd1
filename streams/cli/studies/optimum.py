"""`wattpool optimum`: the least that a community could have paid, with perfect foresight."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from settlement.model.currency import decimals
from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import AsJson, ConfigFile, PriceFiles, ReadingFiles
from streams.cli.output import json_line, print_notes, print_text, warn
from streams.errors import InputError, check_choice
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from settlement.planning.optimum import Homes
    from settlement.planning.study import Study

MAX_PROGRAMMES, MAX_VARIABLES = 20_000, 5_000_000


@with_hints
def optimum(
    config: ConfigFile,
    files: ReadingFiles,
    max_size: Annotated[
        int | None, Option(min=2, help="Also form long-term coalitions of up to this size.")
    ] = None,
    vary: Annotated[
        list[str] | None, Option(help="Try values, as in battery_kwh=4.5,13.2; may be repeated.")
    ] = None,
    report: Annotated[
        Path | None, Option(help="Add the optimum to this run of the same readings.")
    ] = None,
    prices: PriceFiles = None,
    as_json: AsJson = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Work out the least possible cost of the readings, with perfect foresight."""
    from streams.documents.page import add_to_report, billed_over
    from streams.inputs.delivery import open_delivery
    from streams.studies.homes import read_homes

    changes = [change for text in vary or [] for change in _changes(text)]
    with open_delivery(config, files, [], prices or [], hints) as delivery:
        if max_size and delivery.config.sharing.by_meter:
            raise InputError('--max-size: needs sharing.allocation = "coalitions"')
        _check_count(len(delivery.config.members), max_size, 1 + len(changes))
        past = read_homes(delivery)
    print_notes(delivery.notes)
    warn(past.warnings)
    billed = billed_over(report, delivery.config, past.taken.intervals) if report else 0
    cases = [past.homes, *(past.varied(*change) for change in changes)]
    if "battery_kwh" in dict(changes) and not any(past.homes.batteries):
        raise InputError(f"--vary battery_kwh: no member of {config} has a simulated battery")
    base, *others = _studies(cases, max_size)
    if report:
        add_to_report(report, delivery.config.id, billed, base.grand_total, base.is_bound)
    variations = list(zip(changes, others, strict=True))
    currency = delivery.config.currency
    print_text((_json if as_json else _text)(base, variations, currency))


Variations = list[tuple[tuple[str, float], "Study"]]


def _changes(text: str) -> list[tuple[str, float]]:
    from settlement.planning.study import VARIABLE

    name, _, listed = text.partition("=")
    check_choice("vary", name, VARIABLE)
    try:
        values = [float(value) for value in listed.split(",")]
    except ValueError:
        values = [math.nan]
    lowest = -1e6 if name.endswith("price") else 0
    if not all(lowest <= value <= 1e6 for value in values):
        raise InputError(f"--vary: write {name}= and numbers from {lowest:,.0f} to 1,000,000")
    return [(name, value) for value in values]


def _check_count(members: int, max_size: int | None, cases: int) -> None:
    from settlement.formation.problem import group_count

    groups = group_count(members, min(max_size or 1, members), MAX_PROGRAMMES)
    if cases * (groups + members + 1) > MAX_PROGRAMMES:
        raise InputError(
            f"that takes more than {MAX_PROGRAMMES:,} programmes; lower --max-size, or vary less"
        )


def _studies(cases: list["Homes"], max_size: int | None) -> list["Study"]:
    from settlement.numerics.programme import UnsolvableError
    from settlement.planning.optimum import variable_count
    from settlement.planning.study import study
    from streams.studies.parallel import in_parallel

    largest = max(map(variable_count, cases))
    if largest > MAX_VARIABLES:
        raise InputError(
            f"the programme would have {largest:,} variables, and the limit is {MAX_VARIABLES:,}; "
            "give it a shorter span of readings"
        )
    try:
        return [study(homes, max_size, in_parallel) for homes in cases]
    except UnsolvableError as error:  # idle batteries are a solution, and every flow is bounded
        raise InputError(f"the solver gave up ({error}); check prices and batteries") from None


def _json(base: "Study", variations: Variations, currency: str) -> str:
    varied = [{"name": name, "value": value} | asdict(s) for (name, value), s in variations]
    return json_line({"currency": currency} | asdict(base) | {"variations": varied})


def _text(base: "Study", variations: Variations, currency: str) -> str:
    from streams.documents.closed_loop import BOUND

    def row(label: str, study: "Study") -> str:
        totals = [study.alone_total, study.grand_total, study.alone_total - study.grand_total]
        figures = [*totals, *(structure.saving for structure in study.structures.values())]
        return f"{label:<24}" + "".join(f"{x:z14,.{decimals(currency)}f}" for x in figures)

    headings = "".join(f"{name:>14}" for name in ("alone", "together", "saving", *base.structures))
    lines = [f"{f'Least cost, {currency}':<24}{headings}", row("as configured", base)]
    lines += [row(f"{name} = {value:g}", study) for (name, value), study in variations]
    if base.is_bound or any(study.is_bound for _, study in variations):
        lines.append(BOUND)
    if base.structures:
        lines.append(f"\n{'Worst price of anarchy':<24}{'by saving':>14}{'by cost':>14}")
        for rule, worst in base.worst_case.items():
            ratios = (worst.by_saving, worst.by_cost) if worst else (None, None)
            absent = "none" if worst else "unknown"
            cells = (absent if ratio is None else f"{ratio:.4f}" for ratio in ratios)
            lines.append(f"{rule:<24}" + "".join(f"{cell:>14}" for cell in cells))
        lines.append("\nThe first table's last four columns are the savings of these coalitions:")
    for name, structure in base.structures.items():
        title = name if name == "optimal" else f"stable, {name}"
        lines.append(f"{title:<24}" + "  ".join(map("+".join, structure.coalitions)))
    return "\n".join(lines) + "\n"
