"""Divide a month's outside incomes by the agreed parts, in the currency's smallest unit.

A threshold holds for the calendar year. Each month is divided by the part of the export that was
shared in the year so far, and its true-up brings the earlier months to that same part.
"""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from settlement.billing.hours.items import METER_ITEMS
from settlement.billing.months.charges import Charge, Charges, TermsTotals
from settlement.model.sections.members import Member
from settlement.model.sections.schemes import Parts
from settlement.model.terms import Terms
from settlement.numerics.rounding import apportion, as_written, to_unit

TRUE_UP = "true-up"  # the name of its line

_Members = dict[str, tuple[Terms, Member]]


class IncomeMonth(NamedTuple):
    parts: list[TermsTotals]
    trues_up: bool  # false for a month of format 2, whose threshold is tested on itself


def has_threshold(terms: Terms) -> bool:
    return any(income.excess_above is not None for income in terms.config.sharing.incomes)


def add_incomes(charges: Charges, year: list[IncomeMonth], unit: int) -> None:
    """Add what the last month of `year` earned, and each member's parts of that."""
    parts, members = year[-1].parts, _members(year[-1].parts)
    for part in parts:
        for number, income in enumerate(part.terms.config.sharing.incomes):
            for member, meter, items, by_income in _earnings(part):
                if earned := by_income[number]:
                    charge = Charge("earned", earned, items["out_wh"], None, income.name, meter)
                    charges.add(part.terms, member, charge)
    shared = _shared_part(year) if year[-1].trues_up else None
    for name, member_id, units in _payouts(parts, shared, unit):
        charges.add(*members[member_id], Charge("income", -units * unit, name=name))


def true_ups(year: list[IncomeMonth], unit: int) -> Iterator[tuple[Terms, Member, int]]:
    """Yield what each member owes for the earlier months of `year`, in the light of its last."""
    if not (year[-1].trues_up and _counted(year[-1])):
        return
    earlier = [month for month in year[:-1] if _counted(month)]
    trued = max((n + 1 for n, month in enumerate(earlier) if month.trues_up), default=0)
    before, now, owed = _shared_part(earlier[:trued]), _shared_part(year), Counter[str]()
    for number, month in enumerate(earlier):
        for sign, shared in ((1, before if number < trued else None), (-1, now)):
            for _, member, units in _payouts(month.parts, shared, unit):
                owed[member] += sign * units * unit
    members = _members([part for month in year for part in month.parts])
    yield from ((*members[member], micros) for member, micros in sorted(owed.items()) if micros)


def _members(parts: list[TermsTotals]) -> _Members:
    return {member.id: (part.terms, member) for part in parts for member in part.terms.members}


def _counted(month: IncomeMonth) -> list[TermsTotals]:
    return [part for part in month.parts if has_threshold(part.terms)]


def _shared_part(months: list[IncomeMonth]) -> Fraction:
    """Return the part of the export that was shared, in the hours that had a threshold."""
    parts = [part for month in months for part in _counted(month)]
    shared, exported = (sum(_total(p, name) for p in parts) for name in ("in_wh", "export_wh"))
    return Fraction(shared, max(exported, 1))


def _total(part: TermsTotals, item: str) -> int:
    assert part.items is not None
    return int(part.items.meters[METER_ITEMS.index(item)].sum())


def _earnings(part: TermsTotals) -> Iterator[tuple[Member, str, dict[str, int], list[int]]]:
    """Yield each meter's holder, id and items, and what it earned of each income."""
    assert part.items is not None
    for (meter, place), row in zip(part.terms.meters, part.items.meters.T.tolist(), strict=True):
        items = dict(zip(METER_ITEMS, row, strict=False))
        yield part.terms.members[place], meter.id, items, row[len(METER_ITEMS) :]


def _payouts(
    parts: list[TermsTotals], shared: Fraction | None, unit: int
) -> Iterator[tuple[str, str, int]]:
    """Yield a month's payouts as the part's name, the member and its units.

    Thresholds are tested on `shared`, or if that is None on the month itself.
    """
    incomes = (income for part in parts for income in part.terms.config.sharing.incomes)
    for retained, agreed in dict.fromkeys((one.kept, one.parts) for one in incomes if one.parts):
        for name, shares in _divided(parts, retained, agreed, shared, unit).items():
            yield from ((name, member, units) for member, units in shares.items())


def _divided(
    parts: list[TermsTotals], retained: float, agreed: Parts, shared: Fraction | None, unit: int
) -> dict[str, dict[str, int]]:
    """Divide together all incomes that have this retained part and these agreed parts."""
    by_threshold, by_producer = Counter[float | None](), Counter[str]()
    received, export_wh = Counter[str](), 0
    for part in parts:
        incomes = part.terms.config.sharing.incomes
        alike = [n for n, one in enumerate(incomes) if (one.kept, one.parts) == (retained, agreed)]
        for member, _, items, by_income in _earnings(part) if alike else ():
            received[member.id] += items["in_wh"]
            export_wh += items["export_wh"]
            for number in alike:
                by_threshold[incomes[number].excess_above] += by_income[number]
                by_producer[member.id] += by_income[number]
    if shared is None:
        shared = Fraction(received.total(), max(export_wh, 1))
    excess = sum(
        micros * max(shared - as_written(above), Fraction(0))
        for above, micros in by_threshold.items()
        if above is not None
    )
    excess_units = to_unit(excess, unit) // unit
    base = to_unit(by_producer.total(), unit) // unit - excess_units
    rest = base - to_unit(base * as_written(retained), 1)
    to_producers = to_unit(rest * as_written(agreed.producers), 1)
    members = _members(parts)
    households = {name: wh for name, wh in received.items() if not members[name][1].business}
    return {
        "producers": _by_weight(to_producers, by_producer),
        "consumers": _by_weight(rest - to_producers, received),
        "excess": _by_weight(excess_units, households),
    }


def _by_weight(units: int, weights: dict[str, int]) -> dict[str, int]:
    """Divide units by weight. If no member has a weight, the community keeps them."""
    claims = {name: weight for name, weight in sorted(weights.items()) if weight}
    if not (total := sum(claims.values())):
        return {}
    exact = np.array(list(claims.values())) / total * units
    return dict(zip(claims, apportion(exact, units).tolist(), strict=True))
