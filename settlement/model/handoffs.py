"""What each stage passes to the next. Intake's handoffs are the log of record.

Arrays cover whole windows, as [window, slot, member], with zeros in the slots that the event is
not about. Members are in the order of their `Terms`. Prices are in micros per kWh.
"""

import numpy as np

from settlement.model.blocks import Block, Handoff
from settlement.model.records import PlantSetpoint
from settlement.numerics.arrays import Bools, Floats, Ints

IMPORT, EXPORT = range(2)
# Of a plant's scheduled interval. The last three compare it with the plant's schedule alone.
TRADE_FIGURES = (
    *("shared_in_wh", "shared_out_wh", "transfer_micros", "fee_micros"),
    *("alone_more_wh", "alone_more_micros", "saving_micros"),
)


class Configured(Handoff):
    """A configuration that later events refer to by its digest."""

    digest: str
    config_json: str


class Hours(Handoff):
    terms: str  # see `terms_of`
    windows: Ints


class Priced(Block):
    import_price: Ints  # [window, slot, tariff]
    export_price: Ints
    stored_price: Floats  # [window]


class Foreseen(Block):
    """What was expected as each window began. Only `lookahead` has any later hours."""

    forecast_wh: Ints  # need; negative for a surplus
    later_wh: Ints  # [window, hour, member]
    later_price: Ints  # [window, hour, IMPORT | EXPORT, tariff]
    plannable: Bools  # [window]: those hours all have a forecast and prices


class Known(Priced, Foreseen):
    """All that a controller knows besides the readings and the batteries."""


class Metered(Block):
    consumed_wh: Ints
    produced_wh: Ints
    overlap_wh: Ints  # imported and exported within one interval; never pooled
    estimated: Bools

    @property
    def net_wh(self) -> Ints:
        return self.consumed_wh - self.produced_wh


class Outlook(Hours, Known):
    """The window of the next slot to close. One precedes every `Closed`."""

    slot: int
    begun: bool  # a slot of the window has closed, so its coalitions stand


class Closed(Hours, Known, Metered):
    """The slots from `first_slot` up to `end_slot`, under one set of terms and in one period."""

    first_slot: int
    end_slot: int
    reported_level_wh: Ints
    level_reported: Bools

    @property
    def closing(self) -> Bools:
        return slots_between(self.windows, self.estimated.shape[1], self.first_slot, self.end_slot)


class Corrected(Hours, Metered):
    """New readings for windows in which slots have closed. It lists all their closed slots."""


class DayAhead(Hours):
    """A day of an alliance of plants. It precedes that day's outlooks."""

    revision: int
    lacks: str  # a forecast or a price, without which it cannot be scheduled
    load_wh: Ints  # [slot of the day, member]
    renewable_wh: Ints
    import_price: Ints  # [slot of the day]
    export_price: Ints


class Scheduled(Hours):
    """What a `DayAhead` becomes, within the formation stage."""

    revision: int
    method: str
    fault: str  # why nobody trades
    trades: Ints  # [slot of the day, TRADE_FIGURES, member]
    setpoints: list[list[tuple[int, int, PlantSetpoint]]]  # by member and slot, after the storage's


class Flushed(Handoff):
    """The end of a delivery."""


class Expired(Handoff):
    """These windows are past the correction horizon."""

    first_window: int
    end_window: int


class FormedOutlook(Outlook):
    coalition: Ints  # [window, member]


class Formed(Closed):
    coalition: Ints
    alone_battery_wh: Ints  # into each battery in its owner's standalone run
    trades: Ints  # [window, slot, TRADE_FIGURES, member]; with no figures unless they are plants


class Dispatched(Hours, Known, Metered):
    first_slot: int
    end_slot: int
    coalition: Ints
    alone_battery_wh: Ints
    trades: Ints
    battery_wh: Ints  # into each simulated battery
    opening_mwh: Ints  # [window, member], before the first of the window's slots in this event
    closing_mwh: Ints  # after the window's last closed slot; for a metered battery, as reported


def slots_between(windows: Ints, per_window: int, first_slot: int, end_slot: int) -> Bools:
    """As [window, slot]."""
    slot = windows[:, None] * per_window + np.arange(per_window)
    return (first_slot <= slot) & (slot < end_slot)
