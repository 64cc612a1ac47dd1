"""Pass each day's forecasts and prices on to the scheduling of an alliance of plants."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta

import numpy as np

from settlement.intake.forecasting.supplied import ISSUED, VALUE, supplied_page
from settlement.intake.prices import quote
from settlement.intake.state import IntakeContext
from settlement.model.blocks import Block
from settlement.model.clock import Clock, utc_text
from settlement.model.codec import encode, load
from settlement.model.handoffs import DayAhead
from settlement.model.sections.plants import VppSettings
from settlement.model.terms import Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest


class Asked(Block):
    """The current and future days that have been passed on for scheduling."""

    days: dict[date, tuple[str, bool, int]] = {}  # terms, whether complete, and revision
    # Set by a restatement: earlier days are past, and those in `before` were already passed on.
    past_until: date = date.min
    before: dict[date, tuple[str, bool, int]] = {}


def reset_scheduled_days(context: IntakeContext) -> None:
    """Mark every day to be scheduled again. This must precede a rewind of the frontier."""
    if asked := load(Asked, context.store, "asked"):
        today = context.clock.local(context.clock.interval_start(context.frontier)).date()
        past_until, before = max(asked.past_until, today), asked.before | asked.days
        before = {day: known for day, known in before.items() if day >= past_until}
        context.store.put("asked", encode(Asked(past_until=past_until, before=before)))


def day_ahead_requests(context: IntakeContext, end_interval: int) -> Iterator[DayAhead]:
    """Yield the days from the frontier's on whose gate closure is not after `end_interval`.

    A day is passed on again if its terms change, or if a missing forecast or price arrives.
    """
    if not context.has_plants:
        return
    clock, asked = context.clock, load(Asked, context.store, "asked") or Asked()
    now_s = clock.interval_start(end_interval)
    today, last = (clock.local(s).date() for s in (clock.interval_start(context.frontier), now_s))
    days = {day: known for day, known in asked.days.items() if day >= today}
    for day in (today + timedelta(days=n) for n in range((last - today).days + 2)):
        terms = context.terms_at(max(clock.day_hours(day).start, context.hour)).terms
        key, complete, revision = days.get(day, ("", False, -1))
        vpp = terms.config.vpp
        if (
            not (vpp and terms.members)
            or gate_s(clock, day, vpp) > now_s
            or (complete and key == terms.unversioned_key)
        ):
            continue
        event = day_ahead(terms, day, context)
        if key != terms.unversioned_key or not event.lacks:
            if day not in days and day in asked.before:
                *then, revision = asked.before[day]
                event.repeated = then == [terms.unversioned_key, not event.lacks]
            event.repeated |= day < asked.past_until
            event.revision = revision + (not event.repeated)
            days[day] = terms.unversioned_key, not event.lacks, event.revision
            context.progress.announced = ""  # so that the hour's coalitions are issued anew
            yield event
    if days != asked.days:
        context.store.put("asked", encode(asked.model_copy(update={"days": days})))


def gate_s(clock: Clock, day: date, vpp: VppSettings) -> int:
    """Return a day's gate closure: the time of its scheduling, which forecasts must precede."""
    return clock.seconds(datetime.combine(day, time()) - timedelta(hours=24 - vpp.schedule_at))


def forecast_deadlines_s(hours: Ints, context: IntakeContext) -> Ints:
    """Return each hour's forecast deadline: its start or, for plants, its day's gate closure."""
    clock = context.clock
    if not context.has_plants:
        return clock.hour_start(hours)
    distinct, place = np.unique(hours, return_inverse=True)
    deadlines = []
    for hour in distinct.tolist():
        start_s, vpp = clock.hour_start(hour), context.terms_at(hour).terms.config.vpp
        deadlines.append(gate_s(clock, clock.local(start_s).date(), vpp) if vpp else start_s)
    return np.array(deadlines, np.int64)[place]


def day_ahead(terms: Terms, day: date, context: IntakeContext) -> DayAhead:
    hours = np.array(terms.clock.day_hours(day))
    energy, quoted = _forecasts(terms, hours, context), quote(terms, hours, context.store)
    lacks = quoted.missing
    for interval, member in np.argwhere(np.isnan(energy[0]))[:1].tolist():
        start = utc_text(terms.clock.interval_start(int(hours[0]) * context.per_hour + interval))
        lacks = f"{terms.ids[member]!r} has no forecast for {start}, and no `load_kw`"
    load_wh, renewable_wh = nearest(np.nan_to_num(energy))
    return DayAhead(
        community=context.community,
        terms=terms.key,
        hours=hours,
        revision=0,
        lacks=lacks,
        load_wh=load_wh,
        renewable_wh=renewable_wh,
        import_price=quoted.prices.import_price.ravel(),
        export_price=quoted.prices.export_price.ravel(),
    )


def _forecasts(terms: Terms, hours: Ints, context: IntakeContext) -> Floats:
    """Return Wh as [load | renewable, interval, member]: supplied, else configured, else NaN."""
    pages = np.concatenate([supplied_page(hour, context) for hour in hours.tolist()])
    meter_terms, minute = context.meter_terms(terms), terms.clock.local_minutes(hours)
    energy = np.full((2, len(pages), len(terms.members)), np.nan)
    for place, member in enumerate(terms.members):
        if member.plant and member.plant.external:
            energy[..., place] = 0  # an external plant makes its own forecasts
            continue
        if member.plant and member.plant.load_kw:
            for side, kw in enumerate((member.plant.load_kw, member.plant.renewable_kw or [0.0])):
                energy[side, :, place] = _by_interval(kw, minute, terms.clock.interval_minutes)
        supplied = pages[:, meter_terms.held & (meter_terms.owner == place)]
        given = np.all(supplied[..., ISSUED].any(axis=2), axis=1)
        energy[:, given, place] = supplied[given][..., VALUE].sum(axis=1).T
    return energy


def _by_interval(kw: list[float], minute: Ints, step: int) -> Floats:
    """Convert a daily profile of evenly spaced kW values into Wh for each interval."""
    minutes = minute[:, None] + np.arange(step)
    wh: Floats = np.array(kw)[minutes * len(kw) // 1440].sum(axis=1) * 1000 / 60
    return wh
