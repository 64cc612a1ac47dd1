"""Inputs on which the first release went wrong."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from settlement.plants import scheduling
from streams.ledger.database import reading
from streams.ledger.queries import billing_records, latest_statements
from tests.cli.driver import wattpool
from tests.shared_data import shared


def test_a_turbine_that_pays_only_with_anothers_storage_runs_for_long_enough():
    """An hour less would cost 135.64, and never starting it 138.22. ADMM stops within 0.05 %."""
    file = shared("faults/plants/idle-turbine.toml")
    plan = json.loads(wattpool("plan", "vpp", file, "--day=2026-06-01", "--json").out)
    assert plan["solver"] == "admm" and plan["total"] == pytest.approx(134.39, rel=5e-4)


def test_of_two_turbines_the_right_one_runs():
    result = wattpool(
        "plan", "vpp", shared("faults/plants/two-turbines.toml"), "--day=2026-06-01", "--json"
    )
    plan = json.loads(result.out)
    assert plan["total"] == pytest.approx(339.12, abs=0.02)
    assert sum(plant["alone"] for plant in plan["plants"].values()) == pytest.approx(
        457.46, abs=0.01
    )
    assert plan["lower_bound"] <= 339.12
    assert plan["gap"] == pytest.approx(1 - plan["lower_bound"] / plan["total"], abs=1e-3)
    assert ("gap to the lower bound is wide" in result.err) == (plan["gap"] > 0.02)
    costs = [cost for p in plan["plants"].values() for cost in p["operating_costs"].values()]
    assert sum(costs) == pytest.approx(plan["total"])


@pytest.fixture
def outage():
    files = [shared(f"faults/plants/{name}") for name in ("two-turbines.toml", "outage.csv")]
    assert wattpool("run", *files, "--out", "out").status == 0


def test_a_plant_that_failed_to_deliver_sees_its_loss_and_what_it_cost(outage):
    with reading(Path("out")) as database:
        assert not any(bill["shared_in_wh"] for bill in billing_records(database))
        statements = {s.member: s for s in latest_statements(database, None)}
    failed = min(statements.values(), key=lambda s: s.saving_micros)
    [cost] = [line.micros for line in failed.lines if line.kind == "deviation"]
    assert cost > 0 and failed.saving_micros == pytest.approx(-cost, abs=10_000)
    # With its turbine still, alone it would have paid the grid for all that its meter shows.
    loads = pd.read_csv(shared("faults/plants/outage.csv")).query("meter == @failed.member")
    prices = [0.12] * 6 + [0.22] * 11 + [0.34] * 4 + [0.22] * 3
    assert failed.alone_micros == pytest.approx(1e6 * loads.load_kwh @ prices, abs=10_000)
    assert "Your loss" in wattpool("statements", "out").out


def test_verify_solves_nothing_and_notices_a_changed_schedule(outage, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(scheduling, "schedule_day")
        assert wattpool("verify", "out").status == 0
    with closing(sqlite3.connect("out/ledger.sqlite")) as database, database:
        change = "json_set(record, '$.plants[0].figures.fee_micros[3]', 5)"
        database.execute(f"UPDATE schedules SET record = {change}")
    assert wattpool("verify", "out").status == 1
