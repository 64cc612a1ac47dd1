"""Add up statements for the summary and the report."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

from settlement.model.records import StatementRecord


@dataclass
class Totals:
    energy_micros: int = 0
    guarantee_micros: int = 0
    adjustment_micros: int = 0
    vat_micros: int = 0
    amount_micros: int = 0
    alone_micros: int = 0
    saving_micros: int = 0
    shared_in_wh: int = 0
    forecast_error_wh: int = 0
    hours: int = 0
    estimated_hours: int = 0
    due_micros: int | None = 0  # None if any statement lacks the figure
    retailer_micros: int | None = 0
    net_saving_micros: int = 0
    simulated: bool = False

    @property
    def together_micros(self) -> int:
        """The energy cost in micros after the guarantee, to compare with `alone_micros`."""
        return self.energy_micros + self.guarantee_micros


def totals_of(statements: Iterable[StatementRecord]) -> Totals:
    records = list(statements)
    totals: dict[str, Any] = {}
    for field in fields(Totals):
        values = [getattr(statement, field.name) for statement in records]
        totals[field.name] = None if None in values else sum(values)
    if totals["net_saving_micros"] is None:
        totals["net_saving_micros"] = totals["saving_micros"]
    return Totals(**totals | {"simulated": totals["simulated"] > 0})


def totals_by(key: str, statements: Iterable[StatementRecord]) -> dict[str, Totals]:
    """Total the statements grouped by the field `key`, which is `member` or `period`."""
    groups = defaultdict(list)
    for statement in statements:
        groups[getattr(statement, key)].append(statement)
    return {name: totals_of(group) for name, group in sorted(groups.items())}
