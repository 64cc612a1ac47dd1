import json
from pathlib import Path

import numpy as np
import pytest

from settlement.model.clock import Clock
from settlement.planning.weather import PERFORMANCE_RATIO, SitedTurbine, pv_output, turbine_output
from streams.inputs.generation_file import IRRADIANCE, read_weather
from streams.inputs.hints import Hints
from tests.cli.driver import CONFIG, READINGS, in_empty_folder, wattpool, write  # noqa: F401

WIND = "start,wind_speed_m_per_s\n2026-03-02T10:00:00Z,10\n2026-03-02T11:00:00Z,2\n"


def plan(*options, weather=WIND, turbine=""):
    files = write("community.toml", CONFIG), write("readings.csv", READINGS)
    assets = f"[battery]\nkwh_per_member = 0\n[turbine]\nkw_per_member = 1\n{turbine}"
    given = "--weather", write("w.csv", weather), "--assets", write("assets.toml", assets)
    return wattpool("plan", "shared-assets", *files, *given, "--json", *options)


def sunshine(interval_minutes, rows):
    """By minutes after 10:00."""
    lines = "".join(f"2026-03-02T{time}Z,{value}\n" for time, value in rows.items())
    path = Path(write("w.csv", "start,irradiance_w_per_m2\n" + lines))
    made = read_weather(
        path, Clock("UTC", interval_minutes), Hints(), IRRADIANCE, lambda w: w / 1e3
    )
    minutes = made.intervals * interval_minutes % 1440 - 600
    return dict(zip(minutes.tolist(), made.kwh_per_kw.round(9).tolist(), strict=True))


def test_a_panel_yields_what_table_3_3_says():
    radiation = 1000 * np.array([1209.31, 1345.41, 1561.32, 1285.65])
    made = 1.956 * 0.177 * pv_output(radiation, PERFORMANCE_RATIO)
    assert made == pytest.approx([313.85, 349.18, 405.21, 333.67], rel=1e-3)


def test_wind_is_raised_to_the_hub_and_cut_off_at_both_ends():
    """ln(30 / 0.4) / ln(10 / 0.4) = 1.3413, so 5 m/s is 6.7065 and 19 is past 25."""
    curve = [{"m_per_s": 25, "kw_per_kw": 1}, {"m_per_s": 5, "kw_per_kw": 0.2}]
    made = turbine_output(np.array([3.7, 5, 19]), SitedTurbine(power_curve=curve))
    assert made == pytest.approx([0, 0.2 + 0.04 * 1.7065, 0], abs=1e-5)


def test_hourly_weather_fills_shorter_intervals_but_not_a_gap():
    rows = {"10:00": 800, "11:00": -3, "12:00": "", "14:00": 200}
    assert sunshine(30, rows) == {0: 0.4, 30: 0.4, 60: 0, 90: 0, 240: 0.1, 270: 0.1}


def test_finer_weather_is_summed_across_the_edges_of_intervals():
    rows = {"10:00": 600, "10:10": 1200, "10:20": 0, "10:30": 600}
    assert sunshine(15, rows) == {0: 0.2, 15: 0.1}


def test_a_shared_turbine_runs_on_the_wind():
    """Full power, then none: the members need 1 kWh an hour, sell 1 for 0.10 and buy 1 for 0.20."""
    assert json.loads(plan().out)["cost"]["grid"] == 438
    # At the mast's own height, each turbine makes (10³ − 3³) / (11³ − 3³) = 0.746 kWh.
    assert json.loads(plan(turbine="hub_height_m = 10").out)["cost"]["grid"] == 660.36


def test_a_hint_may_name_the_weather_file():
    local = WIND.replace("Z", "")
    assert "no wind_speed_m_per_s for 1 of" in plan(weather=local).refusal
    assert plan("--timezone", "w.csv=UTC", weather=local) == plan()


@pytest.mark.parametrize(
    ("weather", "message"),
    [
        ("start,wind\n", "w.csv:1: there is no column 'wind_speed_m_per_s'"),
        ("start,wind_speed_m_per_s\n", "w.csv: there is no weather"),
        (WIND.replace(",2\n", ",-999\n"), "w.csv:3: wind_speed_m_per_s is '-999': must be from 0"),
        (WIND.replace(",2\n", ",calm\n"), "w.csv:3: wind_speed_m_per_s is 'calm'"),
        (WIND.replace(",2\n", ",\n"), "the first at 2026-03-02T11:00:00Z"),
        (WIND.replace(",2\n", ",\n").replace(",10\n", ",\n"), "'wind_speed_m_per_s' is empty"),
        (WIND.replace("11:00", "10:00"), "w.csv:3: line 2 has another value"),
        (WIND.replace("11:00", "13:00"), "w.csv: its rows are 180 minutes apart"),
    ],
)
def test_bad_weather(weather, message):
    assert message in plan(weather=weather).refusal


@pytest.mark.parametrize(
    ("turbine", "message"),
    [
        ("roughness_m = 2\nmeasured_height_m = 2", "turbine: roughness_m must be less than"),
        ("power_curve = [{m_per_s=3, kw_per_kw=0}, {m_per_s=3, kw_per_kw=1}]", "appears twice"),
    ],
)
def test_bad_turbine(turbine, message):
    assert message in plan(turbine=turbine).refusal
