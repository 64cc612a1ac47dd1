"""Compare variants of the terms in one call, and get the figures as DataFrames."""

from dataclasses import dataclass

import pandas as pd

from streams.documents.variants import coverage_text, short_text
from streams.errors import InputError
from streams.inputs.config_file import Config
from streams.services.comparing import Variants, compare_variants, rows_of
from wattpool._arguments import Options, Table, Tables, delivery_files, files_of


@dataclass(frozen=True, eq=False)
class Comparison:
    """The first variant is `current terms`. Money is in units of the currency."""

    variants: pd.DataFrame
    members: pd.DataFrame
    shares: pd.DataFrame
    notes: list[str]


def compare(
    config: Config,
    readings: Tables,
    variants: Variants,
    *,
    forecasts: Tables = (),
    prices: Tables = (),
    generation: Table | None = None,
    options: Options = None,
) -> Comparison:
    """Settle the readings under the terms and each variant, in memory. Raises `InputError`.

    `variants` is the path of a file, or a list of its tables as dicts.
    """
    notes: list[str] = []
    files = delivery_files(readings, forecasts, prices, options, notes)
    made = [] if generation is None else files_of(generation, "generation", notes)
    if len(made) > 1:
        raise InputError("give one path or DataFrame", field="generation")
    found = compare_variants(config, variants, files, generation=next(iter(made), None))
    notes += found.notes + [f"{coverage_text(found)} {short_text()}"] * found.is_short
    rows = rows_of(found)
    return Comparison(
        pd.DataFrame(rows["variants"]).set_index("variant").apply(pd.to_numeric),
        pd.DataFrame(rows["members"]),
        pd.DataFrame(rows["shares"], columns=["variant", "meter", "share"]),
        notes,
    )
