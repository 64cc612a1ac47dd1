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
from settlement.model.faults import abridged
from settlement.model.outputs import REVERSED
from settlement.model.records import BillingRecord
from settlement.sharing.rules import PRICE, RULES
from settlement.sharing.trading import at_internal_price
from streams.documents.language import N_, _, figure, gettext
from streams.documents.wording import ALLOCATIONS, SIMULATED, price_text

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


def headline(hour: Hour, name: str | None = None) -> str:
    bill = hour.bill
    when = bill.window_start.astimezone(hour.clock.zone).isoformat(" ", "minutes")
    values = {"member": name or bill.member, "hour": when}
    if bill.method == REVERSED:
        return _(
            "%(member)s owes nothing for the hour from %(hour)s: its bill was reversed.", **values
        )
    due = (
        bill.amount_micros if _collects_everything(hour) else bill.transfer_micros + bill.fee_micros
    )
    values["amount"] = f"{_money(abs(due))} {hour.currency}"
    if due < 0:
        return _("%(member)s is owed %(amount)s for the hour from %(hour)s, before VAT.", **values)
    return _(
        "%(member)s owes the community %(amount)s for the hour from %(hour)s, before VAT.", **values
    )


def _collects_everything(hour: Hour) -> bool:
    """Whether the community collects the retailer's part too, by the terms or the statement."""
    if hour.billable is None:
        return hour.all_due
    terms = hour.billable.terms
    member = terms.members[terms.ids.index(hour.bill.member)]
    return bool(member.owners) or collects_everything(terms, member)


def sections(hour: Hour, *, retail_price: bool = False) -> dict[str, list[Part]]:
    """`retail_price` lengthens the retailer's line, for which a terminal has no room."""
    if hour.bill.method == REVERSED:
        return {_("Reversed"): list(_reversal(hour)), _("Revisions"): list(_revisions(hour))}
    parts: dict[str, Iterable[Part]] = {
        _("Where the money goes"): _money_flows(hour, retail_price),
        _("Readings"): _readings(hour),
        _("Coalition"): _coalition(hour),
        _("Rule: %(rule)s", rule=hour.bill.rule): _rule(hour),
        _("Revisions"): _revisions(hour),
    }
    return {title: lines for title, part in parts.items() if (lines := list(part))}


def as_text_lines(parts: list[Part]) -> list[str]:
    """Render sentences and tables as lines of text for a terminal."""
    return [line for part in parts for line in ([part] if isinstance(part, str) else _lines(part))]


def _lines(table: ExplanationTable) -> Iterator[str]:
    if table.total:
        rows = [*table.rows, [f"= {table.total[0]}", table.total[1]]]
        return (f"{label:<52}{amount:>14}" for label, amount in rows)
    return (
        f"{row[0]:<5}{''.join(f'{cell:>14}' for cell in row[1:5])}  {''.join(row[5:])}".rstrip()
        for row in (table.header or [], *table.rows)
    )


def _money(micros: int) -> str:
    return figure(Decimal(int(micros)).scaleb(-6), "f")


def _kwh(wh: int) -> str:
    return f"{figure(wh / 1000, '.3f')} kWh"


def _sum(*lines: tuple[str, int]) -> ExplanationTable:
    total = [_("Amount"), _money(sum(micros for _label, micros in lines))]
    return ExplanationTable([[label, _money(micros)] for label, micros in lines], total=total)


def _readings(hour: Hour) -> Iterator[Part]:
    bill = hour.bill
    energy = {"consumed": _kwh(bill.consumed_wh), "produced": _kwh(bill.produced_wh)}
    if bill.quality == "actual":
        yield _("Consumed %(consumed)s and produced %(produced)s, as measured.", **energy)
    else:
        yield _("Consumed %(consumed)s and produced %(produced)s, partly estimated.", **energy)
    if hour.simulated:
        yield gettext(SIMULATED)
    if hour.unbilled:
        yield _("Not in this bill: %(cause)s.", cause=hour.unbilled)
    moved = {
        "flow": _kwh(abs(bill.battery_wh)),
        "level": _kwh(round(bill.battery_level_mwh / 1000)),
    }
    if bill.battery_wh > 0:
        yield _("The simulated battery took %(flow)s, and ended at %(level)s.", **moved)
    elif bill.battery_wh:
        yield _("The simulated battery gave %(flow)s, and ended at %(level)s.", **moved)
    if hour.billable:
        plans_ahead = hour.billable.terms.config.dispatch.hours_ahead
        if plans_ahead and not hour.billable.rows["plannable"][0]:
            yield _("With no forecast or price to plan on, batteries followed the greedy rule.")
        yield from _device(hour, hour.billable)
        yield _intervals(hour, hour.billable)


def _device(hour: Hour, billable: BillableHours) -> Iterator[str]:
    place, row = billable.terms.ids.index(hour.bill.member), billable.rows[0]
    if not (row["device_wh"].size and fleet_of(billable.terms).metered[place]):
        return
    real, more = (int(row[name][:, place].sum()) for name in ("device_wh", "alone_battery_wh"))
    if row["unseen"][:, place].any():
        yield _("Its battery's flow is not known for all of the hour; there, alone is as metered.")
    if not row["unseen"][:, place].all():
        yield _(
            "Its battery took %(real)s; left to itself, it would have %(alone)s.",
            real=_kwh(real),
            alone=_kwh(real + more),
        )


def _intervals(hour: Hour, billable: BillableHours) -> ExplanationTable:
    place = billable.terms.ids.index(hour.bill.member)
    row, tariff = billable.rows[0], billable.terms.tariff[place]
    table = ExplanationTable(
        [], [_("from"), _("consumed kWh"), _("produced kWh"), _("import price"), _("export price")]
    )
    for interval in range(hour.clock.intervals_per_hour):
        start_s = int(hour.bill.window_start.timestamp()) + interval * hour.clock.interval_s
        cells = [
            figure(row[name][interval, place] / 1000, ".3f")
            for name in ("consumed_wh", "produced_wh")
        ]
        cells += [_money(row[name][interval, tariff]) for name in ("import_price", "export_price")]
        cells += [_("estimated")] * bool(row["estimated"][interval, place])
        table.rows.append([f"{hour.clock.local(start_s):%H:%M}", *cells])
    return table


def _coalition(hour: Hour) -> Iterator[str]:
    bill = hour.bill
    partners = sorted(other.member for other in hour.coalition if other.member != bill.member)
    if not partners:
        yield _("On its own in this hour.")
    else:
        if hour.private:
            yield _("With %(count)s of the other members.", count=figure(len(partners)))
        else:
            yield _("With %(members)s.", members=abridged(partners, _MOST_PARTNERS_NAMED))
        yield _(
            "Received %(received)s from them, and gave %(given)s.",
            received=_kwh(bill.shared_in_wh),
            given=_kwh(bill.shared_out_wh),
        )
    yield from (
        gettext(ALLOCATIONS[mark]) for mark in bill.method.split("+") if mark in ALLOCATIONS
    )
    yield _(
        "Bought %(bought)s from the grid, and sold %(sold)s.",
        bought=_kwh(bill.grid_import_wh),
        sold=_kwh(bill.grid_export_wh),
    )


def _saved(bill: BillingRecord) -> int:
    return bill.solo_micros + bill.stored_micros - bill.amount_micros


def _rule(hour: Hour) -> Iterator[Part]:
    bill = hour.bill
    if bill.method == "schedule":
        yield _("Trades are paid as they were scheduled, and all else goes to or from the grid.")
        yield _(
            "Alone, with the change in fuel and wear, it would cost %(amount)s.",
            amount=_money(bill.alone_micros),
        )
        return
    if bill.rule == PRICE:
        yield gettext(RULES[PRICE].in_words)
    else:
        yield from _share_of_saving(hour)
    alone = _money(bill.alone_micros)
    yield _("Had it never joined, this hour would have cost %(amount)s.", amount=alone)


def _share_of_saving(hour: Hour) -> Iterator[Part]:
    bill = hour.bill
    apart = sum(other.solo_micros for other in hour.coalition)
    saving = sum(map(_saved, hour.coalition))
    if len(hour.coalition) > 1 and not hour.private:
        yield _(
            "Apart, the %(count)s members would have cost %(apart)s. Together "
            "they cost %(together)s, which saves %(saving)s.",
            count=figure(len(hour.coalition)),
            apart=_money(apart),
            together=_money(apart - saving),
            saving=_money(saving),
        )
    if len(hour.coalition) > 1 and bill.rule in RULES:
        yield gettext(RULES[bill.rule].in_words)
    if bill.error_micros:
        yield _(
            "The share is sampled (%(method)s), to about ± %(amount)s.",
            method=bill.method,
            amount=_money(bill.error_micros),
        )
    credit = _credit(hour)
    lines = [(_("Its cost on its own"), bill.solo_micros)]
    lines.append((_("Its part of the saving"), credit - _saved(bill)))
    if credit:
        lines.append((_("For batteries that served others"), -credit))
    if any(other.stored_micros for other in ([bill] if hour.private else hour.coalition)):
        yield _("These costs count energy into a battery as a credit, and out of one as a charge.")
        lines.append((_("The value that its own battery gained"), bill.stored_micros))
    yield _sum(*lines)


def _credit(hour: Hour) -> int:
    """Return the micros that a member earned by its battery, less those paid for others' wear."""
    billable = hour.billable
    if billable is None:
        return 0
    return round(float(credits_of(billable)[0, billable.terms.ids.index(hour.bill.member)]))


def _money_flows(hour: Hour, retail_price: bool) -> Iterator[Part]:
    bill, retailer = hour.bill, _("To its retailer, directly")
    if _collects_everything(hour):
        retailer = _("To its retailer, through the community")
    if retail_price and bool(bill.grid_import_wh) != bool(bill.grid_export_wh):
        wh = bill.grid_import_wh - bill.grid_export_wh
        retailer += f": {_kwh(abs(wh))} × {_average_price(bill.grid_micros, wh)}"
    yield _sum(
        *(list(_at_prices(hour)) or [(_("To its partners"), bill.transfer_micros)]),
        (_("Sharing fee"), bill.fee_micros),
        (retailer, bill.grid_micros),
    )


def _average_price(micros: int, wh: int) -> str:
    return price_text(100 * round(micros * 10 / wh))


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
        for words, wh, micros, sign in (
            (N_("Received %(energy)s × %(price)s"), received, paid, 1),
            (N_("Gave %(energy)s × %(price)s"), supplied, earned, -1),
        ):
            if wh:
                price = _average_price(sign * micros, wh)
                yield _(words, energy=_kwh(wh), price=price) + meter, micros
            elif micros:
                yield _("Rounding among like members"), micros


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
            name = (", " + _("meter %(meter)s", meter=meter.id)) * (meter.id != bill.member)
            yield name, own["in_wh"], own["out_wh"], own["paid"], own["earned"]


def _reversal(hour: Hour) -> Iterator[Part]:
    taken_back = f"{_money(-hour.bill.adjustment_micros)} {hour.currency}"
    yield _(
        "The hour should have had no bill, so its amount of %(amount)s was taken back.",
        amount=taken_back,
    )
    if hour.unbilled:
        yield _("It is not billed: %(cause)s.", cause=hour.unbilled)
    else:
        yield _("By the terms and readings as they now stand, it has no part in this hour.")


def _revisions(hour: Hour) -> Iterator[Part]:
    for revision, cause in hour.causes.items():
        yield _("Revision %(number)s comes from %(cause)s.", number=revision, cause=cause)
    if len(hour.revisions) > 1:
        yield _sum(*((_label(bill), bill.adjustment_micros) for bill in hour.revisions))


def _label(bill: BillingRecord) -> str:
    if bill.method == REVERSED:
        return _("Revision %(number)s, a reversal", number=bill.revision)
    if bill.quality == "actual":
        return _("Revision %(number)s, on actual readings", number=bill.revision)
    return _("Revision %(number)s, on estimated readings", number=bill.revision)
