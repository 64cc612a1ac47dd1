"""Each member's month in a few figures, read from its statement and not from its hourly bills."""

from pydantic import BaseModel

from settlement.model.records import REVERSED_NOTE, StatementRecord
from streams.ledger.database import Database
from streams.ledger.queries import latest_statements, parsed, statement_texts


class StatedMonth(BaseModel):
    """The fields of a statement that are added up. Skipping its lines makes a year quick."""

    member: str
    period: str
    status: str = ""  # empty where the month has only hourly bills so far
    note: str = ""
    hours: int
    estimated_hours: int
    grid_import_wh: int
    grid_export_wh: int
    shared_in_wh: int
    shared_out_wh: int
    forecast_error_wh: int = 0
    energy_micros: int = 0
    vat_micros: int = 0
    amount_micros: int = 0
    alone_micros: int
    saving_micros: int
    net_saving_micros: int | None = None
    adjustment_micros: int = 0
    due_micros: int | None = None  # for the month itself, without corrections to earlier ones
    retailer_micros: int | None = None
    simulated: bool = False


def stated_month(
    database: Database, community: str, member: str | None, period: str
) -> list[StatedMonth]:
    texts = statement_texts(database, community, member, period)
    months = [parsed(StatedMonth, text) for text in texts]
    if any(month.due_micros is None or month.adjustment_micros for month in months):
        return list(map(_own_part, latest_statements(database, community, member, period)))
    return [month for month in months if month.note != REVERSED_NOTE]


def _own_part(statement: StatementRecord) -> StatedMonth:
    month = StatedMonth.model_validate(statement, from_attributes=True)
    if month.due_micros is not None:
        month.due_micros -= sum(one.micros for one in statement.lines if one.period != month.period)
    return month
