"""Turn a month's totals into each member's figures, rounded to the currency's smallest unit."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from settlement.billing.hours.items import MEMBER_ITEMS, METER_ITEMS
from settlement.billing.months.charges import (
    Charge,
    Charges,
    Sales,
    TermsTotals,
    collects_everything,
    membership_fees,
    standing_charges,
    vat_rates,
)
from settlement.billing.months.guarantee import guarantee
from settlement.billing.months.incomes import TRUE_UP, IncomeMonth, add_incomes, true_ups
from settlement.billing.months.lines import (
    Rounded,
    combined,
    rounded_lines,
    split_off_cost,
    total_of,
    vat_lines,
)
from settlement.billing.months.peaks import Peaks, add_peaks
from settlement.billing.months.rewards import add_rewards
from settlement.model.currency import unit_micros
from settlement.model.formats import FormatRules
from settlement.model.outputs import BOOKED
from settlement.model.records import StatementLine
from settlement.model.sections.members import Member
from settlement.model.terms import Terms
from settlement.numerics.rounding import apportion, as_written, in_units, to_unit
from settlement.sharing.rules import PRICE

ALLOCATION_MISSING = "The grid operator's allocation is missing"
FLOW_UNKNOWN = "Its battery's flow is unknown"


@dataclass
class MemberMonth:
    """One member's figures for a month, in micros, before any adjustment for earlier months."""

    totals: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys((*BOOKED, "assets_micros"), 0)
    )
    energy: int = 0
    assets: int = 0  # included in `energy`
    income: int = 0  # included in `energy`
    peak: int = 0  # included in `energy`
    deviation: int = 0  # included in `energy`
    reward: int = 0  # included in `energy`
    alone: int = 0
    guarantee: int = 0
    fees: int = 0  # monthly
    levies: int = 0
    vat: int = 0
    note: str = ""
    simulated: bool = False
    itemised: bool = True
    lines: list[StatementLine] = field(default_factory=list)  # they add up to what is due

    @property
    def before_vat(self) -> int:
        return self.energy + self.guarantee + self.fees + self.levies

    @property
    def saving(self) -> int:
        return self.alone - self.energy - self.guarantee


@dataclass
class _Payer:
    """A member under each of the month's terms, with its amount and monthly fees there."""

    under: list[tuple[Terms, Member, Fraction]] = field(default_factory=list)
    fees: Fraction = Fraction(0)
    peak_alone: Fraction = Fraction(0)


def month_figures(
    month: str,
    parts: list[TermsTotals],
    peaks: Peaks,
    rules: FormatRules,
    earlier: list[IncomeMonth],
) -> dict[str, MemberMonth]:
    """Work out each member's month. `parts` must be in the order in which their terms held.

    `earlier` has the year's earlier months, where incomes are to be trued up.
    """
    config, clock = parts[-1].terms.config, parts[-1].terms.clock
    unit, month_hours = unit_micros(config.currency), len(clock.month_hours(month))
    months, payers = defaultdict[str, MemberMonth](MemberMonth), defaultdict[str, _Payer](_Payer)
    charges, itemised = Charges(rules), all(part.items for part in parts)
    for part in parts:
        for member, totals, fee in _payer_totals(part, month, month_hours, charges):
            for name, value in totals.items():
                months[member.id].totals[name] += value
            payers[member.id].fees += fee
            payers[member.id].under.append((part.terms, member, totals["amount_micros"] + fee))
        if itemised:
            charges.add_part(part, month, month_hours)
    _round_divided_charges(parts, month_hours, unit, charges, payers)
    by_id, year = dict(sorted(months.items())), [*earlier, IncomeMonth(parts, rules.trues_up)]
    if itemised:
        add_incomes(charges, year, unit)
        add_rewards(charges, parts, unit)
    for name, micros in add_peaks(charges, parts, peaks, month_hours):
        payers[name].peak_alone += micros
    for name, row in by_id.items():
        row.income = to_unit(charges.total(name, "income"), unit)
        row.peak = to_unit(charges.total(name, "peak"), unit)
        row.deviation = to_unit(charges.total(name, "deviation"), unit)
        row.reward = to_unit(charges.total(name, "battery_reward"), unit)
        row.fees = to_unit(payers[name].fees, unit)
        row.alone = to_unit(payers[name].peak_alone, unit)
        row.assets, row.itemised = to_unit(row.totals["assets_micros"], unit), itemised
    # Agreed prices are owed as they are, whatever a member would have paid alone.
    guaranteed = config.sharing.guarantee and config.sharing.rule != PRICE
    _round_energy(list(by_id.values()), unit, guaranteed=guaranteed)
    # A true-up is for earlier months, so it comes after this month's guarantee.
    for terms, member, owed in true_ups(year, unit) if itemised else ():
        charges.add(terms, member, Charge("income", owed, name=TRUE_UP))
        for payer, weight in charges.payers(terms, member):
            row = by_id.setdefault(payer.id, MemberMonth())  # it may have left since
            row.income += (part_micros := to_unit(owed * weight, unit))
            row.energy += part_micros
            payers[payer.id].under = payers[payer.id].under or [(terms, payer, Fraction(0))]
    for name, row in by_id.items():
        row.vat = _vat_on_the_total(row, payers[name], unit)
        supplies = row.totals["shared_out_wh"] > row.totals["shared_in_wh"]
        charge = Charge("guarantee", row.guarantee, side="sales" if supplies else "purchases")
        charges.add(*payers[name].under[-1][:2], charge)
    if itemised:
        for name, lines in rounded_lines(charges, month, unit).items():
            _itemise(by_id[name], payers[name], lines, charges.sales[name], month, unit)
        _add_notes(by_id, parts)
    return by_id


def _payer_totals(
    part: TermsTotals, month: str, month_hours: int, charges: Charges
) -> Iterator[tuple[Member, dict[str, int], Fraction]]:
    """Yield each payer with its totals and monthly fees. An asset's are split among its owners."""
    terms = part.terms
    for place, standing in enumerate(standing_charges(part, month_hours)):
        member = terms.members[place]
        totals = dict(zip(BOOKED, part.totals[:, place].tolist(), strict=True))
        if not member.owners:
            fees = sum(membership_fees(terms, member, month).values())
            yield member, totals, standing + Fraction(fees * totals["hours"], month_hours)
            continue
        owners = list(charges.payers(terms, member))
        shares = np.array([float(weight) for _, weight in owners])
        amounts, alone = (apportion(shares * totals[k], totals[k]).tolist() for k in BOOKED[:2])
        for (owner, weight), amount, baseline in zip(owners, amounts, alone, strict=True):
            owned = {"amount_micros": amount, "alone_micros": baseline, "assets_micros": amount}
            yield owner, owned, standing * weight


def _round_divided_charges(
    parts: list[TermsTotals],
    month_hours: int,
    unit: int,
    charges: Charges,
    payers: dict[str, _Payer],
) -> None:
    """Round the parts of each divided standing charge together, so that they add up to it."""
    by_tariff = defaultdict[str | None, Charges](lambda: Charges(charges.rules))
    for part in (p for p in parts if any(t.divide_monthly_fee for t in p.terms.tariffs)):
        terms, standing = part.terms, standing_charges(part, month_hours)
        for member, number, micros in zip(terms.members, terms.tariff, standing, strict=True):
            if terms.tariffs[number].divide_monthly_fee:
                by_tariff[member.tariff].add(terms, member, Charge("standing_charge", micros))
    for divided in by_tariff.values():
        exact = [
            (name, heading, Fraction(total.micros))
            for name, totals in sorted(divided.of.items())
            for heading, total in totals.items()
        ]
        rounded = in_units([micros for *_, micros in exact], unit).tolist()
        for (name, heading, micros), units in zip(exact, rounded, strict=True):
            charges.of[name][heading].micros += units * unit - micros
            payers[name].fees += units * unit - micros


def _round_energy(months: list[MemberMonth], unit: int, *, guaranteed: bool) -> None:
    energy, alone = (
        in_units([row.totals[name] for row in months], unit)
        for name in ("amount_micros", "alone_micros")
    )
    # Up to here, the members' figures hold only the amounts that are worked out monthly.
    energy += np.array([(row.income + row.peak + row.reward) // unit for row in months], np.int64)
    alone += np.array([row.alone // unit for row in months], np.int64)
    # Nobody else pays for what a plant lost by leaving its schedule.
    forfeit = np.minimum([row.deviation // unit for row in months], energy - alone).clip(0)
    moved = guarantee(alone - energy + forfeit) if guaranteed else np.zeros_like(energy)
    lost = guaranteed and alone.sum() < energy.sum()
    for row, *units in zip(months, energy.tolist(), alone.tolist(), moved.tolist(), strict=True):
        row.energy, row.alone, row.guarantee = (count * unit for count in units)
        if lost:
            row.note = "The community paid more than its members would have alone; nobody gains."


def _vat_on_the_total(row: MemberMonth, payer: _Payer, unit: int) -> int:
    """Return VAT on the whole amount at the latest rate, except for hours under earlier rates."""
    taxed = [(as_written(vat_rates(t, m)["purchases"]), base) for t, m, base in payer.under]
    if not any(rate for rate, _ in taxed):
        return 0
    last = taxed[-1][0]
    return to_unit(last * row.before_vat + sum((rate - last) * base for rate, base in taxed), unit)


def _itemise(
    row: MemberMonth, payer: _Payer, lines: Rounded, sales: Sales, month: str, unit: int
) -> None:
    due = [line for line, collected in lines if collected]
    retailers = [line for line, collected in lines if not collected]
    row.levies, meter_fees = total_of(due, "levy"), total_of(due, "meter_fee")
    row.fees += meter_fees
    if all(collects_everything(terms, member) for terms, member, _ in payer.under):
        rounding = row.before_vat - total_of(due)
        due.append(StatementLine(period=month, kind="rounding", side="untaxed", micros=rounding))
    for tax in list(vat_lines(due, month, unit)):
        due += split_off_cost(tax, sales.get(tax.vat_rate, {}), unit)
    row.lines = combined(due)
    if row.levies or meter_fees or not all(_has_one_rate(t, m) for t, m, _ in payer.under):
        row.vat = total_of(due, "vat") + total_of(vat_lines(retailers, month, unit))


def _has_one_rate(terms: Terms, member: Member) -> bool:
    """Tell whether one VAT rate covers a member's whole amount, so that VAT is rounded once."""
    rates, sharing = vat_rates(terms, member), terms.config.sharing
    plain = not (sharing.by_meter or sharing.rule == PRICE or collects_everything(terms, member))
    return plain and rates["purchases"] == rates["sales"] == rates["fees"]


def _add_notes(months: dict[str, MemberMonth], parts: list[TermsTotals]) -> None:
    """Add notes on missing data, and mark all members as simulated if any battery is."""
    batteries = (member.battery for part in parts for member in part.terms.members)
    simulated = any(battery and battery.mode == "simulated" for battery in batteries)
    lacking = defaultdict[str, Counter[str]](Counter)
    unseen = Counter[str]()
    for terms, _, items in parts:
        assert items is not None
        counts = items.members[MEMBER_ITEMS.index("unseen")].tolist()
        unseen.update(dict(zip(terms.ids, counts, strict=True)))
        hours = items.meters[METER_ITEMS.index("lacking")].tolist()
        for (meter, place), count in zip(terms.meters, hours, strict=False):
            lacking[terms.ids[place]] += Counter({meter.id: count})
    for name, row in months.items():
        row.simulated = simulated
        if count := unseen[name]:
            note = f"{FLOW_UNKNOWN} in {count:,} of its hours, so there `alone` is as metered."
            row.note = f"{row.note} {note}".strip()
        if count := max(lacking[name].values(), default=0):
            note = f"{ALLOCATION_MISSING} in {count:,} of its hours, where none is billed."
            row.note = f"{row.note} {note}".strip()
