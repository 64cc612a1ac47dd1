"""A week of the example's plants, on Kafka and embedded."""

import json
import os
import signal
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from harness.processes import wait_for
from streams.inputs.config_file import read_config
from streams.ledger.audit.balances import imbalances
from streams.ledger.communities import communities
from streams.ledger.database import reading
from streams.studies.vpp import EXAMPLE
from tests.cli.driver import CONFIG, READINGS, wattpool
from tests.kafka.reference import Reference

DAYS = 7


def generated_week(folder):
    """Forecasts stray from the usual day, and meters from that day's schedule."""
    usual = json.loads(wattpool("plan", "vpp", "--example", "--solver=central", "--json").out)
    random, forecasts, readings = np.random.default_rng(7), [], []
    starts = pd.date_range("2026-06-27", periods=24 * DAYS, freq="h")
    for member in read_config(EXAMPLE).members:
        energy = usual["plants"][member.id]["kwh"]
        net = np.tile(np.add(energy["grid"], energy["traded"]), DAYS) + random.normal(
            0, 15, len(starts)
        )
        load, renewable = (
            np.outer(random.uniform(0.8, 1.1, DAYS), kw).ravel()
            for kw in (member.plant.load_kw, member.plant.renewable_kw)
        )
        rows = {"meter": member.id, "start": starts}
        issued = starts.floor("D") - pd.Timedelta(hours=12)
        forecasts.append(
            rows | {"issued_at": issued, "load_kwh": load, "generation_kwh": renewable}
        )
        readings.append(rows | {"import_kwh": net.clip(0), "export_kwh": (-net).clip(0)})
    for name, tables in (("forecasts", forecasts), ("readings", readings)):
        table = pd.concat(map(pd.DataFrame, tables))
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.3f")
    return folder / "forecasts.csv", folder / "readings.csv"


def solvers_of(worker):
    lists = Path(f"/proc/{worker.pid}/task").glob("*/children")
    return [int(pid) for listed in lists for pid in listed.read_text().split()]


@pytest.mark.soak
def test_a_week_settles_as_embedded_and_holds_up_no_other_community(installation, tmp_path):
    forecasts, readings = generated_week(tmp_path)
    installation.create_topics(1)
    first = installation.start_worker()
    replayed = installation.command("replay", EXAMPLE, readings, "--forecasts", forecasts)
    assert replayed.returncode == 0, replayed.stderr

    # While the first day's solver stands still, a community behind it on the partition is billed.
    [solver] = wait_for(lambda: solvers_of(first), "a solver", [first])
    os.kill(solver, signal.SIGSTOP)
    try:
        (tmp_path / "c.toml").write_text(CONFIG)
        (tmp_path / "r.csv").write_text(READINGS)
        assert (
            installation.command("replay", tmp_path / "c.toml", tmp_path / "r.csv").returncode == 0
        )
        assert {b["community"] for b in installation.wait_for_records("billing", 4)} == {
            "elm-street"
        }
        first.kill()
    finally:
        os.kill(solver, signal.SIGKILL)
    installation.start_worker()

    week = Reference.settle(EXAMPLE, readings, tmp_path / "out", [forecasts])
    other = Reference.settle(tmp_path / "c.toml", tmp_path / "r.csv", tmp_path / "other")
    week.bills += other.bills
    week.statements += other.statements
    bills = [bill for bill in week.assert_matched_by(installation) if bill["method"] == "schedule"]
    assert len(bills) == 3 * 24 * DAYS
    balance, traded = Counter(), Counter()
    for bill in bills:
        balance[bill["window_start"]] += bill["transfer_micros"]
        traded[bill["window_start"][:10]] += bill["shared_in_wh"]
    assert set(balance.values()) == {0} and all(traded.values())
    assert list(imbalances_in(tmp_path / "out")) == []
    setpoints = installation.wait_for_records("setpoints", 3 * 24 * (DAYS + 1))
    assert len({s["id"] for s in setpoints}) == len(setpoints)
    assert {s["controller"] for s in setpoints} == {"admm"}


def imbalances_in(folder):
    with reading(folder) as database:
        yield from imbalances(database, communities(database))
