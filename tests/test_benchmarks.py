"""The benchmarks' command lines. Nothing here measures anything."""

import runpy
import subprocess
import sys
from types import SimpleNamespace

import pytest

from benchmarks.__main__ import PARTS, main
from benchmarks.table import Row
from harness.processes import ROOT

SCRIPTS = sorted(
    path.stem
    for path in (ROOT / "benchmarks").glob("[a-z]*.py")
    if "__main__" in path.read_text() and path.stem not in ("yardsticks", "peer")  # not by hand
)


@pytest.fixture
def measured(monkeypatch):
    names = []
    for name in PARTS:
        part = SimpleNamespace(measure=lambda n=name: names.append(n) or [Row(n, "", "", 1)])
        monkeypatch.setitem(sys.modules, f"benchmarks.{name}", part)
    return names


def test_help_names_the_parts_and_needs_no_installed_package():
    command = [sys.executable, "-S", "-m", "benchmarks", "--help"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert all(name in done.stdout for name in ["usage: python -m benchmarks", *PARTS])


@pytest.mark.parametrize(
    ("arguments", "parts"),
    [
        ([], ["embedded", "restating", "invoices", "throughput", "latency", "fairness"]),
        (["latency"],) * 2,
    ],
)
def test_the_named_parts_run_or_else_all(measured, capsys, arguments, parts):
    main(arguments)
    assert measured == parts
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()[2:]] == parts


def test_an_unknown_part_is_refused_before_any_runs(measured, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["embedded", "speed"])
    assert not measured and "no part is called 'speed'" in capsys.readouterr().err


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_benchmark_answers_help_without_running(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.startswith("usage: ")
