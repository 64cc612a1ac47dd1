"""Real communities' years, against totals from a separate implementation."""

import sqlite3
import subprocess
from collections import Counter
from contextlib import closing

import pandas as pd
import pytest
from fastapi.testclient import TestClient

from harness.installation import WATTPOOL
from harness.processes import wait_for
from streams.inputs.delivery import open_delivery
from streams.services.audit import verify
from streams.services.backends import DeliveryOptions, FolderBackend
from streams.services.location import Location
from streams.web.app import create_app
from tests.shared_data import expected

RULE = '[sharing]\nrule = "egalitarian"\n'
PAIRS = '[formation]\nmethod = "stable"\nmax_size = 2\n'


def settle(folder, out, settings=RULE, readings=None, forecasts=()):
    """Each member's year, in currency units."""
    config = out / "community.toml"
    config.write_text((folder / "community.toml").read_text().replace(RULE, settings))
    with open_delivery(config, [readings or folder / "readings.csv"], forecasts, []) as delivery:
        FolderBackend(out).deliver(delivery, DeliveryOptions())
    query = (
        "SELECT member, sum(amount_micros) / 1e6 AS amount, sum(alone_micros) / 1e6 AS alone, "
        "count(*) AS hours, sum(estimated) AS estimated FROM billing GROUP BY member"
    )
    with closing(sqlite3.connect(out / "ledger.sqlite")) as ledger:
        return pd.read_sql(query, ledger, index_col="member")


def near(value):
    return pytest.approx(value, rel=0.001)


@pytest.mark.parametrize("name", ["fontana", "fontana-tou"])
@pytest.mark.parametrize("rule", ["egalitarian", "proportional"])
def test_the_grand_coalition(case, tmp_path, name, rule):
    homes, right = settle(case(name), tmp_path, f'[sharing]\nrule = "{rule}"\n'), expected(name)
    assert homes.alone.sum() == near(right["alone_total"])
    assert homes.amount.sum() == near(right["grand_coalition_total"])
    assert homes.alone.to_dict() == near(right["alone"])
    if name == "fontana":  # the only case with expected shares
        assert homes.amount.to_dict() == near(right[rule])
    statements = pd.read_csv(tmp_path / "statements.csv")
    assert statements.amount.sum() == pytest.approx(homes.amount.sum(), abs=12 * 0.005)
    assert (statements.amount <= statements.alone).all()


@pytest.mark.parametrize("name", ["fontana", "fontana-tou"])
@pytest.mark.parametrize(
    ("controller", "total"), [("pooled", "pooled_total"), ("online-standalone", "alone_total")]
)
def test_the_other_controllers(case, tmp_path, name, controller, total):
    homes = settle(case(name), tmp_path, f'[dispatch]\ncontroller = "{controller}"\n')
    assert homes.amount.sum() == near(expected(name)[total])


def test_lookahead_closes_most_of_the_gap_and_leaves_nobody_worse_off(case, tmp_path):
    homes = settle(case("fontana-tou"), tmp_path, '[dispatch]\ncontroller = "lookahead"\n')
    right = expected("fontana-tou")
    for cost, greedy, best in (
        (homes.amount.sum(), "grand_coalition_total", "offline_optimum_grand_total"),
        (homes.alone.sum(), "alone_total", "offline_optimum_alone_total"),
    ):
        closed = (right[greedy] - cost) / (right[greedy] - right[best])
        assert (0.9 if "grand" in best else 0.5) <= closed <= 1
    assert (homes.amount < homes.alone).all()


def test_stable_pairs_with_a_perfect_forecast(case, tmp_path):
    rows = pd.read_csv(case("fontana") / "readings.csv")
    rows.assign(issued_at="2016-01-01T00:00:00Z").to_csv(tmp_path / "perfect.csv", index=False)
    homes = settle(case("fontana"), tmp_path, PAIRS, forecasts=[tmp_path / "perfect.csv"])
    right = expected("fontana")["pairs_saving_perfect_forecast"]
    assert (homes.alone - homes.amount).sum() == pytest.approx(right, rel=0.02)


def test_stable_pairs_with_the_built_in_forecast(case, tmp_path):
    homes = settle(case("fontana"), tmp_path, PAIRS)
    possible = expected("fontana")["pairs_saving_perfect_forecast"]
    assert (homes.alone - homes.amount).sum() >= 0.8 * possible


def test_the_order_of_a_files_rows_changes_nothing(case, tmp_path):
    rows = pd.read_csv(case("fontana") / "readings.csv", dtype=str).head(17 * 24 * 40)
    results = []
    for name, ordered in (("by-time", rows), ("shuffled", rows.sample(frac=1, random_state=1))):
        out = tmp_path / name
        out.mkdir()
        ordered.to_csv(out / "readings.csv", index=False)
        triples = '[formation]\nmethod = "stable"\nmax_size = 3\n'
        results.append(settle(case("fontana"), out, triples, out / "readings.csv"))
    pd.testing.assert_frame_equal(*results, check_exact=True)


@pytest.mark.soak
def test_london_with_its_gaps_and_clock_changes(case, tmp_path):
    homes = settle(case("london"), tmp_path)
    assert len(homes) == 197 and (homes.hours == 8760).all()
    rows = pd.read_csv(
        case("london") / "readings.csv", usecols=["meter", "start"], dtype="category"
    )
    hour = rows.start.map(lambda start: start[:13])
    whole_hours = (rows.groupby(["meter", hour], observed=True).size() == 2).sum()
    assert homes.estimated.sum() == 197 * 8760 - whole_hours
    statements = pd.read_csv(tmp_path / "statements.csv")
    assert len(statements) == 197 * 12 and (statements.status == "final").all()
    assert (statements.saving >= 0).all() and statements.saving.sum() > 0
    assert verify(Location(str(tmp_path))).bills == 197 * 8760


@pytest.mark.soak
def test_a_dashboard_answers_throughout_the_runs_of_london(case, tmp_path):
    """The first run makes the ledger, and the second restates it at another price."""
    terms, readings = case("london") / "community.toml", case("london") / "readings.csv"
    dearer, out, answers = tmp_path / "dearer.toml", tmp_path / "out", Counter()
    dearer.write_text(terms.read_text().replace("[tariff]\n", "[tariff]\nsharing_fee = 0.01\n"))
    client = TestClient(create_app(str(out), None), base_url="http://localhost")
    for config in (terms, dearer):
        run = subprocess.Popen([*WATTPOOL, "run", config, readings, "--out", out, "--restate"])
        wait_for((out / "ledger.sqlite").exists, "the ledger's file")
        while run.poll() is None:
            answers.update(client.get(path).status_code for path in ("/", "/api/communities"))
        assert run.returncode == 0
    print(answers)
    assert answers.keys() <= {200, 404} and answers[200] > 20
