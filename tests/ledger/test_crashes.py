"""Whatever stops a run, the same command afterwards gives the same ledger."""

import errno
import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from random import Random
from shutil import copytree
from unittest.mock import patch

import pytest

from harness.processes import WATTPOOL
from streams.embedded.demo import write_demo
from streams.ledger.database import has_ledger, has_rows, reading, writing
from tests.cli.driver import HEADER, export, rows, run, wattpool

ROOT = Path(__file__).parents[2]
# Kills itself after so many thousand steps of SQLite, or else between the ledger and the files.
DYING = """
import os, signal, sqlite3, sys
from pathlib import Path
from streams.cli.main import main

left, connect = int(sys.argv.pop(1)), sqlite3.connect

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def step():
    global left
    left -= 1
    if not left:
        die()

def counting(*arguments, **options):
    database = connect(*arguments, **options)
    database.execute("PRAGMA cache_size = 2")  # so that unfinished work reaches the file
    database.set_progress_handler(step, 1000)
    return database

sqlite3.connect, Path.replace = counting, die
main()
"""


def contents(folder):
    with closing(sqlite3.connect(Path(folder, "ledger.sqlite"))) as database:
        return list(database.iterdump()), Path(folder, "statements.csv").read_text()


@pytest.fixture
def second_run(tmp_path):
    """`out` has the demo's first half, and `whole` both. Returns the command that adds the rest."""
    config, readings = write_demo(tmp_path / "demo")
    header, *lines = readings.read_text().splitlines(keepends=True)
    for name, late in (("early", False), ("late", True)):
        half = (line for line in lines if (line.split(",")[1] > "2026-06-15") == late)
        Path(f"{name}.csv").write_text(header + "".join(half))
    wattpool("run", config, "early.csv", "--out", "out")
    command = ["run", str(config), str(tmp_path / "late.csv"), "--out"]
    assert wattpool(*command, copytree("out", "whole")).status == 0
    return command


def test_killed_at_random_points_and_run_again(second_run, tmp_path):
    random, journals, before = Random(3), 0, contents("out")
    for steps in (*(random.randrange(20, 150) for _ in range(3)), -1):
        command = [sys.executable, "-c", DYING, str(steps), *second_run, tmp_path / "out"]
        assert subprocess.run(command, cwd=ROOT).returncode == -signal.SIGKILL
        journals += Path("out/ledger.sqlite-wal").exists() and contents("out") == before
    assert journals == 3  # so those kills did strike in the middle of the transaction
    assert wattpool(*second_run, "out").status == 0
    assert contents("out") == contents("whole")


@pytest.mark.parametrize("steps", [30, 200])
def test_a_first_run_that_is_killed_leaves_no_ledger(steps, tmp_path):
    first_run = ["run", *map(str, write_demo(tmp_path / "demo")), "--out"]
    command = [sys.executable, "-c", DYING, str(steps), *first_run, tmp_path / "out"]
    assert subprocess.run(command, cwd=ROOT).returncode == -signal.SIGKILL
    assert Path("out/ledger.sqlite").stat().st_size > 100_000  # unfinished work
    assert "there is no ledger here" in wattpool("export", "out", "billing").refusal
    assert wattpool(*first_run, "out").status == wattpool(*first_run, "whole").status == 0
    assert contents("out") == contents("whole")


def test_during_a_first_run_readers_find_no_ledger_and_another_writer_is_refused():
    with writing(folder := Path("out")) as database:
        database.execute("INSERT INTO inputs (event) VALUES (zeroblob(9000000))")
        assert (folder / "ledger.sqlite").stat().st_size > 10**6  # so the file is locked
        assert not has_ledger(folder)
        with reading(folder, may_be_empty=True) as empty:
            assert not has_rows(empty, "inputs")
        assert "another wattpool is using it" in run().refusal
    with reading(folder) as database:
        assert has_rows(database, "inputs")
        assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_an_earlier_releases_unfinished_run_is_not_taken_for_a_first_one():
    run()
    before = export("billing")
    with closing(sqlite3.connect("out/ledger.sqlite", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode = DELETE; BEGIN; DELETE FROM bills")
        database.execute("INSERT INTO inputs (event) VALUES (zeroblob(9000000))")
        copytree("out", "killed")
    assert Path("killed/ledger.sqlite-journal").exists()
    assert export("billing", "killed") == before


def test_the_spent_journal_of_another_program_does_not_hide_the_ledger():
    run()
    before = export("billing")
    with closing(sqlite3.connect("out/ledger.sqlite", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode = PERSIST; CREATE VIEW mine AS SELECT 1")
    assert Path("out/ledger.sqlite-journal").stat().st_size > 0
    assert export("billing") == before


def run_with_room(size, *arguments):
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    command = [*WATTPOOL, *arguments]
    return subprocess.run(command, cwd=ROOT, preexec_fn=little_room, capture_output=True, text=True)


def test_a_disk_that_fills_up_during_the_run(second_run, tmp_path):
    before = contents("out")
    full = run_with_room(500_000, *second_run, tmp_path / "out")
    assert full.returncode == 2 and full.stderr.endswith("full; the ledger is as it was before\n")
    assert contents("out") == before
    assert wattpool(*second_run, "out").status == 0
    assert contents("out") == contents("whole")


def test_a_disk_that_fills_up_after_the_commit_loses_nothing(second_run, tmp_path):
    size = Path("out/ledger.sqlite").stat().st_size
    assert run_with_room(size + 50_000, *second_run, tmp_path / "out").returncode == 0
    assert Path("out/ledger.sqlite-wal").stat().st_size > 0
    assert contents("out") == contents("whole")


def test_readings_whose_write_failed_are_billed_once_when_sent_again():
    run()
    with patch("streams.ledger.writer.Writer.write", side_effect=OSError(errno.ENOSPC, "No space")):
        assert "No space" in run(HEADER + rows([12])).refusal
    assert len(export("billing")) == 4
    run(HEADER + rows([11, 12]))
    assert [bill["revision"] for bill in export("billing")] == ["0"] * 6
