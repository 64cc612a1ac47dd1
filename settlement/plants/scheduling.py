"""From a day's forecasts to its schedule, in the stream's whole Wh and micros."""

from typing import Any

import numpy as np

from settlement.model.handoffs import TRADE_FIGURES, DayAhead, Scheduled
from settlement.model.plants import Plant
from settlement.model.records import PlantSetpoint
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.plants.agreement import agree
from settlement.plants.alliance import (
    Agreement,
    Alliance,
    Day,
    NoScheduleError,
    PlantDay,
    Schedule,
)
from settlement.plants.allocations import allocate
from settlement.plants.network import fees_between
from settlement.plants.sessions import sessions_of

NO_AGREEMENT = "the plants reached no agreement, so each trades with the grid"


def alliance_of(event: DayAhead, terms: Terms, *, convex: bool = False) -> Alliance:
    """Raises `NoScheduleError` if the day lacks a forecast or a price."""
    if event.lacks:
        raise NoScheduleError(event.lacks)
    assert terms.config.vpp is not None
    step, minute = terms.clock.interval_minutes, terms.clock.local_minutes(event.hours)
    plants = []
    for place, member in enumerate(terms.members):
        plant, seed = member.plant or Plant(), terms.seeds(event.hours[:1])[0] + place
        energy = event.load_wh[:, place] / 1000, event.renewable_wh[:, place] / 1000
        plants.append(PlantDay(member.id, plant, *energy, sessions_of(plant, minute, step, seed)))
    day = Day(step / 60, event.import_price / MICROS, event.export_price / MICROS, convex)
    return Alliance(day, plants, fees_between(terms.members, terms.config.vpp))


def schedule_day(event: DayAhead, terms: Terms) -> Scheduled:
    """It depends on nothing but its arguments, so it may run anywhere."""
    settings, heading = terms.config.vpp, event.fields_for(Scheduled)
    assert settings is not None
    try:
        alliance = alliance_of(event, terms)
        agreement = agree(alliance, settings.solver, settings.max_iterations)
    except NoScheduleError as error:
        nothing = np.zeros((len(event.load_wh), len(TRADE_FIGURES), len(terms.ids)), np.int64)
        return Scheduled(**heading, method="alone", fault=str(error), trades=nothing, setpoints=[])
    prices = allocate(alliance, agreement, settings.allocation).prices
    assert prices is not None
    return Scheduled(
        **heading,
        method=settings.solver if agreement.converged else "alone",
        fault="" if agreement.converged else NO_AGREEMENT,
        trades=_figures(alliance, agreement, prices),
        setpoints=[_setpoints(n, agreement, prices, terms.ids) for n in range(len(terms.ids))],
    )


def _figures(alliance: Alliance, agreement: Agreement, prices: Floats) -> Ints:
    trades, day = agreement.trades, alliance.day
    paid = nearest(trades.clip(0) * prices * MICROS)  # the buyer's figure is the seller's too
    together, alone = (
        np.array(
            [(s.grid + s.traded, s.own_cost, _retail(s.grid, day)) for s in schedules]
        ).swapaxes(0, 1)
        for schedules in (agreement.schedules, agreement.alone)
    )
    fees = np.sum(np.abs(trades) * alliance.fees[..., None], axis=1)
    figures = {
        "shared_in_wh": nearest(1000 * trades.clip(0).sum(axis=1)),
        "shared_out_wh": nearest(1000 * trades.clip(0).sum(axis=0)),
        "transfer_micros": paid.sum(axis=1) - paid.sum(axis=0),
        "fee_micros": nearest(fees * MICROS),
        "alone_more_wh": nearest(1000 * (alone[0] - together[0])),
        "alone_more_micros": nearest((alone[1] - together[1]) * MICROS),
        "saving_micros": nearest(
            (alone[1:].sum(axis=0) - together[1:].sum(axis=0) - fees) * MICROS
        ),
    }
    return np.ascontiguousarray(np.stack([figures[name].T for name in TRADE_FIGURES], axis=1))


def _retail(grid: Floats, day: Day) -> Floats:
    return grid * np.where(grid > 0, day.buy, day.sell)


def _setpoints(
    plant: int, agreement: Agreement, prices: Floats, ids: list[str]
) -> list[tuple[int, int, PlantSetpoint]]:
    schedule: Schedule = agreement.schedules[plant]
    trades, micros = _wh(agreement.trades[plant].T), nearest(prices[plant].T * MICROS).tolist()
    series = {
        "grid_wh": _wh(schedule.grid),
        "shifted_wh": _wh(schedule.shifted),
        "vehicles_wh": _wh(schedule.vehicles),
        "curtailed_wh": _wh(schedule.curtailed),
        "turbines_wh": _wh(schedule.turbines.T),
    }
    plans = (
        PlantSetpoint(
            **{name: values[t] for name, values in series.items()},
            sessions_starting=(np.flatnonzero(schedule.starts == t) + 1).tolist(),
            traded_wh={name: wh for name, wh in zip(ids, trades[t], strict=True) if wh},
            price_micros={ids[n]: micros[t][n] for n, wh in enumerate(trades[t]) if wh},
        )
        for t in range(len(trades))
    )
    charges, levels = _wh(schedule.charge - schedule.discharge), _wh(1000 * schedule.level)
    return list(zip(charges, levels, plans, strict=True))


def _wh(kwh: Floats) -> list[Any]:
    whole: list[Any] = nearest(1000 * kwh).tolist()
    return whole
