"""Forecast an hour that billing has not reached, from whatever readings have come.

Billing's profile learns an interval when that closes. Control starts from a copy of it, and learns
the readings since. The copy is stored only where billing is so far behind that this would be slow.
"""

import numpy as np

from settlement.intake.forecasting.forecasts import forecast_of, next_forecast
from settlement.intake.forecasting.need import stored_need
from settlement.intake.forecasting.profile import PROFILE_KEYS, Forecaster
from settlement.intake.pages import max_pages
from settlement.intake.state import IntakeContext
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.handoffs import HourForecast
from settlement.model.store import PrefixedStore, Store, UncommittedStore
from settlement.model.terms import Terms
from settlement.numerics.arrays import Ints

_PREFIX, _POSITION = "control/", "position"
_STORED_AFTER_HOURS = 6
_LATEST_DAYS = 62  # older readings say little about today


class ProfilePosition(Block):
    """How far control's copy of the profile has got."""

    end_interval: int
    unread: Ints  # by meter, the first interval that may have a reading which it has not seen


def forecast_ahead(hour: int, terms: Terms, context: IntakeContext) -> HourForecast:
    frontier, end = context.progress.frontier, hour * context.per_hour
    if frontier is not None and hour == context.hour:
        return next_forecast(terms, context)
    profile: Store = PrefixedStore(context.store, _PREFIX)
    if frontier is not None and hour - context.hour <= _STORED_AFTER_HOURS:
        delete_own_profile(context.store)
        profile = UncommittedStore(context.store.get)
    elif profile.get(_POSITION) is None:
        for key in PROFILE_KEYS:
            if value := context.store.get(key):
                profile.put(key, value)
    first = int(context.progress.open_intervals.min(initial=end)) if frontier is None else frontier
    nothing_read = ProfilePosition(end_interval=first, unread=np.array([first]))
    position = load(ProfilePosition, profile, _POSITION) or nothing_read
    _learn_until(end, position, profile, terms, context)
    return forecast_of(hour, terms, profile, context)


def delete_own_profile(store: Store) -> None:
    if store.get(_PREFIX + _POSITION) is not None:
        for key in (*PROFILE_KEYS, _POSITION):
            store.delete(_PREFIX + key)


def _learn_until(
    end: int, position: ProfilePosition, profile: Store, terms: Terms, context: IntakeContext
) -> None:
    per_hour, reported = context.per_hour, np.minimum(context.reported + 1, end)
    unread = np.pad(position.unread, (0, len(reported) - len(position.unread)), "maximum")
    has_news = context.is_meter & (reported > unread)
    first = max(unread[has_news].min(initial=end), end - _LATEST_DAYS * 24 * per_hour)
    hours = np.arange(first // per_hour, end // per_hour)
    passed = max(end - position.end_interval, 0)
    Forecaster(context, np.array([end // per_hour]), 0, profile).pass_over(passed)
    for row in range(0, len(hours), max_pages(context)):
        part = hours[row : row + max_pages(context)]
        need = stored_need(part, end, terms, context)[0]
        Forecaster(context, part, 0, profile).learn_late(need, end)
    position = ProfilePosition(end_interval=end, unread=np.maximum(unread, reported))
    profile.put(_POSITION, encode(position))
