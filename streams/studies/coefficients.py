"""A year of a community's static shares, as the file that a Spanish distributor takes."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from settlement.intake.prices import agreed_values
from settlement.intake.stage import load_context
from settlement.intake.state import IntakeContext, spans_of
from settlement.model.clock import utc_text
from settlement.model.inputs import Configure
from settlement.model.sections.schemes import Round
from settlement.model.sections.tariff import SeriesPrice
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import apportion
from settlement.pipeline import memory_stores, process
from streams.errors import faults_at
from streams.inputs.config_file import read_config
from streams.inputs.formats.prices.spanish_coefficients import CUPS, hours_of, rows_of
from streams.inputs.hints import Hints
from streams.inputs.price_file import read_prices


def coefficient_file(path: Path, series_files: list[Path], year: int) -> str:
    config, stores = read_config(path), memory_stores()
    series = [one for file in series_files for one in read_prices(file, config, Hints(), [])]
    for event in (Configure(community=config.id, config=config, source=str(path)), *series):
        deque(process(event, stores), maxlen=0)
    context = load_context(stores["intake"])
    assert context is not None
    hours, places = hours_of(year, config.clock)
    shares = defaultdict[str, Floats](lambda: np.zeros(len(hours)))
    with faults_at(path):
        for span, terms in spans_of(context.terms_at, hours.start, hours.stop):
            for meter, own in _shares(terms, np.array(span), context):
                shares[meter][span.start - hours.start : span.stop - hours.start] = own
        table = _adding_up(shares, hours, context)[np.unique(places, return_index=True)[1]]
    return "".join(rows_of(dict(zip(shares, table.T, strict=True))))


def _shares(
    terms: Terms, hours: Ints, context: IntakeContext
) -> Iterator[tuple[str, Floats | float]]:
    """Yield each meter that has a share, with that share in millionths: fixed, or by hour."""
    sharing = terms.config.sharing
    one, *later = sharing.rounds or [Round()]
    if (one.key or sharing.legal_key) != "static" or later or one.part not in (None, 1):
        raise ValueError("the file holds the shares of a static key, in one round")
    for meter, place in terms.meters:
        member = terms.members[place]
        own = member.share if meter.share is None else meter.share
        if (share := own if one.shares is None else one.shares.get(meter.id)) is None:
            continue
        if one.shares is None and member.share is not None and len(member.all_meters) > 1:
            raise ValueError(f"{member.id!r} has several meters; give each its own `share`")
        if not re.fullmatch(CUPS, meter.id):
            raise ValueError(f"the meter {meter.id!r} has a share, so its id must be its CUPS")
        if not isinstance(share, SeriesPrice):
            yield meter.id, share * MICROS
            continue
        values = agreed_values(share, hours, terms.clock, context.store)[0]
        if np.isnan(values).any() or np.ptp(values, axis=1).any():
            cause = f"the option `prices` needs one value of {share.series!r} for every hour"
            raise ValueError(cause)
        yield meter.id, values[:, 0]


def _adding_up(shares: dict[str, Floats], hours: range, context: IntakeContext) -> Ints:
    """Round the shares to whole millionths that add up to one, as [hour, meter]."""
    table = np.column_stack([np.zeros((len(hours), 0)), *shares.values()])
    for hour, total in zip(hours, table.sum(axis=1).tolist(), strict=True):
        if abs(total - MICROS) > len(shares):
            when = utc_text(context.clock.hour_start(hour))
            raise ValueError(f"the shares add up to {total / MICROS:g} at {when}, and must to 1")
    return np.array([apportion(row * MICROS / row.sum(), MICROS) for row in table])
