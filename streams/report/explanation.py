"""One member's hour in plain words and numbers."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

from settlement.billing.sheet import Sheet
from settlement.model.clock import Clock
from settlement.model.records import BillingRecord
from settlement.sharing.rules import RULES

_MOST_PARTNERS_NAMED = 8


@dataclass(frozen=True)
class Hour:
    revisions: list[BillingRecord]  # the member's, oldest first
    coalition: list[BillingRecord]  # the latest of each of its members
    clock: Clock
    currency: str
    sheet: Sheet | None  # the intervals, which are kept while they can be corrected

    @property
    def bill(self) -> BillingRecord:
        return self.revisions[-1]


def headline(hour: Hour) -> str:
    bill = hour.bill
    start = bill.window_start.astimezone(hour.clock.zone)
    verb = "owes" if bill.amount_micros >= 0 else "is owed"
    return (
        f"{bill.member} {verb} {_money(abs(bill.amount_micros))} {hour.currency} for the hour "
        f"from {start.isoformat(' ', 'minutes')}."
    )


def sections(hour: Hour) -> dict[str, list[str]]:
    parts = {
        "Readings": _readings(hour),
        "Coalition": _coalition(hour),
        f"Rule: {hour.bill.rule}": _rule(hour),
        "Where the money goes": _money_flows(hour.bill),
        "Revisions": _revisions(hour),
    }
    return {title: lines for title, part in parts.items() if (lines := list(part))}


def _money(micros: int) -> str:
    return f"{Decimal(int(micros)).scaleb(-6):,f}"


def _kwh(wh: int) -> str:
    return f"{wh / 1000:,.3f} kWh"


def _sum(total: str, *lines: tuple[str, int]) -> Iterator[str]:
    for label, micros in (*lines, (f"= {total}", sum(micros for _, micros in lines))):
        yield f"{label:<52}{_money(micros):>14}"


def _readings(hour: Hour) -> Iterator[str]:
    bill = hour.bill
    source = "as measured" if bill.quality == "actual" else "partly estimated"
    yield f"Consumed {_kwh(bill.consumed_wh)} and produced {_kwh(bill.produced_wh)}, {source}."
    if bill.battery_wh:
        moved = f"{'took' if bill.battery_wh > 0 else 'gave'} {_kwh(abs(bill.battery_wh))}"
        yield f"The battery {moved}, and ended at {_kwh(round(bill.battery_level_mwh / 1000))}."
    if hour.sheet:
        yield from _intervals(hour, hour.sheet)


def _intervals(hour: Hour, sheet: Sheet) -> Iterator[str]:
    place = sheet.terms.ids.index(hour.bill.member)
    row, tariff = sheet.rows[0], sheet.terms.tariff[place]
    yield "from   consumed kWh  produced kWh  import price  export price"
    for slot in range(hour.clock.slots_per_window):
        start_s = int(hour.bill.window_start.timestamp()) + slot * hour.clock.interval_s
        cells = [f"{row[name][slot, place] / 1000:.3f}" for name in ("consumed_wh", "produced_wh")]
        cells += [_money(row[name][slot, tariff]) for name in ("import_price", "export_price")]
        mark = "  estimated" if row["estimated"][slot, place] else ""
        yield f"{hour.clock.local(start_s):%H:%M}{''.join(f'{cell:>14}' for cell in cells)}{mark}"


def _coalition(hour: Hour) -> Iterator[str]:
    bill = hour.bill
    partners = sorted(other.member for other in hour.coalition if other.member != bill.member)
    if not partners:
        yield "On its own in this hour."
    else:
        more = len(partners) - _MOST_PARTNERS_NAMED
        others = f" and {more:,} more" if more > 0 else ""
        yield f"With {', '.join(partners[:_MOST_PARTNERS_NAMED])}{others}."
        yield f"Received {_kwh(bill.shared_in_wh)} from them, and gave {_kwh(bill.shared_out_wh)}."
    yield f"Bought {_kwh(bill.grid_import_wh)} from the grid, and sold {_kwh(bill.grid_export_wh)}."


def _saved(bill: BillingRecord) -> int:
    return bill.solo_micros + bill.stored_micros - bill.amount_micros


def _rule(hour: Hour) -> Iterator[str]:
    bill = hour.bill
    apart = sum(other.solo_micros for other in hour.coalition)
    saving = sum(map(_saved, hour.coalition))
    if len(hour.coalition) > 1:
        yield (
            f"Apart, the {len(hour.coalition):,} members would have cost {_money(apart)}. Together "
            f"they cost {_money(apart - saving)}, which saves {_money(saving)}."
        )
        if bill.rule in RULES:
            yield RULES[bill.rule].in_words
    if bill.error_micros:
        yield f"The share is sampled ({bill.method}), to about ± {_money(bill.error_micros)}."
    lines = [("Its cost on its own", bill.solo_micros), ("Its part of the saving", -_saved(bill))]
    if any(other.stored_micros for other in hour.coalition):
        yield "These costs count energy into a battery as a credit, and out of one as a charge."
        lines.append(("The value that its own battery gained", bill.stored_micros))
    yield from _sum("Amount", *lines)
    yield f"Had it never joined, this hour would have cost {_money(bill.alone_micros)}."


def _money_flows(bill: BillingRecord) -> Iterator[str]:
    return _sum(
        "Amount",
        ("To its retailer", bill.grid_micros),
        ("Sharing fee", bill.fee_micros),
        ("To its partners", bill.transfer_micros),
    )


def _revisions(hour: Hour) -> Iterator[str]:
    if len(hour.revisions) > 1:
        lines = (
            (f"Revision {bill.revision}, on {bill.quality} readings", bill.adjustment_micros)
            for bill in hour.revisions
        )
        yield from _sum("Amount", *lines)
