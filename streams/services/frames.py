"""DataFrames in and out: as a file for the readers, and as the exports' tables."""

import io
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

from settlement.model.base import SCHEMA_VERSION
from settlement.model.blocks import Output
from settlement.model.clock import utc_text
from settlement.model.outputs import BILL_FIGURES, REVERSED, Bills, Rejected, record_id
from streams.documents.wording import SIMULATED
from streams.embedded.settling import settle_in_memory
from streams.embedded.warnings import warnings_of
from streams.errors import InputError
from streams.inputs.config_file import Config, config_of, path_of
from streams.inputs.delivery import open_delivery
from streams.inputs.tables.sources import Source, in_memory
from streams.ledger.exports import EXPORTS, in_units
from streams.ledger.queries import Record
from streams.services.deliveries import DeliveryFiles


def settle_to_frames(
    config: Config, files: DeliveryFiles
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Settle files without a ledger. Returns the latest records by kind, and all notes."""
    notes: list[str] = []
    blocks: list[Bills] = []
    rejections: dict[str, dict[str, object]] = {}  # by id

    def collect(output: Output) -> None:
        if isinstance(output, Bills):
            blocks.append(output)
        elif isinstance(output, Rejected):
            rejections.update((record.id, record.model_dump()) for record in output.rejections)

    with open_delivery(config_of(config, notes), *files, config_path=path_of(config)) as delivery:
        result, _ = settle_in_memory(delivery, collect)
    bills = latest_bills(blocks)
    seats = EXPORTS["coalitions"][0]
    statements = frame_of(map(in_units, result.statements), EXPORTS["statements"][0])
    frames = {
        "bills": bills,
        # Like the other tables, an empty one has no types.
        "statements": statements if result.statements else statements.astype(object),
        "coalitions": bills[seats].sort_values(seats, ignore_index=True),
        "rejected": pd.DataFrame(list(rejections.values()), columns=EXPORTS["rejected"][0]),
    }
    notes += [SIMULATED] * any(statement.simulated for statement in result.statements)
    return frames, [*notes, *delivery.notes, *warnings_of(result, None, stored=False)]


def as_source(frame: pd.DataFrame, name: str) -> Source:
    """As a Parquet file, so that it is read and checked as any file is."""
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
    for column in frame.columns[frame.columns.duplicated()]:
        raise InputError(f"{name}:1: the column {column!r} appears twice")
    if frame.columns.empty:
        raise InputError(f"{name}: the DataFrame has no columns")
    content = io.BytesIO()
    try:
        plain = pd.DataFrame({column: _plain(frame[column]).array for column in frame.columns})
        plain.to_parquet(content, index=False)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"{name}: it holds more than text, numbers and times: {error}") from None
    return in_memory(name, content.getvalue())


def _plain(column: pd.Series) -> pd.Series:
    """Numbers, times or text. Parquet would store a duration or a period as a bare number."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.SparseDtype):
        return _plain(pd.Series(np.asarray(column)))
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.Series(pd.PeriodIndex(column).to_timestamp())
    if column.dtype.kind in "iufM" or isinstance(column.dtype, pd.StringDtype):
        return column
    # Objects may mix numbers, text and times; the reader names the cell at fault.
    return column.astype(object).map(_text, na_action="ignore").astype("string")


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():  # meter 2.0 is meter 2, as among floats
        return str(int(cell))
    return cell.decode() if isinstance(cell, bytes) else str(cell)


def empty_columns(frame: pd.DataFrame) -> list[str]:
    """Of energy. pandas leaves one behind, in silence, when two indexes do not line up."""
    energy = ((str(name), cells) for name, cells in frame.items() if str(name).endswith("wh"))
    return [name for name, cells in energy if cells.isna().all()]


def latest_bills(blocks: Iterable[Bills]) -> pd.DataFrame:
    frames = [_bills_frame(bills) for bills in blocks]
    if not frames:
        return pd.DataFrame(columns=EXPORTS["billing"][0])
    key = ["window_start", "member"]
    latest = pd.concat(frames).drop_duplicates(key, keep="last")
    latest = latest[latest["method"] != REVERSED]
    return latest.sort_values(key, ignore_index=True)[EXPORTS["billing"][0]]


def _bills_frame(bills: Bills) -> pd.DataFrame:
    starts_s, start = np.unique(bills.start_s, return_inverse=True)
    stamps = np.array([f"/{utc_text(start_s)}/" for start_s in starts_s.tolist()], object)
    prefixes = np.array([record_id(bills.community, member) for member in bills.members], object)
    columns = {
        "schema_version": SCHEMA_VERSION,
        "id": prefixes[bills.member] + stamps[start] + bills.revision.astype(str).astype(object),
        "community": bills.community,
        "member": np.array(bills.members, object)[bills.member],
        "window_start": pd.to_datetime(bills.start_s, unit="s", utc=True),
        "revision": bills.revision,
        "coalition": bills.coalition,
        "rule": bills.rule,
        "method": np.array(bills.methods, object)[bills.method],
        "quality": np.array(["actual", "estimated"], object)[bills.estimated.astype(int)],
    }
    figures = dict(zip(BILL_FIGURES, bills.figures, strict=True))
    return pd.DataFrame(columns | figures | {"currency": bills.currency})


def frame_of(rows: Iterable[Record], columns: list[str]) -> pd.DataFrame:
    """The rows' columns, with money and energy as floats."""
    frame = pd.DataFrame([[row[name] for name in columns] for row in rows], columns=columns)
    for name in frame.columns[frame.dtypes != "int64"]:
        given = frame[name].dropna()
        if name.endswith("kwh") or (len(given) and isinstance(given.iloc[0], Decimal)):
            frame[name] = frame[name].astype(float)
        elif name in ("simulated", "adjusted"):
            frame[name] = frame[name].isin([True, "true"])
        elif name == "window_start":
            frame[name] = pd.to_datetime(frame[name], utc=True)
    return frame
