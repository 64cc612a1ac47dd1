"""Turn a market's quotes into the tariffs' price series, choosing area, unit and auction."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from settlement.model.base import MAX_PRICE_PER_KWH
from settlement.model.config import Community
from streams.inputs.formats.builder import overlapping
from streams.inputs.formats.prices.entsoe import AREAS
from streams.inputs.formats.prices.quotes import QUOTE, Curve, Quotes
from streams.inputs.price_units import divisor

_Rows = NDArray[np.void]  # of `QUOTE`


def series_in(quotes: Quotes, config: Community) -> Iterator[tuple[str, _Rows]]:
    """Yield each configured series in the quotes, with prices per kWh. Raises `ValueError`."""
    if not (curves := quotes.curves()):
        raise ValueError("there is no price in it" + "".join(f"; {n}" for n in quotes.notes))
    areas = sorted({curve.area for curve in curves})
    for series, area in _areas_by_series(sorted(config.price_series()), areas, quotes).items():
        own = {curve: rows for curve, rows in curves.items() if curve.area == area}
        yield series, _best(own, config.currency, quotes)


def _is_named(area: str, series: str) -> bool:
    """Whether a series is named after an area, as `spot_se3` is after `SE3`."""
    name, whole = ("_".join(re.findall(r"[^\W_]+", text.lower())) for text in (area, series))
    return bool(name) and f"_{name}_" in f"_{whole}_"


def _areas_by_series(named: list[str], areas: list[str], quotes: Quotes) -> dict[str, str]:
    fitting = {series: [area for area in areas if _is_named(area, series)] for series in named}
    if chosen := {series: found[0] for series, found in fitting.items() if len(found) == 1}:
        return chosen
    shown = ", ".join(map(repr, areas[:40]))
    # A series that is named after another area is not this one's.
    free = [s for s in named if not (any(areas) and any(_is_named(a, s) for a in AREAS.values()))]
    if len(areas) == len(free) == 1:
        quotes.note(f"its prices{f' of {shown}' * any(areas)} are taken for the series {free[0]!r}")
        return {free[0]: areas[0]}
    wanted = ", ".join(map(repr, named))
    if not any(areas):
        raise ValueError(f"it does not say which of the series {wanted} it is; give it as a table")
    raise ValueError(
        f"it has prices of {shown}, and the tariffs use {wanted}; name a series after its area, "
        f'as in {{ series = "{areas[0]}" }}'
    )


def _best(curves: dict[Curve, _Rows], currency: str, quotes: Quotes) -> _Rows:
    # Some areas are published in two currencies.
    usable = [curve for curve in curves if curve.unit.upper().startswith(currency)] or list(curves)
    if len(usable) < len(curves):
        quotes.note(f"its prices in currencies other than {currency} are left out")
    taken, outranked = np.zeros(0, QUOTE), 0
    for curve in usable:
        rows = curves[curve].copy()
        if not re.match(r"\s*[^\s/]", curve.unit):
            raise ValueError(f"the unit {curve.unit[:40]!r} names no currency")
        rows["price"] /= divisor(curve.unit, currency)
        if (abs(rows["price"]) > MAX_PRICE_PER_KWH).any():
            raise ValueError(f"a price is beyond {MAX_PRICE_PER_KWH:,} per kWh")
        covered = overlapping(rows, taken)
        taken, outranked = np.concatenate([taken, rows[~covered]]), outranked + int(covered.sum())
    if outranked:
        quotes.note(f"prices of a second auction or resolution for a time left out: {outranked:,}")
    return taken
