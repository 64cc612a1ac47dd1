"""Run `wattpool` in this process, on a community of two whose bills can be worked out by hand."""

import csv
import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import pytest

from streams.cli.main import main

CONFIG = """\
id = "elm-street"
timezone = "Europe/Vienna"
currency = "EUR"
interval_minutes = 60

[tariff]
import_price = 0.20
export_price = 0.10

[[members]]
id = "a"

[[members]]
id = "b"
"""
HEADER = "meter,start,load_kwh,generation_kwh\n"


def rows(hours, day="2026-03-02"):
    """Each hour a needs 3 kWh and b has 2 to spare: 0.60 and −0.20 alone, 0.20 together."""
    stamps = [f"{day}T{hour:02}:00:00Z" for hour in hours]
    return "".join(f"a,{stamp},3,0\nb,{stamp},0.5,2.5\n" for stamp in stamps)


READINGS = HEADER + rows([10, 11])


@dataclass(frozen=True)
class Result:
    status: int
    out: str
    err: str

    @property
    def refusal(self):
        """The message of a command that refused its input, as it should: in one line, with 2."""
        assert self.status == 2, self
        assert self.err.startswith("error: ") and self.err.count("\n") == 1, self.err
        return self.err.removeprefix("error: ").rstrip("\n")


def wattpool(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", ["wattpool", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as end,
    ):
        main()
    return Result(end.value.code, out.getvalue(), err.getvalue())


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def run(readings=READINGS, config=CONFIG, out="out", **options):
    """Writes the files into the working folder. `options` are `forecasts` and `prices`."""
    extra = [part for k, text in options.items() for part in (f"--{k}", write(f"{k}.csv", text))]
    files = write("community.toml", config), write("readings.csv", readings)
    return wattpool("run", *files, "--out", out, *extra)


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def export(what, folder="out"):
    result = wattpool("export", folder, what)
    assert (result.status, result.err) == (0, "")
    return table(result.out)


def statements(folder="out"):
    return table(Path(folder, "statements.csv").read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
