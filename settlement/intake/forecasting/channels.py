"""Complete a supplied forecast that has only one of a meter's two channels.

A forecast of generation alone says nothing about the load. The missing channel is its mean at that
time on the last seven days. That is worked out from the stored readings when it is needed, so it
is there for a community's first such forecast too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from settlement.intake.forecasting.need import stored_need
from settlement.intake.forecasting.supplied import ISSUED, VALUE, supplied_page
from settlement.intake.pages import FLAGS
from settlement.intake.state import IntakeContext
from settlement.model.inputs import BEHIND_METER, IN, OUT
from settlement.model.terms import NEVER, Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest

_DAYS = 7


@dataclass
class UsualChannels:
    """The usual load and generation in the hours that are being forecast."""

    hours: range
    terms: Terms
    context: IntakeContext

    def complete(self, page: Ints, row: int) -> None:
        """Fill in the missing channels of the supplied page for `hours[row]`."""
        given = page[..., ISSUED] > 0
        lacking = ~given & given[..., ::-1]
        if lacking.any():
            days = self._past[row::24][:_DAYS]
            mean = np.nansum(days, axis=0) / np.maximum((~np.isnan(days)).sum(axis=0), 1)
            page[lacking, VALUE] = nearest(mean.clip(0))[lacking]

    @cached_property
    def _past(self) -> Floats:
        """Whole Wh as [hour, interval, meter, IN | OUT], from seven days before the first used."""
        # No hour may count that had not ended when the first forecast to use it was made.
        lag = 24 * (self.terms.config.dispatch.hours_ahead // 24 + 1)
        hours = np.arange(self.hours.start - lag - 24 * (_DAYS - 1), self.hours.stop - lag)
        need, cells, _ = stored_need(hours, NEVER, self.terms, self.context)
        expected = np.stack([supplied_page(h, self.context)[:, :, OUT] for h in hours.tolist()])
        # A two-way meter shows only the surplus, so the forecast of that day stands in.
        two_way = cells[..., FLAGS] & BEHIND_METER == 0
        stands_in = two_way & (expected[..., ISSUED] > 0)
        generation = np.where(stands_in, expected[..., VALUE], cells[..., OUT])
        past = np.empty((*need.shape, 2))
        past[..., IN] = np.floor(need + generation + 0.5)
        past[..., OUT] = np.where(np.isnan(need), np.nan, generation * ~two_way)
        return past
