"""From a month's hourly totals to each member's lines, in the currency's smallest unit."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from settlement.billing.guarantee import guarantee
from settlement.model.currency import unit_micros
from settlement.model.members import Member
from settlement.model.outputs import BOOKED
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Ints
from settlement.numerics.rounding import apportion


@dataclass
class Lines:
    """One member's month, before any adjustment for earlier ones. Money is in micros."""

    totals: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys((*BOOKED, "assets_micros"), 0)
    )
    energy: int = 0
    assets: int = 0  # of the energy
    alone: int = 0
    guarantee: int = 0
    fees: int = 0
    vat: int = 0
    note: str = ""

    @property
    def before_vat(self) -> int:
        return self.energy + self.guarantee + self.fees


def month_lines(month: str, parts: list[tuple[Terms, Ints]]) -> dict[str, Lines]:
    """`parts` has the totals, as [BOOKED, member], under each of the month's terms in order."""
    config, clock = parts[-1][0].config, parts[-1][0].clock
    unit, month_hours = unit_micros(config.currency), len(clock.month_hours(month))
    lines: dict[str, Lines] = defaultdict(Lines)
    fees: dict[str, Fraction] = defaultdict(Fraction)
    taxed: dict[str, list[tuple[Fraction, Fraction]]] = defaultdict(list)
    for terms, totals in parts:
        for member, part, fee in _payers(terms, totals, month_hours):
            for name, value in part.items():
                lines[member.id].totals[name] += value
            fees[member.id] += fee
            rate = terms.config.billing.vat_rate if member.vat_rate is None else member.vat_rate
            taxed[member.id].append((_exact(rate), part["amount_micros"] + fee))

    by_id = dict(sorted(lines.items()))
    _round_energy(list(by_id.values()), unit, guaranteed=config.sharing.guarantee)
    for name, line in by_id.items():
        line.assets = _rounded(Fraction(line.totals["assets_micros"]), unit)
        line.fees = _rounded(fees[name], unit)
        # Tax is on the total, at the last rate; hours under an earlier rate keep theirs.
        last = taxed[name][-1][0]
        earlier = sum((rate - last) * base for rate, base in taxed[name])
        line.vat = _rounded(last * line.before_vat + earlier, unit)
    return by_id


def _payers(
    terms: Terms, totals: Ints, month_hours: int
) -> Iterator[tuple[Member, dict[str, int], Fraction]]:
    """Who owes which totals and fee. An asset's go to its owners, whether or not they have left."""
    everyone = {member.id: member for member in terms.config.members}
    for place, member in enumerate(terms.members):
        part = dict(zip(BOOKED, totals[:, place].tolist(), strict=True))
        of_month = Fraction(MICROS * part["hours"], month_hours)
        standing = _exact(terms.tariffs[terms.tariff[place]].monthly_fee) * of_month
        if not member.owners:
            yield member, part, standing + _exact(terms.config.billing.monthly_fee) * of_month
            continue
        weights = {name: _exact(weight) for name, weight in sorted(member.owners.items()) if weight}
        whole = sum(weights.values())
        shares = np.array([float(weight / whole) for weight in weights.values()])
        amounts, alone = (apportion(shares * part[k], part[k]).tolist() for k in BOOKED[:2])
        for (name, weight), amount, baseline in zip(weights.items(), amounts, alone, strict=True):
            owned = {"amount_micros": amount, "alone_micros": baseline, "assets_micros": amount}
            yield everyone[name], owned, standing * bool(member.all_meters) * weight / whole


def _round_energy(lines: list[Lines], unit: int, *, guaranteed: bool) -> None:
    energy, alone = (
        _in_units([line.totals[name] for line in lines], unit)
        for name in ("amount_micros", "alone_micros")
    )
    moved = guarantee(alone - energy) if guaranteed else np.zeros_like(energy)
    lost = guaranteed and alone.sum() < energy.sum()
    for line, *units in zip(lines, energy.tolist(), alone.tolist(), moved.tolist(), strict=True):
        line.energy, line.alone, line.guarantee = (count * unit for count in units)
        if lost:
            line.note = "The community paid more than its members would have alone; nobody gains."


def _in_units(micros: list[int], unit: int) -> Ints:
    """The sum is rounded first, halves upward, and the parts add up to it."""
    return apportion(np.array(micros) / unit, (sum(micros) + unit // 2) // unit)


def _exact(number: float) -> Fraction:
    """The decimal that the user wrote, not the nearest binary fraction."""
    return Fraction(repr(number))


def _rounded(micros: Fraction, unit: int) -> int:
    """Halves go away from zero, so that a credit mirrors a charge."""
    units = math.floor(abs(micros) / unit + Fraction(1, 2))
    return unit * (units if micros >= 0 else -units)
