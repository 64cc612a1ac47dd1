import re
import shutil
from pathlib import Path

import pytest

from streams.embedded.demo import write_demo
from streams.inputs.delivery import open_delivery
from streams.ledger.database import reading
from streams.ledger.queries import billing_records
from streams.services.backends import DeliveryOptions, FolderBackend
from tests.cli.driver import statements
from tests.scenario import at
from tests.test_tutorial import STEP, typed

README = Path(__file__).parent.parent / "README.md"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    config, readings = write_demo(folder)
    with open_delivery(config, [readings], [], []) as delivery:
        FolderBackend(folder).deliver(delivery, DeliveryOptions())
    return folder


def commands():
    blocks = [block for _, language, block in STEP.findall(README.read_text()) if language == "sh"]
    return [line.partition("#")[0].strip() for line in "".join(blocks).splitlines()]


def test_its_make_targets_are_run_by_ci():
    targets = {command for command in commands() if command.startswith("make ")}
    assert "make test" in targets
    assert targets <= set((README.parent / ".ci/run").read_text().splitlines())


def test_its_other_commands_open_the_demo_and_a_new_community(demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    _, filled, new = (typed(c, monkeypatch) for c in commands() if not c.startswith("make "))
    assert "Look at the figures" in filled and "Set up your community" in new


def test_the_worked_bill_is_the_demos(demo):
    start_s = int(at("2026-06-15T10:00+02:00").timestamp())
    with reading(demo) as ledger:
        bills = {bill["member"]: bill for bill in billing_records(ledger, start_s, start_s + 1)}
    rows = [line for line in README.read_text().splitlines() if line.startswith("| elm-")]
    assert len(rows) == 2
    for row in rows:
        bill = bills[row.split()[1]]
        money = (
            bill[f"{name}_micros"] / 1e6 for name in ("solo", "grid", "fee", "transfer", "amount")
        )
        net = (bill["consumed_wh"] - bill["produced_wh"]) / 1000
        assert row.split()[3::2] == [f"{net:.3f}", *(f"{figure:.6f}" for figure in money)]


def test_what_the_member_owes_is_its_statement_in_the_demo(demo):
    [june] = [row for row in statements(demo) if row["member"] == "elm-08"]
    example = README.read_text().split("sharing rule gives each of them half.")[1].split("\n## ")[0]
    shown = re.findall(r"(?<![\w-])\d[\d.]*", example)
    columns = "hours", "alone", "retailer", "net_saving", "shared_in_kwh", "due"
    assert shown == [june[column] for column in columns]
