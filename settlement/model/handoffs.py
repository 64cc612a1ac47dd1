"""What each stage passes to the next. Intake's handoffs are the log of record.

Arrays cover whole hours, as [hour, interval, member], with zeros in the intervals that the event is
not about. Members are in the order of their `Terms`. Prices are in micros per kWh.
"""

import numpy as np

from settlement.model.blocks import Block, Handoff
from settlement.model.invoicing import InvoiceOrder
from settlement.model.records import ScheduleRecord
from settlement.model.sections.plants import EndOfDay
from settlement.numerics.arrays import Bools, Floats, Ints

IMPORT, EXPORT = range(2)
# Of a plant's scheduled interval. The last three compare it with the plant's schedule alone.
TRADE_FIGURES = (
    *("shared_in_wh", "shared_out_wh", "transfer_micros", "fee_micros"),
    *("alone_more_wh", "alone_more_micros", "saving_micros"),
)
# They follow those. Format 1 has neither: what the meter should show, and 1 where that is known.
PLAN_FIGURES = ("planned_wh", "planned")

# Of a meter, where energy is allotted to meters. The last three are the operator's: its figures,
# and 1 where it owes one.
METER_FLOWS = ("import_wh", "export_wh", "shared_in_wh", "shared_out_wh", "lacking")
NO_FIGURES = np.zeros(0, np.int64)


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
    """What was expected as each hour began. Only `lookahead` has any later hours."""

    forecast_wh: Ints  # need; negative for a surplus
    later_wh: Ints  # [hour, hour, member]
    later_price: Ints  # [hour, hour, IMPORT | EXPORT, tariff]
    plannable: Bools  # [hour]: those hours all have a forecast and prices


class PricesAndForecasts(Priced, HourForecast):
    """All that a controller knows besides the readings and the batteries."""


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
    """The hour of the next interval to close. One precedes every `Closed`."""

    interval: int
    begun: bool  # an interval of the hour has closed, so its coalitions stand


class Closed(Hours, PricesAndForecasts, Metered):
    """From `first_interval` up to `end_interval`, under one set of terms and in one month."""

    first_interval: int
    end_interval: int
    reported_level_wh: Ints
    level_reported: Bools
    # Where a battery has a meter of its own: its flow, and 1 if that was measured.
    battery_meters: Ints = NO_FIGURES  # [flow | measured, hour, interval, member]
    # For a delivery or a restatement: half the meters have reported up to this hour, and no month
    # becomes final on later ones. Live, most have reported whatever closes.
    reported_until: int | None = None

    @property
    def closing(self) -> Bools:
        return intervals_between(
            self.hours, self.estimated.shape[1], self.first_interval, self.end_interval
        )


class Corrected(Hours, Metered):
    """New readings for hours in which intervals have closed. It lists all of those."""


class DayAhead(Hours):
    """A day of an alliance of plants. It precedes that day's outlooks."""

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
    """What a `DayAhead` becomes, within the formation stage."""

    revision: int
    repeated: bool = False
    schedule: ScheduleRecord


class Recalled(Handoff):
    """See `Recall`."""

    schedule: ScheduleRecord


class MonthBegun(Handoff):
    """The month's first hour closes next. Each stage takes a snapshot, to go back to."""

    hour: int


class Rewound(Handoff):
    """A restatement begins. Up to `Restated`, each hour that had closed comes again."""

    snapshot: int | None  # its hour; with none, batteries start empty
    end_interval: int  # the frontier until now
    reason: str


class Skipped(Handoff):
    """These hours are not billed, and any bills that they have are reversed."""

    terms: str
    first_hour: int
    end_hour: int


class Restated(Handoff):
    """A restatement has come to where the frontier had been."""


class Flushed(Handoff):
    """The end of a delivery."""

    reported_until: int | None = None  # as in `Closed`


class InvoicesOrdered(Handoff):
    order: InvoiceOrder
    source: str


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
    """As [hour, interval]."""
    interval = hours[:, None] * per_hour + np.arange(per_hour)
    return (first_interval <= interval) & (interval < end_interval)
