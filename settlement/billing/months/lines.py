"""Turn charges into statement lines: round them, add VAT, and net them against issued lines."""

from collections import Counter
from collections.abc import Iterable, Iterator
from fractions import Fraction
from operator import attrgetter
from typing import Any, get_args

from settlement.billing.months.charges import CREDITS, NOISE_MICROS, Charges, Exact, Heading, Sum
from settlement.model.records import LineKind, Side, StatementLine
from settlement.numerics.rounding import as_written, in_units, to_unit

_FIGURES = ("wh", "base_micros", "micros")
_HEADING = attrgetter(*(n for n in StatementLine.model_fields if n not in (*_FIGURES, "period")))
_ORDER = {kind: place for place, kind in enumerate(get_args(LineKind))}

Rounded = list[tuple[StatementLine, bool]]  # each with whether the community collects it


def rounded_lines(charges: Charges, period: str, unit: int) -> dict[str, Rounded]:
    """Round charges to lines, by member. A line with a price is its kWh times that price.

    Transfers without one are rounded together, so that rounding neither makes nor loses money.
    """
    rows = [
        (member, heading, total, _exactly_priced(heading, total))
        for member, totals in sorted(charges.of.items())
        for heading, total in sorted(totals.items(), key=lambda entry: repr(entry[0]))
    ]
    together = {
        number: total.micros
        for number, (_, heading, total, priced) in enumerate(rows)
        if heading.kind in ("received", "supplied", "deviation") and priced is None and total.micros
    }
    units = dict(zip(together, in_units(list(together.values()), unit).tolist(), strict=True))
    lines: dict[str, Rounded] = {member: [] for member in charges.of}
    for number, (member, heading, total, priced) in enumerate(rows):
        micros = to_unit(total.micros if priced is None else priced, unit)
        fields: dict[str, Any] = heading._asdict() | {
            "wh": None if total.wh is None else round(total.wh),
            "price_micros": None if priced is None else heading.price_micros,
            "micros": units[number] * unit if number in units else micros,
        }
        if heading.kind == "earned":
            fields |= {"micros": 0, "base_micros": micros}
        if micros or fields["micros"] or fields["wh"]:
            lines[member].append((StatementLine(period=period, **fields), heading.collected))
    return lines


def _exactly_priced(heading: Heading, total: Sum) -> Fraction | None:
    """Return kWh times price, or None if the hours came to another sum, as with losses."""
    if heading.price_micros is None or total.wh is None:
        return None
    nanos = round(total.wh) * heading.price_micros * (-1 if heading.kind in CREDITS else 1)
    fits = -1000 * NOISE_MICROS <= nanos - 1000 * total.micros <= 1000 * NOISE_MICROS
    return Fraction(nanos, 1000) if fits else None


def vat_lines(lines: Iterable[StatementLine], period: str, unit: int) -> Iterator[StatementLine]:
    """Yield VAT on each rate's total, as invoices do: sales alone, and purchases with fees."""
    bases = Counter[tuple[Side, float]]()
    for line in lines:
        bases[line.side, line.vat_rate] += line.micros
    for (side, rate), base in sorted(bases.items()):
        if rate and base:
            fees = bases["fees", rate] * (side == "purchases")
            tax = to_unit((base + fees) * as_written(rate), unit)
            tax -= to_unit(fees * as_written(rate), unit)
            yield StatementLine(
                period=period, kind="vat", side=side, vat_rate=rate, base_micros=base, micros=tax
            )


def split_off_cost(tax: StatementLine, sales: dict[bool, Exact], unit: int) -> list[StatementLine]:
    """Mark the VAT on sales that is a cost. `sales` has their sums, by whether it is."""
    if tax.side != "sales" or not sales.get(True):
        return [tax]
    if not sales.get(False):
        return [tax.model_copy(update={"vat_is_cost": True})]
    base = to_unit(sales[True], unit)
    figures = {"base_micros": base, "micros": to_unit(base * as_written(tax.vat_rate), unit)}
    cost = tax.model_copy(update=figures)
    return [cost.model_copy(update={"vat_is_cost": True}), *combined([tax], [cost])]


def heading_of(line: StatementLine) -> tuple[Any, ...]:
    """Return the fields that identify a line: all but its month and its figures."""
    return tuple(_HEADING(line))


def priced_micros(line: StatementLine, unit: int) -> int:
    if line.price_micros is None or line.wh is None:
        return line.micros
    return to_unit(
        Fraction(line.wh * line.price_micros, -1000 if line.kind in CREDITS else 1000), unit
    )


def combined(
    added: Iterable[StatementLine], removed: Iterable[StatementLine] = ()
) -> list[StatementLine]:
    """Net lines that differ only in their figures, and drop those that come to zero."""
    sums: dict[tuple[Any, ...], StatementLine] = {}
    for line in (*added, *(_with_figures(one, (-1, one)) for one in removed)):
        key = line.period, *heading_of(line)
        sums[key] = _with_figures(sums[key], (1, sums[key]), (1, line)) if key in sums else line
    nonzero = (line for line in sums.values() if line.wh or line.base_micros or line.micros)
    return sorted(nonzero, key=_sort_key)


def _with_figures(line: StatementLine, *parts: tuple[int, StatementLine]) -> StatementLine:
    """Return a line with the sums of some lines' figures, each with its sign, as its own."""
    figures = {}
    for name in _FIGURES:
        given = [sign * value for sign, part in parts if (value := getattr(part, name)) is not None]
        figures[name] = sum(given) if given else None
    return line.model_copy(update=figures)


def total_of(lines: Iterable[StatementLine], *kinds: LineKind) -> int:
    """Sum the lines' micros, for the given kinds or, if none is given, for all."""
    return sum(line.micros for line in lines if not kinds or line.kind in kinds)


def _sort_key(line: StatementLine) -> tuple[object, ...]:
    names = (line.asset or "", _ORDER[line.kind], line.meter or "", line.name or "", line.side)
    rates = (line.vat_rate, line.reverse_charge, line.price_micros is None, line.price_micros)
    return line.period, line.kind == "vat", *names, *rates, line.vat_is_cost
