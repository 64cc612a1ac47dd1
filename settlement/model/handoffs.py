"""The events that each stage passes to the next. Intake's handoffs are the log of record.

Arrays cover whole hours, as [hour, interval, member], with zeros in the intervals that the event is
not about. Members are in the order of their `Terms`. Prices are in micros per kWh.
"""

import numpy as np

from settlement.model.base import Model
from settlement.model.blocks import Block, Handoff
from settlement.model.invoicing import InvoiceOrder
from settlement.model.postings import PostingOrder
from settlement.model.records import ScheduleRecord
from settlement.model.sections.plants import EndOfDay
from settlement.model.sections.settings import FormationSettings
from settlement.numerics.arrays import Bools, Floats, Ints

IMPORT, EXPORT = range(2)
# Of a plant's scheduled interval. The last three compare it with the plant's schedule alone.
TRADE_FIGURES = (
    *("shared_in_wh", "shared_out_wh", "transfer_micros", "fee_micros"),
    *("alone_more_wh", "alone_more_micros", "saving_micros"),
)
# These follow `TRADE_FIGURES`, except in format 1: the planned meter flow, and 1 where it is known.
PLAN_FIGURES = ("planned_wh", "planned")

# A meter's flows, where energy is allotted to meters. The last three are the operator's two
# figures, and 1 where one of them is missing.
METER_FLOWS = ("import_wh", "export_wh", "shared_in_wh", "shared_out_wh", "lacking")
# What the control of real batteries needs of a member's readings. The second, fourth and sixth
# are 1 or 0. The last two are of a battery's own meter.
DEVICE_FIGURES = (
    *("net_wh", "estimated", "level_wh", "level_reported"),
    *("battery_wh", "battery_measured"),
)
NO_FIGURES = np.zeros(0, np.int64)
NO_FLAGS = np.zeros(0, np.bool_)


class Configured(Handoff):
    """A configuration that later events refer to by its digest."""

    digest: str
    config_json: str


class Hours(Handoff):
    terms: str  # see `terms_of`
    hours: Ints


class Priced(Block):
    import_price: Ints  # [hour, interval, tariff]
    export_price: Ints
    stored_price: Floats  # [hour]
    agreed: Ints = NO_FIGURES  # [hour, interval, `Terms.varying`]; a share is in millionths


class HourForecast(Block):
    """The forecast as each hour began. Only the `lookahead` controller has later hours."""

    forecast_wh: Ints  # need; negative for a surplus
    later_wh: Ints  # [hour, hour, member]
    later_price: Ints  # [hour, hour, IMPORT | EXPORT, tariff]
    plannable: Bools  # [hour]: those hours all have a forecast and prices


class PricesAndForecasts(Priced, HourForecast):
    """The prices and forecasts that a controller knows, besides readings and batteries."""


class Metered(Block):
    consumed_wh: Ints
    produced_wh: Ints
    overlap_wh: Ints  # imported and exported within one interval; never pooled
    estimated: Bools
    meter_flows: Ints = NO_FIGURES  # [hour, interval, METER_FLOWS, meter]

    @property
    def net_wh(self) -> Ints:
        return self.consumed_wh - self.produced_wh


class Outlook(Hours, PricesAndForecasts):
    """The prices and forecast for the next interval to close, or for control's if that is later.

    One for the next interval to close precedes every `Closed`.
    """

    interval: int
    begun: bool  # the hour has begun, so its coalitions stand
    later_agreed: Ints = NO_FIGURES  # [hour, hour, `Terms.varying`], for real batteries
    superseded: bool = False  # control has passed this interval, and what it announced stands
    ahead: bool = False  # it is control's, and billing has not reached it or lacks its price
    recent: Ints = NO_FIGURES  # if `ahead`: [the intervals just before, DEVICE_FIGURES, member]
    follows_closed: bool = False  # `recent` begins with the next interval to close


class Closed(Hours, PricesAndForecasts, Metered):
    """The closed intervals from `first_interval` up to `end_interval`, of one month and terms."""

    first_interval: int
    end_interval: int
    reported_level_wh: Ints
    level_reported: Bools
    # Where a battery has a meter of its own: its flow, and 1 if that was measured.
    battery_meters: Ints = NO_FIGURES  # [flow | measured, hour, interval, member]
    # For a delivery or a restatement: half the meters have reported up to this hour, and no month
    # becomes final on later hours. Live it is None, since most have reported whatever closes.
    reported_until: int | None = None
    later_agreed: Ints = NO_FIGURES
    # Under `operator`, `estimated` also marks missing shares. This is without them, for control.
    readings_estimated: Bools = NO_FLAGS
    announced_until: int = 0  # control has announced this interval, and so passed the earlier ones

    @property
    def closing(self) -> Bools:
        return intervals_between(
            self.hours, self.estimated.shape[1], self.first_interval, self.end_interval
        )


class Corrected(Hours, Metered):
    """The corrected readings of some hours, for all of their intervals that have closed."""

    devices: Ints = NO_FIGURES  # [hour, interval, DEVICE_FIGURES, member], if a battery is real
    end_interval: int = 0  # with `devices`: the next interval to close


class DevicesCorrected(Hours):
    """What real batteries and their shadows did in one hour, as late readings now show it."""

    first_interval: int
    members: Ints  # their places in the terms
    device_wh: Ints  # [interval, member]; these four are as in `Dispatched`
    alone_battery_wh: Ints
    unseen: Ints
    closing_mwh: Ints
    readings_follow: bool  # a `Corrected` for this hour comes next


class DayAhead(Hours):
    """A day's forecasts and prices for an alliance of plants. It precedes that day's outlooks."""

    revision: int
    repeated: bool = False  # for a restatement: its setpoints have gone out before
    lacks: str  # a forecast or a price, without which it cannot be scheduled
    load_wh: Ints  # [interval of the day, member]
    renewable_wh: Ints
    import_price: Ints  # [interval of the day × tariff]
    export_price: Ints
    # Formation adds these: the schedule's number, and how each plant's day before ended.
    number: int = 0
    opening: dict[str, tuple[EndOfDay | None, EndOfDay | None]] = {}


class Scheduled(Hours):
    """The schedule that the formation stage makes of a `DayAhead`, for its own use."""

    revision: int
    repeated: bool = False
    schedule: ScheduleRecord


class Substitution(Model):
    """A worker's decision to form some hours of a slow configuration by a later one's method."""

    community: str
    digest: str  # of the slow configuration, under which none of these hours had been formed
    first_hour: int
    end_hour: int
    formation: FormationSettings


class Recalled(Handoff):
    """A logged schedule or substitution from a `Recall` input, passed on to formation."""

    schedule: ScheduleRecord | None = None
    substitution: Substitution | None = None


class Removed(Handoff):
    """The community has been removed, so each stage drops its state."""


class MonthBegun(Handoff):
    """A month's first hour closes next, so stages take a snapshot for restatements."""

    hour: int


class Rewound(Handoff):
    """A restatement begins. Until `Restated`, the hours that had closed are passed on again."""

    snapshot: int | None  # its hour; with none, batteries start empty
    end_interval: int  # the frontier until now
    reason: str
    reopen_from: int | None = None  # after a withdrawal, the hour up to which meters have reported


class Skipped(Handoff):
    """These hours are not billed, and any bills that they have are reversed."""

    terms: str
    first_hour: int
    end_hour: int


class Restated(Handoff):
    """A restatement has reached the earlier frontier, and so is complete."""


class Flushed(Handoff):
    """A delivery or a flush has ended, so provisional statements are due."""

    reported_until: int | None = None  # as in `Closed`


class InvoicesOrdered(Handoff):
    """An invoice order, with what only intake knows about the hours that it may cover."""

    order: InvoiceOrder
    source: str
    received_s: int = 0
    gaps: list[tuple[int, int]] = []  # the first and end hour of spans that nobody is billed for
    pending_edits: list[tuple[int, int, list[str]]] = []  # billed hours, and how their terms differ


class PostingsOrdered(Handoff):
    """An order to post, with the terms that hold as it arrives."""

    order: PostingOrder
    source: str
    received_s: int
    terms: str


class Expired(Handoff):
    """These hours are past the correction horizon."""

    first_hour: int
    end_hour: int


class FormedOutlook(Outlook):
    coalition: Ints  # [hour, member]


class Formed(Closed):
    coalition: Ints
    alone_battery_wh: Ints  # what each member would have taken more, had it never joined
    trades: Ints  # [hour, interval, TRADE_FIGURES and PLAN_FIGURES, member]; only of plants


class Dispatched(Hours, PricesAndForecasts, Metered):
    first_interval: int
    end_interval: int
    coalition: Ints
    alone_battery_wh: Ints
    trades: Ints
    battery_wh: Ints  # into each simulated battery
    opening_mwh: Ints  # [hour, member], before the first of the hour's intervals in this event
    closing_mwh: Ints  # after the hour's last closed interval; for a metered battery, as reported
    device_wh: Ints = NO_FIGURES  # into each metered battery, if there is any
    unseen: Ints = NO_FIGURES  # 1 where that is not known
    reported_until: int | None = None


def intervals_between(hours: Ints, per_hour: int, first_interval: int, end_interval: int) -> Bools:
    """Mark the intervals from `first_interval` up to `end_interval`, as [hour, interval]."""
    interval = hours[:, None] * per_hour + np.arange(per_hour)
    return (first_interval <= interval) & (interval < end_interval)


def device_figures(
    metered: Metered, level_wh: Ints, level_reported: Bools, battery_meters: Ints
) -> Ints:
    """Stack readings as [hour, interval, DEVICE_FIGURES, member]."""
    own = battery_meters if battery_meters.size else np.zeros((2, *level_wh.shape), np.int64)
    return np.stack([metered.net_wh, metered.estimated, level_wh, level_reported, *own], axis=2)
