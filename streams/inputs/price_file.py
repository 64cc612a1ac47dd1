"""Prices: a market's download, or a table of `start`, perhaps `end`, and each series."""

import re

import numpy as np
from numpy.typing import NDArray

from settlement.intake.prices import STEP_S
from settlement.model.base import MAX_PRICE_PER_KWH
from settlement.model.clock import HOUR_S, utc_text
from settlement.model.config import Community
from settlement.model.inputs import Prices
from settlement.numerics.arrays import Floats, Ints
from streams.errors import InputError, faults_at
from streams.inputs.formats.builder import overlapping
from streams.inputs.formats.prices import (
    awattar,
    entsoe,
    entsoe_csv,
    esios,
    nord_pool,
    spanish_coefficients,
)
from streams.inputs.formats.prices.entsoe import AREAS
from streams.inputs.formats.prices.quotes import QUOTE, Curve, Quotes
from streams.inputs.formats.tabular.layout import Layout, by_profile, is_own_header, time_layout
from streams.inputs.formats.tabular.profile import Profile, described_tables, read_profile
from streams.inputs.formats.tabular.row_times import RowTimes
from streams.inputs.hints import Hints
from streams.inputs.price_units import check_currency, divisor, is_implausibly_high, states_unit
from streams.inputs.tables.sources import File, only_source_in
from streams.inputs.tables.table import Chunk, Table, column_name, refuse_markup

_MARKETS = (entsoe, entsoe_csv, nord_pool, awattar, esios)
_OWN_UNITS = ("", "_per_kwh", "_per_mwh")
_OPTIONS = ("timezone", "stamps", "interval", "date_order", "decimal", "encoding", "profile")
_PROFILE_KEYS = {
    "format",
    "header",
    "requires",
    "timezone",
    "date_order",
    "decimal",
    "date",
    "start",
    "end_date",
    "end",
    "hour_number",
    "duration",
    "unit",
    "notes",
    "values",
}
_VALUE_KEYS = {"column", "series", "price_unit"}
_Rows = NDArray[np.void]  # of `QUOTE`


def check_price_options(named: list[tuple[str, str]]) -> None:
    """Refuse options that do not apply to prices. `named` has each option and file pattern."""
    for option, pattern in named:
        if option not in _OPTIONS:
            advice = "; end its column's name in _per_kwh or _per_mwh" * (option == "unit")
            raise InputError(
                f"the option `{option}` is not for a file of prices such as {pattern!r}; "
                f"leave it out{advice}"
            )


def read_prices(path: File, config: Community, hints: Hints, notes: list[str]) -> list[Prices]:
    """Read a file's prices of the series that the configuration names. Empty cells are skipped."""
    source, events = only_source_in(path), []
    if spanish_coefficients.recognises(source):
        return spanish_coefficients.read(source, config, notes)
    if not config.price_series():
        cause = 'no tariff uses a series; write a price as { series = "NAME" }'
        raise InputError(f"{source}:1: {cause}")
    for market in _MARKETS:
        if market.recognises(source):
            return _of_market(source.name, market.read(source), config, notes)
    name = min(config.price_series())
    refuse_markup(source, f"start, end and {name}_per_kwh or {name}_per_mwh")
    profile = read_profile(hints.profile) if hints.profile else None

    def is_header(row: list[str]) -> bool:
        return is_own_header(row) or bool(profile and not profile.lacks(row))

    for table in described_tables(source, is_header, hints, profile):
        events += _read(table, profile, config)
        notes += [f"{table}: {note}" for note in table.notes]
    return events


def _described_layout(table: Table, profile: Profile | None) -> Layout | None:
    """Lay a table out by the user's profile. None if it is our own, and the profile another's."""
    if not profile:
        return None
    foreign = profile.model_fields_set - _PROFILE_KEYS
    foreign |= {key for value in profile.values for key in value.model_fields_set - _VALUE_KEYS}
    if not ((lacking := profile.lacks(table.header)) or foreign):
        return by_profile(table, profile)
    if is_own_header(table.header):
        return None
    raise table.header_fault(
        f"the profile needs a column {lacking}, but finds {table.shown_header}"
        if lacking
        else f"a profile of prices has no `{min(foreign)}`; remove it, and state a unit as in "
        'price_unit = "EUR/MWh"'
    )


def _described_columns(
    table: Table, layout: Layout, config: Community
) -> dict[str, tuple[str, str | None]]:
    """Return each series' column, and the unit that the profile gives it."""
    named, columns = sorted(config.price_series()), dict[str, tuple[str, str | None]]()
    for one in layout.series:
        series = one.value.series or (named[0] if len(named) == 1 else "")
        if series not in named or series in columns:
            raise table.header_fault(
                f"give {one.column!r} a `series` of its own in the profile, of those that the "
                f"tariffs use: {', '.join(map(repr, named))}"
            )
        columns[series] = one.column, one.value.price_unit
    return columns


def _read(table: Table, profile: Profile | None, config: Community) -> list[Prices]:
    described = _described_layout(table, profile)
    layout, hints = described or time_layout(table), table.hints
    if layout.single_time and not hints.stamps:
        cause = "its times may be starts or ends; add the option `stamps` start or end"
        raise table.header_fault(cause)
    if described:
        columns = _described_columns(table, layout, config)
    else:
        columns = {series: (one, None) for series, one in _series_columns(table, config).items()}
    if not (chunks := list(table.chunks())):
        raise InputError(f"{table}: there is no price below the header")
    both = (layout["start"] and layout["end"]) or layout["duration"] or layout["hour_number"]
    timing = RowTimes(table, layout, config.clock.zone, None)
    rows = np.zeros(sum(map(len, chunks)), QUOTE)
    rows["start_s"], rows["end_s"] = _spans(chunks, timing, both=bool(both))
    rows["line"] = np.concatenate([chunk.line for chunk in chunks])
    events = []
    for series, (column, unit) in columns.items():
        rows["price"] = np.concatenate([_per_kwh(c, column, unit, layout, config) for c in chunks])
        events.append(_event(str(table), series, rows[~np.isnan(rows["price"])], config))
    return events


def _series_columns(table: Table, config: Community) -> dict[str, str]:
    named, columns = sorted(config.price_series()), {}
    priced = [column for column in table.columns if states_unit(column)]
    for series in named:
        name = column_name(series)
        found = [name + unit for unit in _OWN_UNITS if name + unit in table.columns]
        if len(found) > 1:
            raise table.header_fault(f"{found[0]!r} and {found[1]!r} are the same series")
        bracketed = [column for column in priced if column.startswith((f"{name}_(", f"{name}_["))]
        if found or len(bracketed) == 1:
            columns[series] = (found or bracketed)[0]
    if not columns and len(named) == len(priced) == 1:
        columns[named[0]] = priced[0]
        table.note(f"its column {priced[0]!r} is taken for the series {named[0]!r}")
    if not columns:
        raise table.header_fault(
            f"no column is named after a series of the tariffs: {', '.join(map(repr, named))}; "
            "add _per_mwh to the name if prices are per MWh"
        )
    return columns


def _stated_divisor(table: Table, column: str, unit: str | None, config: Community) -> int | None:
    """Return the divisor to a price per kWh, by name, title or profile; None if unstated."""
    texts = [column] if states_unit(column) else list(filter(states_unit, table.titles))
    texts += [unit] if unit else []
    with faults_at(table.header_place):
        found = {divisor(text.strip(), config.currency, config.price_series()) for text in texts}
    if len(found) > 1:
        where = "the file and the profile" if unit else f"the titles above {column!r}"
        raise table.header_fault(f"{where} state different units")
    return found.pop() if found else None


def _spans(chunks: list[Chunk], timing: RowTimes, *, both: bool) -> tuple[Ints, Ints]:
    starts, ends = [], []
    for chunk in chunks:
        start, end = timing.spans(chunk, np.zeros(len(chunk), np.int64))
        cause = f"not on a multiple of {STEP_S // 60} minutes"
        chunk.refuse((end if timing.gives_ends else start) % STEP_S > 0, timing.column, cause)
        starts.append(start)
        ends.append(end)
    start, end = np.concatenate(starts), np.concatenate(ends)
    if both or chunks[0].table.hints.interval or (end - start > 2 * HOUR_S).all():
        return start, end
    return (-_ends(-end), end) if timing.gives_ends else (start, _ends(start))


def _ends(start: Ints) -> Ints:
    """Return each row's end: its start plus the shorter step beside it, so gaps stay gaps."""
    starts, row = np.unique(start, return_inverse=True)
    steps = np.minimum(np.diff(starts), HOUR_S)
    lasts = np.minimum(np.append(HOUR_S, steps), np.append(steps, HOUR_S))
    ends: Ints = (starts + lasts)[row]
    return ends


def _per_kwh(
    chunk: Chunk, column: str, unit: str | None, layout: Layout, config: Community
) -> Floats:
    """Return a column's prices per kWh, heeding any `currency` or `unit` column beside it."""
    stated, numbers = _stated_divisor(chunk.table, column, unit, config), chunk.numbers(column)

    def of_currency(text: str) -> None:
        check_currency([text.upper()[:20] or config.currency], config.currency)

    def of_unit(text: str) -> int:
        found = divisor(text, config.currency) if text else stated or 0
        if stated not in (None, found):
            raise ValueError(f"the header states another unit for {column!r}")
        return found

    if "currency" in chunk.cells:
        chunk.parsed("currency", of_currency)
    divisors, is_bare = np.full(len(chunk), stated or 1), stated is None
    units = layout["unit"] or "unit"
    if units in chunk.cells and (given := chunk.parsed(units, of_unit)).any():
        chunk.refuse((given == 0) & ~np.isnan(numbers), units, "other rows state a unit")
        divisors, is_bare = np.maximum(given, 1), False
    price: Floats = numbers / divisors
    chunk.refuse(np.abs(price) > MAX_PRICE_PER_KWH, column, f"beyond {MAX_PRICE_PER_KWH:,} per kWh")
    if is_bare and layout.profile.format != "csv":
        cause = f'add one to the profile, as in price_unit = "{config.currency}/MWh"'
        raise chunk.table.header_fault(f"{column!r} states no unit; {cause}")
    if is_bare and is_implausibly_high(price, config.currency):
        raise chunk.table.header_fault(
            f"{column!r} states no unit, and {np.nanmedian(price):g} {config.currency} is much for "
            f"a kWh; call it '{column}_per_mwh', or '{column}_per_kwh' if that is right, or name a "
            "smaller unit in brackets after it, as in (ct/kWh) or (øre/kWh)"
        )
    return price


def _event(source: str, series: str, rows: _Rows, config: Community) -> Prices:
    columns = {column: rows[column].copy() for column in ("start_s", "end_s", "price")}
    event = Prices(community=config.id, series=series, source=source, **columns)
    _check_overlaps(event, rows["line"])
    return event


def _check_overlaps(prices: Prices, line: Ints) -> None:
    """Raise `InputError` if a series has two different prices for the same time."""
    longest = None  # of the rows so far, the one that ends last
    for row in np.argsort(prices.start_s, kind="stable").tolist():
        overlaps = longest is not None and prices.start_s[row] < prices.end_s[longest]
        if overlaps and prices.price[row] != prices.price[longest]:
            raise InputError(
                f"{prices.source}:{line[row]}: line {line[longest]} has another "
                f"{prices.series!r} price for the same time"
            )
        if longest is None or prices.end_s[row] > prices.end_s[longest]:
            longest = row


def _of_market(name: str, quotes: Quotes, config: Community, notes: list[str]) -> list[Prices]:
    """Return each configured series per kWh, by area, unit and auction."""
    found: dict[str, _Rows] = {}
    with faults_at(name):
        if not (curves := quotes.curves()):
            raise ValueError("there is no price in it" + "".join(f"; {n}" for n in quotes.notes))
        areas = sorted({curve.area for curve in curves})
        for series, area in _areas_by_series(sorted(config.price_series()), areas, quotes).items():
            own = {curve: rows for curve, rows in curves.items() if curve.area == area}
            found[series] = _best(own, config.currency, quotes)
    events = [_event(name, series, rows, config) for series, rows in found.items()]
    notes += [f"{name}: {note}" for note in quotes.notes]
    return events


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
        if curve.rank[0] > 1 and not covered.all():
            first, count = utc_text(int(rows["start_s"][~covered].min())), (~covered).sum()
            cause = "as it has none of the main one"
            quotes.note(f"from {first}, {count:,} prices are a second auction's, {cause}")
        taken, outranked = np.concatenate([taken, rows[~covered]]), outranked + int(covered.sum())
    if outranked:
        quotes.note(f"prices of a second auction or resolution for a time left out: {outranked:,}")
    return taken
