"""The accounts to which the journal posts, and by which the community's own account is summed."""

from typing import NamedTuple

from settlement.billing.months.lines import combined
from settlement.model.invoicing import months_in
from settlement.model.records import InvoiceRecord, LineKind, StatementLine

BANK, MEMBERS, OPENING = "assets:bank", "assets:members", "equity:opening"
CLEARING = "assets:clearing"  # what a payment run has sent, and no statement has confirmed
UNMATCHED = "assets:unmatched"
BANK_FEES, WRITTEN_OFF = "expenses:bank-fees", "expenses:written-off"
OTHER_INCOME, OTHER_EXPENSES = "income:other", "expenses:other"
OUTPUT_VAT, INPUT_VAT = "liabilities:vat", "assets:input-vat"
VAT_COST = "expenses:vat"  # what the community pays while it charges none, and so cannot reclaim


class LedgerAccount(NamedTuple):
    name: str
    entry: str  # of the community's own account


_KINDS: dict[LedgerAccount, tuple[LineKind, ...]] = {
    LedgerAccount("income:energy", "margin"): (
        "received",
        "deviation",
        "guarantee",
        "battery_reward",
    ),
    LedgerAccount("expenses:energy", "margin"): ("supplied",),
    LedgerAccount("income:fees", "fees"): ("membership_fee", "yearly_fee", "meter_fee"),
    LedgerAccount("income:charges", "fees"): ("charge",),
    LedgerAccount("expenses:income-paid-out", "income_paid"): ("income", "earned"),
    LedgerAccount("income:rounding", "rounding"): ("rounding",),
    LedgerAccount("liabilities:sharing-fees", "sharing_fees"): ("sharing_fee",),
    LedgerAccount("liabilities:levies", "levies"): ("levy",),
    LedgerAccount("liabilities:retailers", "retailers"): (
        *("grid_import", "grid_export", "network_rebate", "standing_charge", "peak"),
    ),
}
_ACCOUNTS = {kind: account for account, kinds in _KINDS.items() for kind in kinds}


def account_of(line: StatementLine) -> LedgerAccount:
    if line.kind != "vat":
        return _ACCOUNTS[line.kind]
    if line.vat_is_cost:
        return LedgerAccount(f"{VAT_COST}:{100 * line.vat_rate:.6g}", "vat_cost")
    name = INPUT_VAT if line.side == "sales" else OUTPUT_VAT
    return LedgerAccount(f"{name}:{100 * line.vat_rate:.6g}", "vat")


def taxes_of(document: InvoiceRecord) -> list[StatementLine]:
    """Return a document's VAT, with the part that is the community's cost in lines of its own."""
    stated = [line for line in document.settles if line.kind == "vat"]
    if not (costs := [line for line in stated if line.vat_is_cost]):
        return document.vat
    if len(costs) == len(stated):  # the document's own figures, which are rounded once
        return [tax.model_copy(update={"vat_is_cost": True}) for tax in document.vat]
    month = {"period": months_in(document.period)[-1]}
    taken_out = [line.model_copy(update=month | {"vat_is_cost": False}) for line in costs]
    return combined([*document.vat, *(line.model_copy(update=month) for line in costs)], taken_out)
