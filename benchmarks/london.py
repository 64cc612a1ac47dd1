"""Hours drawn from the `london` case: 197 metered loads, a third of them with PV."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from settlement.numerics.arrays import Ints

ROOT = Path(__file__).parents[1]


def case_folder(name: str) -> Path:
    """With community.toml and readings.csv, built on first use."""
    folder = ROOT / ".cache" / "cases" / name
    if not (folder / "readings.csv").exists():
        subprocess.run(
            [sys.executable, ROOT.parent / "shared/cases/build.py", name, folder], check=True
        )
    return folder


@cache
def half_hours() -> tuple[Ints, Ints]:
    """Load and generation in Wh, as [half hour of 2013, home]. Gaps repeat the value before."""
    names = {"meter": "category", "start": "category"}
    rows = pd.read_csv(case_folder("london") / "readings.csv", dtype=names)
    table = rows.pivot(index="start", columns="meter").sort_index().ffill().bfill()
    load, generation = (table[name].to_numpy() * 1000 for name in ("load_kwh", "generation_kwh"))
    return load.round().astype(np.int64), generation.round().astype(np.int64)


def drawn_hour(members: int, day: int, hour: int) -> Ints:
    """Need in Wh, as [half hour, member]. Each member is a home on one of 30 days from `day`."""
    load, generation = half_hours()
    need = (load - generation).reshape(365, 24, 2, -1)
    days = day + np.random.RandomState(day).randint(0, 30, members)
    return need[days, hour, :, np.arange(members) % need.shape[3]].T.copy()


def readings_frame(
    starts: pd.DatetimeIndex, meters: list[str], load_wh: Ints, generation_wh: Ints
) -> pd.DataFrame:
    """For `wattpool.settle`, from arrays of [interval, meter]."""
    columns = {"load_kwh": load_wh.ravel() / 1000, "generation_kwh": generation_wh.ravel() / 1000}
    rows = pd.MultiIndex.from_product([starts, meters], names=["start", "meter"])
    return pd.DataFrame(columns, rows).reset_index()
