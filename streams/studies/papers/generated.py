"""Generated homes, sun, wind and prices, the same on every run.

`RandomState`, unlike `default_rng`, is frozen across NumPy versions.
"""

import numpy as np
from scipy.signal import lfilter

from settlement.model.clock import DAY_S, HOUR_S, Clock, local_seconds
from settlement.numerics.arrays import Floats, Ints

ANNUAL_KWH = 4950  # of the average home, as in Alonso Pedrero et al.
_LATITUDE = np.radians(47.8)  # of Salzburg
_TILT = np.radians(35)
# Evening, daytime, two peaks and night: how common each is, and its humps as (hour, width, height).
_PROFILES = (
    (0.55, ((7.5, 1.0, 0.6), (19.0, 2.2, 1.9))),
    (0.25, ((12.5, 4.0, 1.3), (19.0, 1.8, 0.6))),
    (0.15, ((7.5, 1.3, 1.9), (19.5, 1.6, 1.7))),
    (0.05, ((2.0, 2.2, 2.8),)),
)


def loads_wh(homes: int, hours: Ints, clock: Clock) -> Floats:
    """Generate household loads in Wh, as [home, hour]."""
    random, (hour, season) = np.random.RandomState(1), _times(hours, clock)
    loads = []
    for profile in random.choice(len(_PROFILES), homes, p=[common for common, _ in _PROFILES]):
        shift = random.normal(0, 0.5)
        day = 0.35 + sum(
            high * _peak(hour, at + shift, wide) for at, wide, high in _PROFILES[profile][1]
        )
        load = day * (1 - 0.2 * season) * np.exp(0.45 * _correlated_noise(random, len(hours), 0.6))
        loads.append(load / load.mean() * random.lognormal(0, 0.45))
    load_wh: Floats = (np.array(loads) / np.mean(loads) * ANNUAL_KWH * 1000 / 8760).round()
    return load_wh


def sun(hours: Ints, clock: Clock) -> Floats:
    """Generate each hour's kWh per kW, of panels that face south under passing clouds."""
    hour, season = _times(hours, clock)
    declination, angle = np.radians(23.45) * season, np.radians(15 * (hour - 12.5))

    def height(latitude: float) -> Floats:
        steady = np.sin(latitude) * np.sin(declination)
        sine: Floats = steady + np.cos(latitude) * np.cos(declination) * np.cos(angle)
        return sine.clip(0)

    clear = height(_LATITUDE - _TILT) * np.minimum(3 * height(_LATITUDE), 1)
    sky = 0.62 + 0.1 * season + 0.3 * _correlated_noise(np.random.RandomState(2), len(hours), 0.95)
    made: Floats = 0.85 * clear * sky.clip(0.1, 1)
    return made


def wind(half_hours: int) -> Floats:
    """Generate kWh per kW by half hour: Rayleigh speeds around 7 m/s, and a cubic power curve."""
    random = np.random.RandomState(0)
    components = [_correlated_noise(random, half_hours, 0.98) for _ in range(2)]
    speed = np.hypot(*components) * 7 / np.sqrt(np.pi / 2)
    made: Floats = np.clip((speed**3 - 3**3) / (12**3 - 3**3), 0, 1) * (speed < 25) / 2
    return made


def spot_prices(hours: Ints, clock: Clock) -> Floats:
    """Generate hourly spot prices per kWh, around 0.04."""
    hour, season = _times(hours, clock)
    day = 0.032 - 0.004 * season + 0.014 * _peak(hour, 8.5, 2) + 0.018 * _peak(hour, 19, 2.5)
    return day + 0.008 * _correlated_noise(np.random.RandomState(3), len(hours), 0.95)


def _times(hours: Ints, clock: Clock) -> tuple[Floats, Floats]:
    """Each hour's middle on the local clock, and the season from −1 in December to 1 in June."""
    local_s = local_seconds(clock.zone, clock.hour_start(hours))
    return local_s % DAY_S / HOUR_S + 0.5, -np.cos(2 * np.pi * (local_s / DAY_S + 10) / 365.25)


def _peak(hour: Floats, peak: float, width: float) -> Floats:
    return np.exp(-0.5 * (((hour - peak + 12) % 24 - 12) / width) ** 2)


def _correlated_noise(random: np.random.RandomState, steps: int, memory: float) -> Floats:
    """Generate standard normal noise whose correlation from step to step is `memory`."""
    noise = random.standard_normal(steps)
    return np.asarray(lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise), np.float64)
