"""The community's own account: a breakdown of the total due on its members' statements."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from fractions import Fraction

from pydantic import BaseModel, Field

from settlement.model.currency import unit_micros
from settlement.model.records import StatementLine, StatementRecord
from settlement.numerics.rounding import to_unit
from streams.ledger.reports.chart_of_accounts import account_of

# The account's entries and their labels. They add up to what is due from the members.
ENTRIES = {
    "margin": "Margin on shared energy",
    "imbalance": "Imbalance between received and supplied energy",
    "fees": "Fees for membership and meters",
    "income_paid": "Outside income, paid to members",
    "rounding": "Rounding",
    "vat_cost": "VAT paid that cannot be reclaimed",
    "sharing_fees": "Sharing fees, to pass on",
    "levies": "Levies, to pass on",
    "retailers": "Retailers' bills, to pay",
    "vat": "VAT, to pass on",
}
_RETAINED = ("margin", "imbalance", "fees", "income_paid", "rounding", "vat_cost")


class CommunityAccount(BaseModel):
    """One month's statements. Money is in micros, and positive if the community gets it."""

    community: str
    period: str
    currency: str
    due_micros: int = Field(description="From all members.")
    entries: dict[str, int] = Field(description="They add up to `due_micros`.")
    imbalance_wh: int = Field(description="Received less supplied.")
    income_micros: int = Field(description="What shared energy earned from outside.")
    result_micros: int = Field(description="What stays with the community.")


def accounts_of(statements: Iterable[StatementRecord]) -> list[CommunityAccount]:
    """Return an account per community and month, ignoring statements with no amount due stated."""
    months = defaultdict(list)
    for statement in statements:
        if statement.due_micros is not None:
            months[statement.community, statement.period].append(statement)
    return [_account(group) for _, group in sorted(months.items())]


def _account(statements: list[StatementRecord]) -> CommunityAccount:
    first, lines = statements[0], [line for statement in statements for line in statement.lines]
    entries, wh = Counter(dict.fromkeys(ENTRIES, 0)), Counter[str]()
    for line in lines:
        entries[account_of(line).entry] += line.micros
        wh[line.kind] += line.wh or 0
    earned = sum(line.base_micros for line in lines if line.kind == "earned")
    imbalance_wh = wh["received"] - wh["supplied"]
    traded = [line for line in lines if line.kind in ("received", "supplied")]
    by_rule = sum(line.micros for line in traded if not _has_a_price(line))
    moved = {"imbalance": _at_suppliers_prices(imbalance_wh, traded, first.currency)}
    if earned:
        moved["income_paid"] = by_rule
    elif imbalance_wh:
        moved["imbalance"] += by_rule
    entries.update(moved | {"margin": -sum(moved.values())})
    return CommunityAccount(
        community=first.community,
        period=first.period,
        currency=first.currency,
        due_micros=sum(statement.due_micros or 0 for statement in statements),
        entries=entries,
        imbalance_wh=imbalance_wh,
        income_micros=earned,
        result_micros=earned + sum(entries[name] for name in _RETAINED),
    )


def _has_a_price(line: StatementLine) -> bool:
    return line.meter is not None or line.price_micros is not None


def _at_suppliers_prices(wh: int, traded: list[StatementLine], currency: str) -> int:
    supplied = [line for line in traded if line.kind == "supplied" and _has_a_price(line)]
    if not (supplied_wh := sum(line.wh or 0 for line in supplied)):
        return 0
    micros = Fraction(-sum(line.micros for line in supplied) * wh, supplied_wh)
    return to_unit(micros, unit_micros(currency))
