"""A day's schedule as the record that is logged. Nothing here needs a solver."""

import hashlib
from typing import Any

import numpy as np

from settlement.model.handoffs import PLAN_FIGURES, TRADE_FIGURES, DayAhead, Scheduled
from settlement.model.outputs import record_id
from settlement.model.records import PlantSchedule, ScheduleRecord
from settlement.model.terms import Terms
from settlement.numerics.arrays import Ints

FIGURES = (*TRADE_FIGURES, *PLAN_FIGURES)


def basis_of(event: DayAhead, terms: Terms) -> str:
    """Hash a day's inputs. Settings at their defaults are left out, so new ones change nothing."""
    settings = [terms.config.vpp, *(member.plant for member in terms.members)]
    opening = [side for member in terms.ids for side in event.opening.get(member, (None, None))]
    words = [one and one.model_dump_json(exclude_defaults=True) for one in (*settings, *opening)]
    digest = hashlib.sha256(
        ascii([terms.ids, event.lacks, terms.seeds(event.hours[:1]), words]).encode()
    )
    prices = (
        p.reshape(len(event.load_wh), -1)[:, terms.tariff]
        for p in (event.import_price, event.export_price)
    )
    for values in (event.hours, event.load_wh, event.renewable_wh, *prices):
        digest.update(values.astype("<i8").tobytes())
    return digest.hexdigest()[:32]


def scheduled(
    event: DayAhead, terms: Terms, plants: list[PlantSchedule], **fields: Any
) -> Scheduled:
    """Build a day's `Scheduled` event. Members not in `plants` get no trades or setpoints."""
    given, clock = {plant.member: plant for plant in plants}, terms.clock
    record = ScheduleRecord(
        id=record_id(event.community, event.number),
        community=event.community,
        number=event.number,
        day=clock.local(clock.hour_start(int(event.hours[0]))).date(),
        basis=basis_of(event, terms),
        plants=[
            given.get(name)
            or PlantSchedule(member=name, figures={}, setpoints=[], closing=(None, None))
            for name in terms.ids
        ],
        **fields,
    )
    return Scheduled(**event.fields_for(Scheduled), schedule=record)


def without_trades(event: DayAhead, terms: Terms, faults: list[str]) -> Scheduled:
    return scheduled(
        event, terms, [], method="alone", faults=faults, gap_micros=None, optimal=False
    )


def figures_of(schedule: ScheduleRecord, intervals: int) -> Ints:
    """Return a schedule's figures as [interval, FIGURES, member]."""
    nothing = [0] * intervals
    by_plant = [[plant.figures.get(name, nothing) for name in FIGURES] for plant in schedule.plants]
    return np.ascontiguousarray(np.array(by_plant, np.int64).T)
