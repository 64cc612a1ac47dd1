"""A generated neighbourhood: twelve homes in Vienna through June, the same on every run."""

from pathlib import Path

import numpy as np

from settlement.numerics.arrays import Floats
from streams.errors import InputError
from streams.system.files import make_folder, replace_file, unwritable

SEED, DAYS, INTERVALS_PER_DAY = 2026, 30, 96
_HEADING = "# A generated neighbourhood, written by `wattpool demo`.\n"
_TERMS = """id = "elm-street"
timezone = "Europe/Vienna"
currency = "EUR"
interval_minutes = 15

[tariff]
import_price = 0.24
export_price = 0.07
sharing_fee = 0.02

[[tariff.bands]]
from = "17:00"
to = "21:00"
import_price = 0.32

[formation]
method = "stable"
max_size = 3

[sharing]
rule = "egalitarian"
"""
# Each has: kWh a day, the hour of its greatest use, kW of PV, its sunniest hour, battery kWh.
_HOMES = {
    "bakery": (38, 6.0, 0, 13.0, 0),
    "elm-01": (11, 19.0, 7, 11.0, 10),
    "elm-02": (8, 20.0, 0, 13.0, 0),
    "elm-03": (13, 18.5, 5, 15.0, 0),
    "elm-04": (7, 12.5, 0, 13.0, 0),
    "elm-05": (15, 19.5, 9, 13.0, 13),
    "elm-06": (10, 18.0, 0, 13.0, 5),
    "elm-07": (6, 21.0, 4, 11.5, 0),
    "elm-08": (12, 13.0, 0, 13.0, 0),
    "elm-09": (9, 19.0, 6, 14.5, 6),
    "kindergarten": (20, 11.0, 0, 13.0, 0),
    "workshop": (30, 15.0, 3, 13.0, 0),
}


def write_demo(folder: Path) -> tuple[Path, Path]:
    """Write the demo's configuration and readings, and return their paths."""
    config, readings = folder / "community.toml", folder / "readings.csv"
    make_folder(folder)
    with unwritable(folder):
        ours = config.exists() and config.read_bytes().startswith(_HEADING.encode())
        if not ours and any(folder.iterdir()):
            raise InputError(f"{folder}: is not empty, and the demo would overwrite files there")
    replace_file(config, _config())
    replace_file(readings, _readings())
    return config, readings


def _config() -> str:
    text = _HEADING + _TERMS
    for name, (*_, battery_kwh) in _HOMES.items():
        text += f'\n[[members]]\nid = "{name}"\n'
        if battery_kwh:
            text += f"battery = {{ capacity_kwh = {battery_kwh}, power_kw = 4 }}\n"
    return text


def _readings() -> str:
    random = np.random.RandomState(SEED)  # unlike `default_rng`, frozen across NumPy versions
    hour = (np.arange(DAYS * INTERVALS_PER_DAY) % INTERVALS_PER_DAY + 0.5) / 4
    sky = np.repeat(random.beta(4, 1.6, DAYS), INTERVALS_PER_DAY) * _drift(random, 0.2).clip(0, 1.1)
    daylight = np.sin(np.pi * (hour - 5) / 16).clip(0)
    starts = np.datetime64("2026-06-01T00:00:00") + np.arange(len(hour)) * np.timedelta64(15, "m")
    lines = ["meter,start,load_kwh,generation_kwh"]
    for name, (daily_kwh, busiest, pv_kw, sunniest, _) in _HOMES.items():
        use = 0.3 + 0.5 * _hump(hour, 7.5, 1.0) + 1.5 * _hump(hour, busiest, 2.2)
        load = use * _drift(random, 0.35) * random.lognormal(0, 0.25, len(hour))
        load *= daily_kwh * DAYS / load.sum()
        generation = pv_kw / 4 * 0.85 * sky * daylight * _hump(hour, sunniest, 3.6)
        rows = zip(starts.astype(str), load, generation, strict=True)
        lines += [f"{name},{start}+02:00,{used:.3f},{made:.3f}" for start, used, made in rows]
    return "\n".join(lines) + "\n"


def _hump(hour: Floats, peak: float, width: float) -> Floats:
    return np.exp(-0.5 * ((hour - peak) / width) ** 2)


def _drift(random: np.random.RandomState, spread: float) -> Floats:
    """Return a random factor near 1 for each interval, which varies over a few hours."""
    intervals = np.arange(DAYS * INTERVALS_PER_DAY)
    knots = intervals[::12]
    return np.exp(np.interp(intervals, knots, random.normal(0, spread, len(knots))))
