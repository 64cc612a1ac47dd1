"""Vehicle charging sessions, configured or drawn at random (equations 5 to 7)."""

import math

import numpy as np

from settlement.model.sections.plants import Plant, Vehicles
from settlement.model.sections.tariff import minute_of_day
from settlement.numerics.arrays import Ints
from settlement.plants.alliance import Charging

_DAY_MINUTES = 1440


def sessions_of(plant: Plant, minute: Ints, step: int, seed: int) -> list[Charging]:
    """Place sessions on intervals starting at local `minute`. Infeasible ones get no starts."""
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
