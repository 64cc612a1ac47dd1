"""Computes a day's schedule from its forecasts, in the stream's whole Wh and micros."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, isfinite
from typing import Any

import numpy as np

from settlement.model.formats import FormatRules
from settlement.model.handoffs import DayAhead, Scheduled
from settlement.model.records import PlantSchedule, PlantSetpoint
from settlement.model.sections.plants import Plant, Vehicles, VppSettings
from settlement.model.sections.tariff import minute_of_day
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.plants.alliance import (
    Agreement,
    Alliance,
    Charging,
    Day,
    MeteredDay,
    NoScheduleError,
    Participant,
    PlantDay,
    SilentError,
)
from settlement.plants.allocations import allocate
from settlement.plants.network import fees_between
from settlement.plants.programme.local import Operator
from settlement.plants.programme.plant import BUDGET
from settlement.plants.records import scheduled, without_trades
from settlement.plants.solvers.agreement import agree
from settlement.plants.solvers.rounds import negotiate_format_1

NO_AGREEMENT = "the plants reached no agreement, so each trades with the grid"

ConnectPlant = Callable[[Alliance, int], Participant]  # an external plant
_DAY_MINUTES = 1440


@dataclass(frozen=True)
class _Outcome:
    """The agreement and billing data of the plants that answered."""

    alliance: Alliance
    agreement: Agreement
    accounts: list[MeteredDay]


def refuse_external(alliance: Alliance, plant: int) -> Participant:
    raise SilentError(alliance.plants[plant].id, "is external, and can be asked only on Kafka")


def seed_of(event: DayAhead, terms: Terms, member: str) -> int:
    """Return the seed from which a plant's vehicle sessions are drawn."""
    return terms.seeds(event.hours[:1])[0] + terms.ids.index(member)


def plant_day(event: DayAhead, terms: Terms, place: int, seed: int) -> PlantDay:
    """Build a plant's day. Raises `NoScheduleError` if a forecast or a price is missing."""
    if event.lacks:
        raise NoScheduleError(event.lacks)
    member, minute = terms.members[place], terms.clock.local_minutes(event.hours)
    plant = member.plant or Plant()
    buy, sell = (
        micros.reshape(len(minute), -1)[:, terms.tariff[place]] / MICROS
        for micros in (event.import_price, event.export_price)
    )
    energy = event.load_wh[:, place] / 1000, event.renewable_wh[:, place] / 1000
    sessions = sessions_of(plant, minute, terms.clock.interval_minutes, seed)
    opening = event.opening.get(member.id, (None, None))
    return PlantDay(member.id, plant, *energy, sessions, (buy, sell), *opening)


def alliance_of(event: DayAhead, terms: Terms, *, convex: bool = False) -> Alliance:
    seeds = (seed_of(event, terms, member) for member in terms.ids)
    plants = [plant_day(event, terms, place, seed) for place, seed in enumerate(seeds)]
    assert terms.config.vpp and plants[0].tariff
    day = Day(terms.clock.interval_minutes / 60, *plants[0].tariff, convex)
    return Alliance(day, plants, fees_between(terms.members, terms.config.vpp))


def schedule_day(event: DayAhead, terms: Terms, reach: ConnectPlant = refuse_external) -> Scheduled:
    """Schedule an alliance's day. It uses only its arguments, so it can run in any process."""
    settings, faults = terms.config.vpp, list[str]()
    assert settings is not None
    try:
        outcome = _negotiate(alliance_of(event, terms), settings, event.rules, reach, faults)
    except NoScheduleError as error:
        return without_trades(event, terms, [*faults, f"has no trades: {error}"])
    agreement, gap = outcome.agreement, outcome.agreement.total - outcome.agreement.lower_bound
    prices = allocate(outcome.alliance, agreement, settings.allocation).prices
    assert prices is not None
    return scheduled(
        event,
        terms,
        _schedules(outcome, prices),
        method=settings.solver if agreement.converged else "alone",
        faults=faults + [f"has no trades: {NO_AGREEMENT}"] * (not agreement.converged),
        gap_micros=ceil(round(gap, 4) * MICROS) if isfinite(gap) else None,
        optimal=agreement.gap <= BUDGET["mip_rel_gap"],
    )


def _negotiate(
    alliance: Alliance,
    settings: VppSettings,
    rules: FormatRules,
    reach: ConnectPlant,
    faults: list[str],
) -> _Outcome:
    """Negotiate an agreement, starting again without any plant that fails to answer."""
    while alliance.plants:
        parties: dict[str, Participant] = {}
        try:
            for place, own in enumerate(alliance.plants):
                parties[own.id] = (
                    reach(alliance, place)
                    if own.plant.external
                    else Operator.of(alliance, place, quick=rules.logs_schedules)
                )
            everyone = list(parties.values())
            how = None if rules.logs_schedules else negotiate_format_1
            agreement = agree(alliance, settings.solver, settings.max_iterations, everyone, how)
            accounts = [p.account(s) for p, s in zip(everyone, agreement.schedules, strict=True)]
        except SilentError as error:
            faults.append(f"leaves a plant to trade with the grid: {error}")
            if error.plant in parties:
                parties[error.plant].conclude(trading=False)
            others = [n for n, own in enumerate(alliance.plants) if own.id != error.plant]
            alliance = alliance.part(np.array(others, np.int64))
        except NoScheduleError:
            for party in parties.values():
                party.conclude(trading=False)
            raise
        else:
            for party, trades in zip(everyone, agreement.trades, strict=True):
                party.conclude(trading=bool(trades.any()))
            return _Outcome(alliance, agreement, accounts)
    raise NoScheduleError("no plant is left")


def _schedules(outcome: _Outcome, prices: Floats) -> list[PlantSchedule]:
    figures = _figures(outcome, prices)
    return [
        PlantSchedule(
            member=own.id,
            figures={name: values[place].tolist() for name, values in figures.items()},
            setpoints=_setpoints(place, outcome, prices),
            closing=outcome.accounts[place].closing,
        )
        for place, own in enumerate(outcome.alliance.plants)
    ]


def _figures(outcome: _Outcome, prices: Floats) -> dict[str, Ints]:
    """Return the figures that billing needs, each as [plant, interval]."""
    trades, (buy, sell) = outcome.agreement.trades, outcome.alliance.tariffs
    paid = nearest(trades.clip(0) * prices * MICROS)  # the buyer's figure is the seller's too
    grid, alone, own_more = np.array([account[:3] for account in outcome.accounts]).swapaxes(0, 1)
    metered = grid + trades.sum(axis=1)
    fees = np.sum(np.abs(trades) * outcome.alliance.fees[..., None], axis=1)
    retail, retail_alone = (kwh * np.where(kwh > 0, buy, sell) for kwh in (grid, alone))
    return {
        "shared_in_wh": nearest(1000 * trades.clip(0).sum(axis=1)),
        "shared_out_wh": nearest(1000 * trades.clip(0).sum(axis=0)),
        "transfer_micros": paid.sum(axis=1) - paid.sum(axis=0),
        "fee_micros": nearest(fees * MICROS),
        "alone_more_wh": nearest(1000 * (alone - metered)),
        "alone_more_micros": nearest(own_more * MICROS),
        "saving_micros": nearest((own_more + retail_alone - retail - fees) * MICROS),
        "planned_wh": nearest(1000 * metered),
        "planned": np.ones(metered.shape, np.int64),
    }


def _setpoints(
    plant: int, outcome: _Outcome, prices: Floats
) -> list[tuple[int, int, PlantSetpoint]]:
    agreement, ids = outcome.agreement, [own.id for own in outcome.alliance.plants]
    schedule = agreement.schedules[plant]
    trades, micros = _wh(agreement.trades[plant].T), nearest(prices[plant].T * MICROS).tolist()
    series = {
        "grid_wh": _wh(outcome.accounts[plant].grid),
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


def sessions_of(plant: Plant, minute: Ints, step: int, seed: int) -> list[Charging]:
    """Place sessions on intervals starting at local `minute`. Infeasible ones get no starts.

    They are configured, or drawn at random (equations 5 to 7).
    """
    stays = []
    for session in plant.sessions:
        arrives, full = minute_of_day(session.arrives), session.power_kw * step / 60
        count = math.ceil(session.energy_kwh / full - 1e-9)
        energy = [full] * min(count - 1, len(minute)) + [session.energy_kwh - (count - 1) * full]
        stays.append((arrives, session.stay_minutes, energy))
    if plant.vehicles:
        stays += _random_sessions(plant.vehicles, step, seed)
    return [_placed(*stay, minute, step) for stay in stays]


def _random_sessions(fleet: Vehicles, step: int, seed: int) -> list[tuple[int, int, list[float]]]:
    """Draw a fleet's sessions, in whole intervals. Poisson arrivals of known count are uniform."""
    random = np.random.RandomState(np.random.PCG64(seed))
    later = random.randint(0, math.ceil(fleet.arrival_hours * 60 / step), fleet.count)
    first = -(-minute_of_day(fleet.arrives) // step)
    charged = random.normal(fleet.charged, fleet.charged_deviation, fleet.count).clip(0, 1)
    full, stay = fleet.power_kw * step / 60, fleet.stay_hours * 60
    counts = np.rint((1 - charged) * fleet.capacity_kwh / full).clip(0, stay // step).astype(int)
    return [
        ((first + delay) * step, stay, [full] * count)
        for delay, count in sorted(zip(later.tolist(), counts.tolist(), strict=True))
        if count
    ]


def _placed(arrives: int, stay: int, energy: list[float], minute: Ints, step: int) -> Charging:
    since = (minute - arrives) % _DAY_MINUTES
    used = (np.arange(len(minute))[:, None] + np.arange(len(energy))) % len(minute)
    fits = since + len(energy) * step <= stay
    # Where the clocks go forward, the last interval may end later than that.
    strictly = fits & (since[used[:, -1]] + step <= stay)
    starts = np.flatnonzero(strictly if strictly.any() else fits)
    return Charging(tuple(starts.tolist()), tuple(energy))
