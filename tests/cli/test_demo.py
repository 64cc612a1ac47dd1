import re
from collections import defaultdict
from contextlib import chdir
from decimal import Decimal
from pathlib import Path

import pytest

from tests.cli.driver import export, statements, wattpool, write
from tests.console.driver import Console


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Its folder, and what it printed."""
    with chdir(tmp_path_factory.mktemp("first")):
        result = wattpool("demo")
        assert (result.status, result.err) == (0, "")
        return Path("demo").resolve(), result.out


def test_it_is_the_same_every_time(demo):
    folder, printed = demo
    assert wattpool("demo").out == printed
    for name in ("community.toml", "readings.csv", "statements.csv", "report.html"):
        assert Path("demo", name).read_bytes() == (folder / name).read_bytes()
    assert export("billing", "demo") == export("billing", folder)


def test_coalitions_change_by_the_hour(demo):
    hours = defaultdict(lambda: defaultdict(set))
    for seat in export("coalitions", demo[0]):
        hours[seat["window_start"]][seat["coalition"]].add(seat["member"])
    structures = {start: frozenset(map(frozenset, hour.values())) for start, hour in hours.items()}
    assert len(structures) == 30 * 24
    assert max(len(group) for structure in structures.values() for group in structure) == 3
    shown = [structures[f"2026-06-15T{hour:02}:00:00Z"] for hour in range(7, 11)]
    assert len(set(shown)) == 4
    printed = re.findall(r"^  \d\d:00  (.*)", demo[1], re.MULTILINE)
    assert [{frozenset(g.split("+")) for g in line.split()} for line in printed] == shown


def test_the_summary_and_report_have_the_saving_of_the_statements(demo):
    folder, printed = demo
    savings = [Decimal(statement["saving"]) for statement in statements(folder)]
    assert len(savings) == 12 and min(savings) > 0
    assert f"elm-street saved {sum(savings)} EUR" in printed
    assert f"<strong>{sum(savings)} EUR</strong>" in (folder / "report.html").read_text("utf-8")


def test_it_ends_with_a_console_that_leads_to_its_figures_and_asks_for_no_invoice(demo):
    folder, printed = demo
    assert printed.endswith(": wattpool console demo\n")
    console = Console(folder)
    assert [step for step in console.to_do() if step != "Import newer readings"] == [
        "Look at the figures"
    ]
    saved = console.open().follow("Go to the figures").text_of("saved")
    assert f"elm-street saved {saved} EUR" in printed


def test_it_overwrites_nobodys_files():
    write("community.toml", "mine")
    assert wattpool("demo", "--out", ".").refusal.startswith(".: is not empty")
    assert Path("community.toml").read_text() == "mine"
