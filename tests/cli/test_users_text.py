"""Whatever users call things, it is shown and never obeyed."""

from pathlib import Path

import pytest

from tests.cli.driver import CONFIG, READINGS, export, run, statements, wattpool, write


def run_with(name):
    """It names the community and the member b. A meter with a name like it is unknown."""
    config = CONFIG.replace('"elm-street"', f"'{name}'").replace('"b"', f"'{name}'")
    readings = READINGS.replace("b,", f"{name},") + f"{name}2,2026-03-02T10:00Z,1,0\n"
    result = run(readings, config)
    assert result.status == 0
    return result


def test_html_in_the_report():
    run_with("<script>alert(1)</script>")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    # The title, the heading, and a row in the table of members.
    assert page.count("&lt;script&gt;alert(1)&lt;/script&gt;") == 3


@pytest.mark.parametrize("name", ["=1+1", "+1", "-A1", "@SUM(A1)"])
def test_formulas_in_csv(name):
    run_with(name)
    for records in (statements(), export("billing"), export("coalitions")):
        assert {record["member"] for record in records} == {"a", f"'{name}"}
    [rejected] = export("rejected")
    assert (rejected["community"], rejected["meter"]) == (f"'{name}", f"'{name}2")
    assert not any(bill["id"].startswith(tuple("=+-@")) for bill in export("billing"))
    assert statements()[0]["amount"] == "-0.60"  # a negative number stays one


@pytest.mark.parametrize("name", ["[bold]x[/red]", ":smile:", "m" * 63])
def test_markup_and_long_names_in_a_narrow_terminal(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    result = run_with(name)
    table = [line.split() for line in result.out.splitlines()]
    assert [name, "-0.60", "0.00", "-0.40", "-0.60", "0.00", "0.20"] in table
    assert f"{name} saved 0.40 EUR" in result.out
    assert f"meter '{name}2'" in result.err


def test_terminal_codes_in_a_files_name():
    name = write("\x1b[2J.csv", READINGS + "x,2026-03-02T10:00Z,1,0\n")
    warnings = wattpool("run", write("c.toml", CONFIG), name, "--out", "out").err
    assert "\\x1b[2J.csv:6" in warnings and "\x1b" not in warnings
