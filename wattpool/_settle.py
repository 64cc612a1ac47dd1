"""Settle readings in one call, and get the books as DataFrames."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from settlement.errors import InputError
from settlement.model.faults import unknown_name
from settlement.model.outputs import Bills, Rejected, Statements
from settlement.pipeline import memory_stores
from streams.documents.wording import SIMULATED
from streams.embedded import frames
from streams.embedded.settling import EstimatedHours, RunResult, outputs_of
from streams.embedded.warnings import warnings_of
from streams.inputs.config_file import Config, config_of
from streams.inputs.delivery import open_delivery
from streams.inputs.hints import OPTIONS, FileHints, parsed_hint
from streams.inputs.tables.sources import File

Table = str | PathLike[str] | pd.DataFrame
Tables = Table | Iterable[Table]
_NO_TABLES = (Mapping, bytes, np.ndarray, pd.Series, DataFrameGroupBy)  # though they are iterable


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
    options: Mapping[str, object] | None = None,
) -> Books:
    """What `wattpool run` would bill in a new folder. Nothing is stored.

    `options` say what a file leaves open, as the command's do: `{"timezone": "UTC"}`.
    Raises `InputError`.
    """
    terms = Path(config) if isinstance(config, str | PathLike) else config_of(config)
    notes: list[str] = []
    files = _files(readings, "readings", notes)
    if not files:
        raise InputError("readings: give at least one file or DataFrame")
    others = _files(forecasts, "forecasts", notes), _files(prices, "prices", notes)
    stores, outcome = memory_stores(), RunResult()
    with open_delivery(terms, files, *others, _hints(options)) as delivery:
        kept = (Bills, Statements, Rejected)
        made = outputs_of(delivery, delivery.events(), stores, outcome)
        outputs = [output for output in made if isinstance(output, kept)]
    outcome.look_at(stores["intake"])
    outcome.require_prices(delivery)
    blocks, estimated = [o for o in outputs if isinstance(o, Bills)], EstimatedHours()
    for block in blocks:
        estimated.take(block)
    outcome.estimated, bills = list(estimated.spans()), frames.latest_bills(blocks)
    statements = (s for o in outputs if isinstance(o, Statements) for s in o.statements)
    outcome.statements = list({(s.period, s.member): s for s in statements}.values())
    notes += [SIMULATED] * any(statement.simulated for statement in outcome.statements)
    rejections = (r for o in outputs if isinstance(o, Rejected) for r in o.rejections)
    return Books(
        bills=bills,
        statements=frames.statements_frame(outcome.statements),
        coalitions=frames.seats_in(bills),
        rejected=frames.rejections_frame(rejections),
        notes=[*notes, *delivery.notes, *warnings_of(delivery.config, outcome, None, stored=False)],
    )


def _files(given: object, name: str, notes: list[str]) -> list[File]:
    if isinstance(given, str | PathLike):
        return [Path(given)]
    if isinstance(given, pd.DataFrame):
        notes += (f"{name}: {column} has no value at all" for column in frames.empty_columns(given))
        return [frames.as_source(given, name)]
    if not isinstance(given, Iterable) or isinstance(given, _NO_TABLES):
        raise InputError(f"{name}: give a path or a DataFrame, not {type(given).__name__}")
    return [file for n, one in enumerate(given) for file in _files(one, f"{name}[{n}]", notes)]


def _hints(options: Mapping[str, object] | None) -> FileHints:
    if options is None:
        return FileHints()
    if not isinstance(options, Mapping):
        raise InputError(f"options: give a dict, not {type(options).__name__}")
    for name in options.keys() - OPTIONS.keys():
        raise InputError(f"options: {unknown_name(str(name), OPTIONS)}")
    listed = {name: v if isinstance(v, list | tuple) else [v] for name, v in options.items()}
    return FileHints(tuple(parsed_hint(name, str(v)) for name in listed for v in listed[name]))
