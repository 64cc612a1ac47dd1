"""Settle readings in one call, and get the books as DataFrames."""

from dataclasses import dataclass

import pandas as pd

from streams.inputs.config_file import Config
from streams.services.frames import settle_to_frames
from wattpool._arguments import Options, Tables, delivery_files


@dataclass(frozen=True, eq=False, repr=False)
class Books:
    """The latest revisions, with the columns of `wattpool export`."""

    bills: pd.DataFrame
    statements: pd.DataFrame
    coalitions: pd.DataFrame
    rejected: pd.DataFrame
    notes: list[str]
    """What the readers left out or repaired, and what `wattpool run` would warn of."""

    def __repr__(self) -> str:
        tables = ("bills", "statements", "rejected", "notes")
        return f"<Books: {', '.join(f'{len(getattr(self, name)):,} {name}' for name in tables)}>"


def settle(
    config: Config,
    readings: Tables,
    *,
    forecasts: Tables = (),
    prices: Tables = (),
    options: Options = None,
) -> Books:
    """What `wattpool run` would bill in a new folder. Nothing is stored.

    `options` say what a file leaves open, as the command's do: `{"timezone": "UTC"}`.
    Raises `InputError`.
    """
    notes: list[str] = []
    files = delivery_files(readings, forecasts, prices, options, notes)
    tables, more = settle_to_frames(config, files)
    return Books(**tables, notes=notes + more)
