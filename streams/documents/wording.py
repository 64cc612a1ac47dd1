"""Words that several pages and commands share."""

from decimal import Decimal

from settlement.model.currency import as_price
from settlement.model.records import LineKind, StatementLine
from streams.documents.language import N_, _, figure, gettext

SIMULATED = N_("Batteries are simulated: these bills rest on flows that no meter has measured.")
ALLOCATIONS = {
    "static": N_("By the static key, each meter gets at most its share of all export."),
    "dynamic": N_(
        "By the dynamic key, all export goes to the meters in proportion to their import."
    ),
    "redistributed": N_(
        "All export goes to the meters by their shares, and leftovers do so again."
    ),
    "operator": N_("The grid operator allocated the energy, and its figures are billed."),
}
_KINDS: dict[LineKind, str] = {
    "received": N_("Energy from the community"),
    "supplied": N_("Energy to the community"),
    "deviation": N_("Deviations from the schedule"),
    "sharing_fee": N_("Sharing fee"),
    "levy": N_("Levy"),
    "membership_fee": N_("Membership fee"),
    "yearly_fee": N_("Yearly fee, this month's part"),
    "meter_fee": N_("Meter fee"),
    "guarantee": N_("Guarantee that nobody pays more than alone"),
    "battery_reward": N_("Reward for batteries that served the community"),
    "income": N_("Your part of the community's income"),
    "earned": N_("What your plant earned the community"),
    "grid_import": N_("Energy from the grid"),
    "grid_export": N_("Energy to the grid"),
    "network_rebate": N_("Lower network charge on shared energy"),
    "standing_charge": N_("The retailer's monthly fee"),
    "peak": N_("The month's peak"),
    "rounding": N_("Rounding"),
    "vat": N_("VAT"),
}


def label_of(line: StatementLine) -> str:
    if line.kind == "vat":
        rate = figure(100 * line.vat_rate, ".6g")
        if line.side == "sales":
            return _("VAT of %(rate)s %% on sales", rate=rate)
        return _("VAT of %(rate)s %% on purchases", rate=rate)
    details: list[object] = [line.name, line.meter and _("meter %(meter)s", meter=line.meter)]
    details += [
        line.asset and _("your part of %(asset)s", asset=line.asset),
        line.reverse_charge and _("reverse charge"),
    ]
    return ", ".join([gettext(_KINDS[line.kind]), *(str(detail) for detail in details if detail)])


def quantity_of(line: StatementLine) -> str:
    if line.wh is None:
        return ""
    price = "" if line.price_micros is None else f" × {price_text(line.price_micros)}"
    return f"{figure(line.wh / 1000, '.3f')} kWh{price}"


def price_text(micros: int) -> str:
    return figure(Decimal(as_price(micros)), "f")
