"""The prices of the hours after an hour, as far as they are known when it begins."""

import numpy as np

from settlement.dispatch.devices import has_devices
from settlement.intake.prices import agreed_values, price_table
from settlement.model.handoffs import NO_FIGURES
from settlement.model.store import Store
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.numerics.rounding import nearest


def later_prices(terms: Terms, hours: Ints, store: Store) -> Floats:
    """Return later hours' mean prices as [hour, later hour, IMPORT | EXPORT, tariff], or NaN."""
    table, source = price_table(terms, _in_view(terms, hours), store)
    means, follows_series = (a.swapaxes(0, 1) for a in (table.mean(2), (source != "").any(2)))
    return _as_known(means, follows_series, terms, hours)


def later_agreed(terms: Terms, hours: Ints, store: Store) -> Ints:
    """Return later hours' agreed prices and shares as [hour, later hour, `Terms.varying`].

    Only the plans of real batteries need them. One that is not known counts as 0.
    """
    plans = terms.rules.steers_by_worth and terms.config.dispatch.hours_ahead
    if not (plans and terms.varying and has_devices(terms)):
        return NO_FIGURES
    in_view = _in_view(terms, hours)
    pairs = [agreed_values(price, in_view, terms.clock, store) for price in terms.varying.values()]
    table, source = (np.stack(arrays, axis=2)[:, None] for arrays in zip(*pairs, strict=True))
    known = _as_known(table.mean(2), (source != "").any(2), terms, hours)
    return np.ascontiguousarray(nearest(np.nan_to_num(known[:, :, 0])))


def _in_view(terms: Terms, hours: Ints) -> Ints:
    return np.arange(hours[0] - 24, hours[-1] + terms.config.dispatch.hours_ahead + 1)


def _as_known(means: Floats, follows_series: Bools, terms: Terms, hours: Ints) -> Floats:
    """Pick each hour's later prices from those of the hours `_in_view`, as [hour, ·, ·].

    A series' price that is not yet published is taken from the latest day that is. A replay has
    them all from the start, so publication goes by the clock and not by their arrival.
    """
    settings, hour = terms.config.dispatch, terms.clock.local_hours(_in_view(terms, hours)).hour
    day = np.append(0, np.cumsum(np.diff(hour) < -12))
    now = 24 + np.arange(len(hours))[:, None]
    last_known_day = day[now] + (hour[now] >= settings.prices_known_at)
    later = now + 1 + np.arange(settings.hours_ahead)
    prices = np.full((*later.shape, *means.shape[1:]), np.nan)
    for days_back in range(3):
        # No further back than a day before the hour, wherever the block begins.
        then = later - 24 * np.minimum(days_back, (later - now) // 24 + 1)
        unpublished = follows_series[then] & (day[then] > last_known_day)[..., None, None]
        prices = np.where(np.isnan(prices) & ~unpublished, means[then], prices)
    return prices
