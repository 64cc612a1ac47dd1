"""Stop at readings that leap into the future, as those with a mistyped year do."""

from itertools import pairwise

import numpy as np

from settlement.intake.metering.estimation import MAX_SILENCE_HOURS
from settlement.model.clock import HOUR_S
from settlement.model.faults import abridged
from streams.errors import InputError
from streams.inputs.delivery import Delivery


def refuse_leap(delivery: Delivery, last_start_s: int | None, now_s: int) -> None:
    """Raise if readings that follow a gap reach past the present.

    Billing them would make every month before them final. `last_start_s` is that of the latest
    reading so far. A few rows far beyond a file's others are left to intake, which rejects them.
    """
    spool, config = delivery.readings.spool, delivery.config
    hours = new = spool.hours
    if last_start_s is not None:
        hours = np.append(last_start_s // HOUR_S, new[new > last_start_s // HOUR_S])
    runs = np.split(hours, np.flatnonzero(np.diff(hours) > MAX_SILENCE_HOURS + 1) + 1)
    for before, run in pairwise(runs):
        is_far = run[0] - before[-1] > 24 * config.intake.max_ahead_days
        is_stray = is_far and run[-1] + 1 - run[0] < MAX_SILENCE_HOURS and run[0] > new[0]
        if run[-1] > now_s // HOUR_S and not is_stray:
            files = [delivery.readings.sources[n] for n in spool.sources_in(run[0], run[-1] + 1)]
            last, first, end = (
                config.clock.local(int(hour) * HOUR_S).date()
                for hour in (before[-1], *run[[0, -1]])
            )
            raise InputError(
                f"{abridged(files, 3)}: the readings leap from {last} to {first}, and go on to "
                f"{end}, which is in the future. Nothing was stored. Correct the dates, or take "
                "them as they are with the option `accept_future`",
                code="future_readings",
            )
