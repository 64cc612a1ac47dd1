"""Divide a month's outside incomes by the agreed parts, in the currency's smallest unit."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from settlement.billing.hours.items import METER_ITEMS
from settlement.billing.months.charges import Charge, Charges, TermsTotals
from settlement.model.sections.members import Member
from settlement.model.sections.schemes import Income, Parts
from settlement.model.terms import Terms
from settlement.numerics.rounding import apportion, as_written, to_unit


@dataclass
class _Pool:
    """Incomes that are divided alike, and so together."""

    by_income: Counter[tuple[str, float | None]] = field(default_factory=Counter)
    by_producer: Counter[str] = field(default_factory=Counter)
    # By the key of each set of terms that has these incomes.
    received_wh: dict[str, dict[str, int]] = field(default_factory=dict)
    export_wh: dict[str, int] = field(default_factory=dict)


def add_incomes(charges: Charges, parts: list[TermsTotals], unit: int) -> None:
    pots: dict[tuple[float, Parts], _Pool] = defaultdict(_Pool)
    members: dict[str, tuple[Terms, Member]] = {}
    for part in parts:
        members |= {member.id: (part.terms, member) for member in part.terms.members}
        for number, income in enumerate(part.terms.config.sharing.incomes):
            pot = pots[income.kept, income.parts] if income.parts else _Pool()
            _note_earnings(charges, part, number, income, pot)
    for (retained, agreed), pot in pots.items():
        for name, shares in _divided(pot, retained, agreed, members, unit).items():
            for member, units in shares.items():
                charges.add(*members[member], Charge("income", -units * unit, name=name))


def _note_earnings(
    charges: Charges, part: TermsTotals, number: int, income: Income, pot: _Pool
) -> None:
    terms, received = part.terms, Counter[str]()
    assert part.items is not None
    for (meter, place), figures in zip(terms.meters, part.items.meters.T.tolist(), strict=True):
        member, items = terms.members[place], dict(zip(METER_ITEMS, figures, strict=False))
        earned = figures[len(METER_ITEMS) + number]
        if earned:
            charge = Charge("earned", earned, items["out_wh"], name=income.name, meter=meter.id)
            charges.add(terms, member, charge)
        pot.by_income[income.name, income.excess_above] += earned
        pot.by_producer[member.id] += earned
        received[member.id] += items["in_wh"]
    pot.received_wh[terms.key] = received
    pot.export_wh[terms.key] = int(part.items.meters[METER_ITEMS.index("export_wh")].sum())


def _divided(
    pot: _Pool, retained: float, agreed: Parts, members: dict[str, tuple[Terms, Member]], unit: int
) -> dict[str, dict[str, int]]:
    received = Counter[str]()
    for of_terms in pot.received_wh.values():
        received.update(of_terms)
    shared = Fraction(received.total(), max(sum(pot.export_wh.values()), 1))
    excess = sum(
        micros * max(shared - as_written(above), Fraction(0))
        for (_, above), micros in pot.by_income.items()
        if above is not None
    )
    excess_units = to_unit(excess, unit) // unit
    base = to_unit(pot.by_income.total(), unit) // unit - excess_units
    rest = base - to_unit(base * as_written(retained), 1)
    to_producers = to_unit(rest * as_written(agreed.producers), 1)
    households = {name: wh for name, wh in received.items() if not members[name][1].business}
    return {
        "producers": _by_weight(to_producers, pot.by_producer),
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
