"""Add up statements for the summary, the pages and the studies."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any

from settlement.model.records import StatementRecord
from streams.ledger.reports.stated import StatedMonth


@dataclass
class Totals:
    energy_micros: int = 0
    adjustment_micros: int = 0
    vat_micros: int = 0
    amount_micros: int = 0
    alone_micros: int = 0
    saving_micros: int = 0
    grid_import_wh: int = 0
    grid_export_wh: int = 0
    shared_in_wh: int = 0
    shared_out_wh: int = 0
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
        return self.alone_micros - self.saving_micros


def totals_of(statements: Iterable[StatementRecord | StatedMonth]) -> Totals:
    records = list(statements)
    totals: dict[str, Any] = {}
    for field in fields(Totals):
        try:
            totals[field.name] = sum(map(attrgetter(field.name), records))
        except TypeError:  # a statement lacks the figure
            totals[field.name] = None
    if totals["net_saving_micros"] is None:  # a statement of format 1 has only the saving
        totals["net_saving_micros"] = sum(
            s.saving_micros if s.net_saving_micros is None else s.net_saving_micros for s in records
        )
    return Totals(**totals | {"simulated": totals["simulated"] > 0})


def totals_by(key: str, statements: Iterable[StatementRecord | StatedMonth]) -> dict[str, Totals]:
    """Total the statements grouped by the field `key`, which is `member` or `period`."""
    groups = defaultdict(list)
    for statement in statements:
        groups[getattr(statement, key)].append(statement)
    return {name: totals_of(group) for name, group in sorted(groups.items())}
