"""Seeded alliances, and a check of each constraint that shares no code with the model."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from settlement.model.sections.plants import Plant
from settlement.plants.alliance import Alliance, Day, PlantDay
from settlement.plants.scheduling import sessions_of

HOUR = np.arange(24)
SLACK = 1e-4  # kWh


def random_plant(random, name):
    def maybe(chance, value):
        return value if random.random() < chance else None

    peak = random.uniform(100, 600)
    load = peak * (0.4 + 0.6 * np.exp(-(((HOUR - random.uniform(9, 20)) / 4) ** 2)))
    sun, wind = np.sin(np.pi * (HOUR - 6) / 12).clip(0), random.uniform(0.2, 1, 24)
    rated = peak * random.choice([0.2, 1.0, 1.6])
    turbine = {
        "max_kw": (size := random.uniform(30, 150)),
        "min_kw": size * random.uniform(0.2, 0.6),
        "ramp_kw_per_hour": size * random.uniform(0.3, 1),
        "running_cost": random.uniform(0, 1),
        "linear_cost": random.uniform(0.05, 0.1),
        "quadratic_cost": random.uniform(0, 3e-4),
        "start_cost": random.uniform(0, 3),
        "stop_cost": random.uniform(0, 1),
    }
    battery = {
        "capacity_kwh": rated / 2,
        "power_kw": rated / 5,
        "reserve": 0.1,
        "wear_price": 0.004,
    }
    fleet = {"count": 10, "power_kw": 11, "capacity_kwh": 60, "stay_hours": 9}
    plant = Plant(
        curtailment_price=random.choice([0.0, 0.2]),
        flexible_load=maybe(0.6, {"ratio": 0.15, "ramp_kw": peak / 10}),
        sessions=[{"arrives": "19:00", "leaves": "06:00", "energy_kwh": 75, "power_kw": 22}],
        vehicles=maybe(0.6, fleet | {"arrives": f"{random.integers(7, 20)}:00"}),
        turbines=[turbine] * random.choice([0, 0, 1, 2]),
        storage=maybe(0.7, battery | {"max_cycles": int(random.integers(1, 3))}),
        import_limit_kw=maybe(0.3, peak + 40),
        export_limit_kw=maybe(0.3, peak / 4),
        trade_limit_kw=maybe(0.3, peak / 3),
    )
    sessions = sessions_of(plant, HOUR * 60, 60, int(random.integers(1000)))
    return PlantDay(name, plant, load, rated * (sun if random.random() < 0.6 else wind), sessions)


def random_alliance(seed, count, convex=False):
    random = np.random.default_rng(seed)
    buy = np.select(
        [(HOUR >= 2) & (HOUR < 9), (HOUR >= 18) | (HOUR // 3 == 3)], [0.066, 0.129], 0.105
    )
    place = random.uniform(0, 2, count)
    plants = [random_plant(random, f"plant-{n}") for n in range(count)]
    day = Day(1.0, buy, np.where(buy < 0.1, 0.04, 0.051), convex)
    return Alliance(
        day, plants, 0.005 * (np.abs(place[:, None] - place) + 0.1 - 0.1 * np.eye(count))
    )


def costly_starts(seed):
    """2 to 10 plants whose turbines are dear to start and to keep running.

    Odd seeds have every kind of resource, and fees. Even ones have a load, turbines and some sun.
    """
    random, count = np.random.default_rng([seed, 1]), 2 + seed % 9
    alliance = random_alliance(seed, count)
    buy = np.select([HOUR < 6, (HOUR >= 17) & (HOUR < 21)], [0.12, 0.34], 0.22)
    plants = []
    for own in alliance.plants:
        turbines = [_costly_turbine(random) for _ in range(random.choice([0, 1, 1, 1, 2]))]
        if seed % 2:
            plant = Plant(**own.plant.model_dump() | {"turbines": turbines})
            plants.append(replace(own, plant=plant))
        else:
            load = random.uniform(20, 100, 6).repeat(4)
            sun = np.sin(np.pi * (HOUR - 6) / 12).clip(0) * random.choice([0, 0, 120])
            plants.append(PlantDay(own.id, Plant(turbines=turbines), load, sun, []))
    return Alliance(Day(1.0, buy, np.full(24, 0.05)), plants, alliance.fees * (seed % 2))


def idle_turbine(size, capacity):
    """Three plants whose only turbine pays off only if another's storage is planned around it."""
    sun = np.sin(np.pi * (HOUR - 6) / 13).clip(0)
    evening = 1 + np.exp(-(((HOUR - 16) / 4) ** 2))
    bands = [(HOUR >= 17) & (HOUR < 21), (HOUR >= 11) & (HOUR < 15)]
    day = Day(1.0, np.select(bands, [0.38, -0.02], 0.22), np.select(bands, [0.15, -0.08], 0.06))
    costs = {"linear_cost": 0.147, "running_cost": 3, "start_cost": 35}
    maker = Plant(turbines=[{"max_kw": size, "min_kw": size / 2, **costs}])
    keeper = Plant(
        storage={"capacity_kwh": capacity, "power_kw": 105, "wear_price": 0.01},
        flexible_load={"ratio": 0.15, "ramp_kw": 30},
        sessions=[{"arrives": "18:00", "leaves": "07:00", "energy_kwh": 66, "power_kw": 22}],
    )
    plants = [
        PlantDay("sun", Plant(), 23 * evening, 244 * sun, []),
        PlantDay("turbine", maker, 14 * evening, 0 * sun, []),
        PlantDay("storage", keeper, 43 * evening, 133 * sun, sessions_of(keeper, HOUR * 60, 60, 0)),
    ]
    return Alliance(day, plants, np.zeros((3, 3)))


def _costly_turbine(random):
    size = random.uniform(80, 300)
    return {
        "max_kw": size,
        "min_kw": size * random.uniform(0.3, 0.5),
        "ramp_kw_per_hour": size * 0.6 if random.random() < 0.3 else None,
        "running_cost": size * random.uniform(0.01, 0.04),
        "linear_cost": random.uniform(0.09, 0.16),
        "quadratic_cost": random.choice([0, 1e-4]),
        "start_cost": random.uniform(5, 30),
    }


def within(values, low, high):
    assert (np.asarray(values) >= low - SLACK).all() and (np.asarray(values) <= high + SLACK).all()


def check_agreement(alliance, agreement):
    assert (agreement.trades == -agreement.trades.swapaxes(0, 1)).all()
    for n, own in enumerate(alliance.plants):
        check_schedule(alliance.day, own, agreement.alone[n], 0 * agreement.trades[n], 0)
        check_schedule(
            alliance.day, own, agreement.schedules[n], agreement.trades[n], alliance.fees[n]
        )


def check_schedule(day, own, s, trades, fees):
    """For hourly intervals, in which kW are kWh."""
    plant, traded = own.plant, trades.sum(axis=0)
    supplied = s.grid + traded + own.renewable - s.curtailed + s.turbines.sum(axis=0) + s.discharge
    assert supplied == pytest.approx(own.load + s.shifted + s.vehicles + s.charge, abs=SLACK)
    within(s.curtailed, 0, own.renewable)
    limits = plant.export_limit_kw, plant.import_limit_kw, plant.trade_limit_kw
    out, into, trade = (np.inf if limit is None else limit for limit in limits)
    within(s.grid, -out, into)
    within(traded, -trade, trade)
    if not day.convex:
        assert (trades * s.grid >= -SLACK * np.abs(trades)).all()
    flexible = plant.flexible_load
    within(np.abs(s.shifted), 0, own.load * (flexible.ratio if flexible else 0))
    within(np.abs(np.diff(s.shifted)), 0, (flexible and flexible.ramp_kw) or np.inf)
    assert s.shifted.sum() == pytest.approx(0, abs=SLACK)
    check_vehicles(day, own, s)
    cost = np.maximum(s.grid, 0) @ day.buy + np.minimum(s.grid, 0) @ day.sell
    cost += plant.curtailment_price * s.curtailed.sum() + np.sum(np.abs(trades).sum(axis=1) * fees)
    cost += sum(map(checked_turbine_cost, plant.turbines, s.turbines, s.running, [day] * 20))
    cost += checked_storage_cost(day, plant.storage, s)
    assert s.cost == pytest.approx(cost, abs=1e-3)


def check_vehicles(day, own, s):
    assert s.vehicles.sum() == pytest.approx(sum(sum(x.energy) for x in own.sessions), abs=SLACK)
    if day.convex:
        return
    taken, fleet = np.zeros(24), own.plant.vehicles
    for number, (session, start) in enumerate(zip(own.sessions, s.starts, strict=True)):
        hours = (start + np.arange(len(session.energy))) % 24
        taken[hours] += session.energy
        if number < len(own.plant.sessions):
            given = own.plant.sessions[number]
            arrives, leaves = int(given.arrives[:2]), int(given.leaves[:2])
            assert sum(session.energy) == pytest.approx(given.energy_kwh)
            assert set(session.energy[:-1]) <= {given.power_kw}
        else:
            arrives = int(fleet.arrives[:2])
            leaves = arrives + fleet.stay_hours + fleet.arrival_hours - 1
        assert ((hours - arrives) % 24 < (leaves - arrives) % 24).all()
    assert s.vehicles == pytest.approx(taken, abs=SLACK)


def checked_turbine_cost(turbine, made, running, day):
    assert day.convex or set(running) <= {0, 1}
    within(made, turbine.min_kw * running, turbine.max_kw * running)
    cost = 0
    for t in range(24):
        change, ramp = running[t] - running[t - 1], turbine.ramp_kw_per_hour or np.inf
        jumps = change or day.convex
        within(abs(made[t] - made[t - 1]), 0, max(ramp, turbine.min_kw) if jumps else ramp)
        cost += turbine.quadratic_cost * made[t] ** 2 + turbine.linear_cost * made[t]
        cost += turbine.running_cost * running[t]
        cost += change * turbine.start_cost if change > 0 else -change * turbine.stop_cost
    return cost


def checked_storage_cost(day, battery, s):
    within([s.charge, s.discharge], 0, battery.power_kw if battery else 0)
    if not battery:
        return 0
    gained = s.charge * battery.charge_efficiency - s.discharge / battery.discharge_efficiency
    level = battery.capacity_kwh * (1 + battery.reserve) / 2 + np.cumsum(gained)
    within(level, battery.reserve * battery.capacity_kwh, battery.capacity_kwh)
    assert np.roll(level, 1) == pytest.approx(s.level, abs=10 * SLACK)
    assert gained.sum() == pytest.approx(0, abs=10 * SLACK)
    if not day.convex:
        within(np.minimum(s.charge, s.discharge), 0, 0)
        ways = np.sign(gained[np.abs(gained) > SLACK])
        assert sum(a < b for a, b in pairwise(ways)) <= (battery.max_cycles or 24)
    return battery.wear_price * (s.charge + s.discharge).sum()
