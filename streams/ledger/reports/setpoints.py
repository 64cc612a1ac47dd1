"""Read setpoints back from the ledger."""

from collections.abc import Iterator

from settlement.model.base import END_S, FIRST_S
from settlement.model.blocks import Output
from settlement.model.clock import utc_text
from settlement.model.codec import UNDECODABLE, decode_as
from settlement.model.outputs import Setpoints
from settlement.model.records import SetpointRecord
from streams.ledger.database import DamagedError, Database
from streams.ledger.queries import Record, matching

SETPOINT_COLUMNS = [name for name in SetpointRecord.model_fields if name != "plant"]


def setpoint_records(
    database: Database, community: str | None, first_s: int = FIRST_S, end_s: int = END_S
) -> Iterator[Record]:
    """Yield every revision of the setpoints that start in a time range, in order of issue."""
    where, parameters = matching(community=community)
    query = f"SELECT block FROM setpoints WHERE last_s >= ? AND first_s < ? AND {where}"
    first, end = utc_text(first_s), utc_text(end_s)
    for (packed,) in database.execute(f"{query} ORDER BY number", (first_s, end_s, *parameters)):
        try:
            block = decode_as(Output, bytes(packed))
        except UNDECODABLE:
            raise DamagedError from None
        if isinstance(block, Setpoints):
            block = _within(block, first_s, end_s)
        yield from (record for record in block.records() if first <= record["start"] < end)


def _within(block: Setpoints, first_s: int, end_s: int) -> Setpoints:
    """Drop the other intervals first: a block may hold weeks, and making records is slow."""
    wanted = (first_s <= block.start_s) & (block.start_s < end_s)
    names = ["fell_back", "start_s", "charge_wh", "level_mwh"] + ["policy"] * bool(
        block.policy.size
    )
    return block.model_copy(update={name: getattr(block, name)[wanted] for name in names})
