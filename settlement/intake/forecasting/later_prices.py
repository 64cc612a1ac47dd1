"""The prices of the hours after an hour, as far as they are known when it begins."""

import numpy as np

from settlement.intake.prices import price_table
from settlement.model.store import Store
from settlement.model.terms import Terms
from settlement.numerics.arrays import Floats, Ints


def later_prices(terms: Terms, hours: Ints, store: Store) -> Floats:
    """Return later hours' mean prices as [hour, later hour, IMPORT | EXPORT, tariff], or NaN.

    A series' price that is not yet published is taken from the latest day that is. A replay has
    them all from the start, so publication goes by the clock and not by their arrival.
    """
    settings = terms.config.dispatch
    in_force = np.arange(hours[0] - 24, hours[-1] + settings.hours_ahead + 1)
    table, source = price_table(terms, in_force, store)
    means, follows_series = (a.swapaxes(0, 1) for a in (table.mean(2), (source != "").any(2)))
    hour = terms.clock.local_hours(in_force).hour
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
