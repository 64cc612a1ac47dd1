"""Turn what a Python caller gives into the files and options of a use case."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from streams.errors import InputError, check_choice
from streams.inputs.hints import OPTIONS, FileHints, parsed_hint
from streams.inputs.tables.sources import File
from streams.services import frames
from streams.services.deliveries import DeliveryFiles

Table = str | PathLike[str] | pd.DataFrame
Tables = Table | Iterable[Table]
Options = Mapping[str, object] | None
_NO_TABLES = (Mapping, bytes, np.ndarray, pd.Series, DataFrameGroupBy)  # though they are iterable


def delivery_files(
    readings: Tables, forecasts: Tables, prices: Tables, options: Options, notes: list[str]
) -> DeliveryFiles:
    if not (files := files_of(readings, "readings", notes)):
        raise InputError("give at least one file or DataFrame", field="readings")
    others = files_of(forecasts, "forecasts", notes), files_of(prices, "prices", notes)
    return DeliveryFiles(files, *others, hints_of(options))


def files_of(given: object, name: str, notes: list[str]) -> list[File]:
    if isinstance(given, str | PathLike):
        return [Path(given)]
    if isinstance(given, pd.DataFrame):
        notes += (f"{name}: {column} has no value at all" for column in frames.empty_columns(given))
        return [frames.as_source(given, name)]
    if not isinstance(given, Iterable) or isinstance(given, _NO_TABLES):
        raise InputError(f"give a path or a DataFrame, not {type(given).__name__}", field=name)
    return [file for n, one in enumerate(given) for file in files_of(one, f"{name}[{n}]", notes)]


def hints_of(options: Options) -> FileHints:
    if options is None:
        return FileHints()
    if not isinstance(options, Mapping):
        raise InputError(f"give a dict, not {type(options).__name__}", field="options")
    for name in options:
        check_choice("options", name, OPTIONS)
    listed = {name: v if isinstance(v, list | tuple) else [v] for name, v in options.items()}
    return FileHints(tuple(parsed_hint(name, str(v)) for name in listed for v in listed[name]))
