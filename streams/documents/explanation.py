"""Explain one member's bill for one hour, in plain words and numbers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal

from settlement.billing.hours.billable import BillableHours
from settlement.billing.hours.hourly import credits_of
from settlement.billing.hours.items import MEMBER_ITEMS, METER_ITEMS
from settlement.billing.months.charges import collects_everything
from settlement.dispatch.battery import fleet_of
from settlement.model.clock import Clock
from settlement.model.currency import as_price
from settlement.model.faults import abridged
from settlement.model.outputs import REVERSED
from settlement.model.records import BillingRecord
from settlement.sharing.rules import PRICE, RULES
from settlement.sharing.trading import at_internal_price
from streams.documents.wording import ALLOCATIONS, SIMULATED

_MOST_PARTNERS_NAMED = 8


@dataclass(frozen=True)
class Hour:
    revisions: list[BillingRecord]  # the member's, oldest first
    coalition: list[BillingRecord]  # the latest of each of its members
    clock: Clock
    currency: str
    billable: BillableHours | None  # the intervals, which are kept while they can be corrected
    causes: dict[int, str]  # of the revisions, by their numbers
    unbilled: str | None  # the unbilled spans that hold the hour, in words
    all_due: bool = False  # by the month's statement, the retailer's part is due too
    simulated: bool = False
    private: bool = False  # told to the member, who is shown nothing of its partners

    @property
    def bill(self) -> BillingRecord:
        return self.revisions[-1]


@dataclass(frozen=True)
class ExplanationTable:
    rows: list[list[str]]
    header: list[str] | None = None
    total: list[str] | None = None


Part = str | ExplanationTable


def headline(hour: Hour) -> str:
    bill = hour.bill
    when = bill.window_start.astimezone(hour.clock.zone).isoformat(" ", "minutes")
    if bill.method == REVERSED:
        return f"{bill.member} owes nothing for the hour from {when}: its bill was reversed."
    due = (
        bill.amount_micros if _collects_everything(hour) else bill.transfer_micros + bill.fee_micros
    )
    verb = "owes the community" if due >= 0 else "is owed"
    return (
        f"{bill.member} {verb} {_money(abs(due))} {hour.currency} for the hour "
        f"from {when}, before VAT."
    )


def _collects_everything(hour: Hour) -> bool:
    """Whether the community collects the retailer's part too, by the terms or the statement."""
    if hour.billable is None:
        return hour.all_due
    terms = hour.billable.terms
    member = terms.members[terms.ids.index(hour.bill.member)]
    return bool(member.owners) or collects_everything(terms, member)


def sections(hour: Hour) -> dict[str, list[Part]]:
    if hour.bill.method == REVERSED:
        return {"Reversed": list(_reversal(hour)), "Revisions": list(_revisions(hour))}
    parts: dict[str, Iterable[Part]] = {
        "Where the money goes": _money_flows(hour),
        "Readings": _readings(hour),
        "Coalition": _coalition(hour),
        f"Rule: {hour.bill.rule}": _rule(hour),
        "Revisions": _revisions(hour),
    }
    return {title: lines for title, part in parts.items() if (lines := list(part))}


def as_text_lines(parts: list[Part]) -> list[str]:
    """Render sentences and tables as lines of text for a terminal."""
    return [line for part in parts for line in ([part] if isinstance(part, str) else _lines(part))]


def _lines(table: ExplanationTable) -> Iterator[str]:
    if table.total:
        rows = [*table.rows, [f"= {table.total[0]}", table.total[1]]]
        return (f"{label:<52}{figure:>14}" for label, figure in rows)
    return (
        f"{row[0]:<5}{''.join(f'{cell:>14}' for cell in row[1:5])}  {''.join(row[5:])}".rstrip()
        for row in (table.header or [], *table.rows)
    )


def _money(micros: int) -> str:
    return f"{Decimal(int(micros)).scaleb(-6):,f}"


def _kwh(wh: int) -> str:
    return f"{wh / 1000:,.3f} kWh"


def _sum(*lines: tuple[str, int]) -> ExplanationTable:
    total = ["Amount", _money(sum(micros for _, micros in lines))]
    return ExplanationTable([[label, _money(micros)] for label, micros in lines], total=total)


def _readings(hour: Hour) -> Iterator[Part]:
    bill = hour.bill
    source = "as measured" if bill.quality == "actual" else "partly estimated"
    yield f"Consumed {_kwh(bill.consumed_wh)} and produced {_kwh(bill.produced_wh)}, {source}."
    if hour.simulated:
        yield SIMULATED
    if hour.unbilled:
        yield f"Not in this bill: {hour.unbilled}."
    if bill.battery_wh:
        moved = f"{'took' if bill.battery_wh > 0 else 'gave'} {_kwh(abs(bill.battery_wh))}"
        level = _kwh(round(bill.battery_level_mwh / 1000))
        yield f"The simulated battery {moved}, and ended at {level}."
    if hour.billable:
        plans_ahead = hour.billable.terms.config.dispatch.hours_ahead
        if plans_ahead and not hour.billable.rows["plannable"][0]:
            yield "With no forecast or price to plan on, batteries followed the greedy rule."
        yield from _device(hour, hour.billable)
        yield _intervals(hour, hour.billable)


def _device(hour: Hour, billable: BillableHours) -> Iterator[str]:
    place, row = billable.terms.ids.index(hour.bill.member), billable.rows[0]
    if not (row["device_wh"].size and fleet_of(billable.terms).metered[place]):
        return
    real, more = (int(row[name][:, place].sum()) for name in ("device_wh", "alone_battery_wh"))
    if row["unseen"][:, place].any():
        yield "Its battery's flow is not known for all of the hour; there, alone is as metered."
    if not row["unseen"][:, place].all():
        yield f"Its battery took {_kwh(real)}; left to itself, it would have {_kwh(real + more)}."


def _intervals(hour: Hour, billable: BillableHours) -> ExplanationTable:
    place = billable.terms.ids.index(hour.bill.member)
    row, tariff = billable.rows[0], billable.terms.tariff[place]
    table = ExplanationTable(
        [], ["from", "consumed kWh", "produced kWh", "import price", "export price"]
    )
    for interval in range(hour.clock.intervals_per_hour):
        start_s = int(hour.bill.window_start.timestamp()) + interval * hour.clock.interval_s
        cells = [
            f"{row[name][interval, place] / 1000:.3f}" for name in ("consumed_wh", "produced_wh")
        ]
        cells += [_money(row[name][interval, tariff]) for name in ("import_price", "export_price")]
        cells += ["estimated"] * bool(row["estimated"][interval, place])
        table.rows.append([f"{hour.clock.local(start_s):%H:%M}", *cells])
    return table


def _coalition(hour: Hour) -> Iterator[str]:
    bill = hour.bill
    partners = sorted(other.member for other in hour.coalition if other.member != bill.member)
    if not partners:
        yield "On its own in this hour."
    else:
        named = abridged(partners, _MOST_PARTNERS_NAMED)
        yield f"With {f'{len(partners):,} of the other members' if hour.private else named}."
        yield f"Received {_kwh(bill.shared_in_wh)} from them, and gave {_kwh(bill.shared_out_wh)}."
    yield from (ALLOCATIONS[mark] for mark in bill.method.split("+") if mark in ALLOCATIONS)
    yield f"Bought {_kwh(bill.grid_import_wh)} from the grid, and sold {_kwh(bill.grid_export_wh)}."


def _saved(bill: BillingRecord) -> int:
    return bill.solo_micros + bill.stored_micros - bill.amount_micros


def _rule(hour: Hour) -> Iterator[Part]:
    bill = hour.bill
    if bill.method == "schedule":
        yield "Trades are paid as they were scheduled, and all else goes to or from the grid."
        yield f"Alone, with the change in fuel and wear, it would cost {_money(bill.alone_micros)}."
        return
    if bill.rule == PRICE:
        yield RULES[PRICE].in_words
        yield f"Had it never joined, this hour would have cost {_money(bill.alone_micros)}."
        return
    apart = sum(other.solo_micros for other in hour.coalition)
    saving = sum(map(_saved, hour.coalition))
    if len(hour.coalition) > 1 and not hour.private:
        yield (
            f"Apart, the {len(hour.coalition):,} members would have cost {_money(apart)}. Together "
            f"they cost {_money(apart - saving)}, which saves {_money(saving)}."
        )
    if len(hour.coalition) > 1 and bill.rule in RULES:
        yield RULES[bill.rule].in_words
    if bill.error_micros:
        yield f"The share is sampled ({bill.method}), to about ± {_money(bill.error_micros)}."
    credit = _credit(hour)
    lines = [("Its cost on its own", bill.solo_micros)]
    lines.append(("Its part of the saving", credit - _saved(bill)))
    if credit:
        lines.append(("For batteries that served others", -credit))
    if any(other.stored_micros for other in ([bill] if hour.private else hour.coalition)):
        yield "These costs count energy into a battery as a credit, and out of one as a charge."
        lines.append(("The value that its own battery gained", bill.stored_micros))
    yield _sum(*lines)
    yield f"Had it never joined, this hour would have cost {_money(bill.alone_micros)}."


def _credit(hour: Hour) -> int:
    """Return the micros that a member earned by its battery, less those paid for others' wear."""
    billable = hour.billable
    if billable is None:
        return 0
    return round(float(credits_of(billable)[0, billable.terms.ids.index(hour.bill.member)]))


def _money_flows(hour: Hour) -> Iterator[Part]:
    bill, whose = hour.bill, "through the community" if _collects_everything(hour) else "directly"
    yield _sum(
        *(list(_at_prices(hour)) or [("To its partners", bill.transfer_micros)]),
        ("Sharing fee", bill.fee_micros),
        (f"To its retailer, {whose}", bill.grid_micros),
    )


def _at_prices(hour: Hour) -> Iterator[tuple[str, int]]:
    """Yield a label and micros for each trade at an internal price, averaged over the hour."""
    bill, billable = hour.bill, hour.billable
    if bill.rule not in RULES or RULES[bill.rule].split is not at_internal_price:
        return
    if billable is None or not billable.rows["itemised"][0]:
        if bill.shared_in_wh and bill.shared_out_wh:
            return
        paid = bill.transfer_micros * bool(bill.shared_in_wh)
        trades = [("", bill.shared_in_wh, bill.shared_out_wh, paid, bill.transfer_micros - paid)]
    else:
        trades = list(_trades(billable, bill))
    for meter, received, supplied, paid, earned in trades:
        for verb, wh, micros, sign in (
            ("Received", received, paid, 1),
            ("Gave", supplied, earned, -1),
        ):
            if wh:
                price = as_price(100 * round(sign * micros * 10 / wh))
                yield f"{verb} {_kwh(wh)} × {price}{meter}", micros
            elif micros:
                yield "Rounding among like members", micros


def _trades(
    billable: BillableHours, bill: BillingRecord
) -> Iterator[tuple[str, int, int, int, int]]:
    place, items = billable.terms.ids.index(bill.member), billable.items
    if not items.meters.size:
        own = dict(zip(MEMBER_ITEMS, items.members[:, place].tolist(), strict=True))
        yield "", bill.shared_in_wh, bill.shared_out_wh, own["paid"], own["earned"]
    for (meter, holder), figures in zip(
        billable.terms.meters, items.meters.T.tolist(), strict=False
    ):
        if holder == place:
            own = dict(zip(METER_ITEMS, figures, strict=False))
            name = f", meter {meter.id}" * (meter.id != bill.member)
            yield name, own["in_wh"], own["out_wh"], own["paid"], own["earned"]


def _reversal(hour: Hour) -> Iterator[Part]:
    taken_back = f"{_money(-hour.bill.adjustment_micros)} {hour.currency}"
    yield f"The hour should have had no bill, so its amount of {taken_back} was taken back."
    if hour.unbilled:
        yield f"It is not billed: {hour.unbilled}."
    else:
        yield "By the terms and readings as they now stand, it has no part in this hour."


def _revisions(hour: Hour) -> Iterator[Part]:
    for revision, cause in hour.causes.items():
        yield f"Revision {revision} comes from {cause}."
    if len(hour.revisions) > 1:
        yield _sum(*((_label(bill), bill.adjustment_micros) for bill in hour.revisions))


def _label(bill: BillingRecord) -> str:
    basis = "a reversal" if bill.method == REVERSED else f"on {bill.quality} readings"
    return f"Revision {bill.revision}, {basis}"
