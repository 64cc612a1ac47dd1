"""Take a new configuration into a community's timeline."""

from bisect import bisect_left

import numpy as np

from settlement.checks import checked_schedule
from settlement.intake.state import Context, Progress, Setup
from settlement.model.base import MAX_METERS, ConfigError
from settlement.model.handoffs import Configured
from settlement.model.inputs import Configure
from settlement.model.store import Store
from settlement.model.terms import DAWN, keep_configuration, schedule_of

_FIXED = ("timezone", "interval_minutes", "currency")


def configure(
    event: Configure, context: Context | None, progress: Progress, store: Store
) -> tuple[Setup, Configured] | None:
    """The new setup, unless nothing changes. Raises `ConfigError`, and then changes nothing.

    The first configuration covers all the past. A later one never reaches into an hour that has
    begun to close, and yields to one that was given for a still later date.
    """
    schedule = checked_schedule(event.config)
    starts, digests, meters = [DAWN], [schedule.digest], []
    if context:
        before = schedule_of(context.setup.digests[0], store).config
        for key in _FIXED:
            if getattr(before, key) != getattr(event.config, key):
                cause = f"cannot change once accounts are kept; it was {getattr(before, key)}"
                raise ConfigError((key,), cause)
        wished = context.clock.hour_of(event.effective_from) if event.effective_from else DAWN
        start = max(wished, context.first_unbegun_hour)
        if context.terms_at(start).terms.key.startswith(schedule.digest):
            return None
        starts, digests, meters = (list(values) for _, values in context.setup)
        place = bisect_left(starts, start)
        replaced = slice(place, place + (start in starts))
        starts[replaced], digests[replaced] = [start], [schedule.digest]

    added = sorted(schedule.meter_ids.difference(meters))
    if len(meters) + len(added) > MAX_METERS:
        raise ConfigError(("members",), f"a community can have had at most {MAX_METERS:,} meters")
    progress.latest = np.append(progress.latest, np.full(len(added), DAWN))
    progress.channels = np.append(progress.channels, np.zeros(len(added), np.int64))
    configured = Configured(
        community=event.community, digest=schedule.digest, config_json=schedule.config_json
    )
    keep_configuration(configured, store)
    return Setup(starts=starts, digests=digests, meters=meters + added), configured
