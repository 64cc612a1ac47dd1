"""Words that several pages and commands share."""

from settlement.model.currency import as_price
from settlement.model.records import LineKind, StatementLine

SIMULATED = "Batteries are simulated: these bills rest on flows that no meter has measured."
ALLOCATIONS = {
    "static": "By the static key, each meter gets at most its share of all export.",
    "dynamic": "By the dynamic key, all export goes to the meters in proportion to their import.",
    "redistributed": "All export goes to the meters by their shares, and leftovers do so again.",
    "operator": "The grid operator allocated the energy, and its figures are billed.",
}
_KINDS: dict[LineKind, str] = {
    "received": "Energy from the community",
    "supplied": "Energy to the community",
    "deviation": "Deviations from the schedule",
    "sharing_fee": "Sharing fee",
    "levy": "Levy",
    "membership_fee": "Membership fee",
    "yearly_fee": "Yearly fee, this month's part",
    "meter_fee": "Meter fee",
    "guarantee": "Guarantee that nobody pays more than alone",
    "battery_reward": "Reward for batteries that served the community",
    "income": "Your part of the community's income",
    "earned": "What your plant earned the community",
    "grid_import": "Energy from the grid",
    "grid_export": "Energy to the grid",
    "network_rebate": "Lower network charge on shared energy",
    "standing_charge": "The retailer's monthly fee",
    "peak": "The month's peak",
    "rounding": "Rounding",
    "vat": "VAT",
}


def label_of(line: StatementLine) -> str:
    if line.kind == "vat":
        return f"VAT of {100 * line.vat_rate:.6g} % on {line.side}"
    details: list[object] = [line.name, line.meter and f"meter {line.meter}"]
    details += [
        line.asset and f"your part of {line.asset}",
        line.reverse_charge and "reverse charge",
    ]
    return ", ".join([_KINDS[line.kind], *(str(detail) for detail in details if detail)])


def quantity_of(line: StatementLine) -> str:
    if line.wh is None:
        return ""
    price = "" if line.price_micros is None else f" × {as_price(line.price_micros)}"
    return f"{line.wh / 1000:,.3f} kWh{price}"
