"""`wattpool run` on `london` and on ten times as much, and the command's start-up."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO, NamedTuple

import pandas as pd
import pyarrow.csv

from benchmarks.fairness import earlier_release
from benchmarks.london import ROOT, case_folder
from benchmarks.table import Row, print_table
from benchmarks.usage import parser_for
from harness.processes import WATTPOOL
from settlement.warming import warm_up
from streams.embedded.demo import write_demo

TIMES, GB = 10, 1000
FIRST_RELEASE = "c6235ae"


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    output: str
    ledger_mb: float = 0


def cost_of(*command: str | Path, **environment: str) -> Cost:
    started = time.perf_counter()
    child = subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=os.environ | environment
    )
    output = child.stdout.read() if child.stdout else ""
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return Cost(time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6, output)


def run_cost(
    case: Path, scratch: Path, wattpool: Sequence[str] = WATTPOOL, /, **environment: str
) -> Cost:
    out = scratch / "out"
    files = case / "community.toml", case / "readings.csv"
    cost = cost_of(*wattpool, "run", *files, "--out", out, **environment)
    ledger_mb = (out / "ledger.sqlite").stat().st_size / 1e6
    shutil.rmtree(out)
    return cost._replace(ledger_mb=ledger_mb)


def longer(case: Path, folder: Path) -> None:
    """Ten years of 365 days, one after the other."""
    shutil.copy(case / "community.toml", folder)
    rows = pd.read_csv(case / "readings.csv", dtype="category")
    starts = pd.to_datetime(rows.start.cat.categories)
    with (folder / "readings.csv").open("wb") as file:
        for year in range(TIMES):
            later = [start.isoformat() for start in starts + pd.Timedelta(days=365 * year)]
            append(rows.assign(start=rows.start.cat.rename_categories(later)), file)


def wider(case: Path, folder: Path) -> None:
    """Every home ten times. The copies come one after the other, so the rows are not by time."""
    terms, _, members = (case / "community.toml").read_text().partition("[[members]]")
    copies = (re.sub(r'(?m)^id = "', f'id = "{n}-', members) for n in range(TIMES))
    (folder / "community.toml").write_text("[[members]]".join([terms, *copies]))
    rows = pd.read_csv(case / "readings.csv", dtype="category")
    with (folder / "readings.csv").open("wb") as file:
        for n in range(TIMES):
            names = [f"{n}-{name}" for name in rows.meter.cat.categories]
            append(rows.assign(meter=rows.meter.cat.rename_categories(names)), file)


def append(rows: pd.DataFrame, file: BinaryIO) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    if not file.tell():
        file.write(",".join(rows.columns).encode() + b"\n")
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(rows, preserve_index=False), file, options)


def compared(what: str, measured: float, against: float, unit: str, most: float) -> Row:
    ratio, places = measured / against, 2 * (unit == "s")
    figures = (f"{figure:,.{places}f} {unit}" for figure in (measured, against))
    return Row(what, *figures, ratio, f"≤ {most:.3g}", ratio <= most)


def run_rows(scratch: Path) -> Iterator[Row]:
    case = case_folder("london")
    script = ROOT.parent / "shared/cases/floor.py", case / "readings.csv", scratch / "floor.parquet"
    floor = min(cost_of(sys.executable, *script) for _ in range(3))
    turns = [[run_cost(case, scratch, c) for c in (WATTPOOL, earlier_release())] for _ in range(3)]
    year, earlier = map(min, zip(*turns, strict=True))
    what = "`run` on london, against the second release"
    yield compared(what, year.seconds, earlier.seconds, "s", 0.5)
    yield compared("The same, against floor.py", year.seconds, floor.seconds, "s", 3.5)
    yield compared("Its peak memory", year.peak_mb, GB, "MB", 1)
    what = "Its ledger, against the second release's"
    yield compared(what, year.ledger_mb, earlier.ledger_mb, "MB", 1.25)
    for name, grow in (("length", longer), ("members", wider)):
        # In a process of its own, as a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(grow, case, scratch).result()
        more = run_cost(scratch, scratch)
        yield compared(f"Ten times the {name}, against london", more.seconds, year.seconds, "s", 12)
        yield compared("Its peak memory", more.peak_mb, GB, "MB", 1)


def start_up_rows(scratch: Path) -> Iterator[Row]:
    helps = min(cost_of(*WATTPOOL, "--help") for _ in range(5))
    imports = min(cost_of(sys.executable, "-c", "import pandas, numba, faust") for _ in range(5))
    yield compared(
        "`--help`, against importing pandas, numba and faust",
        helps.seconds,
        imports.seconds,
        "s",
        1 / 3,
    )
    write_demo(demo := scratch / "demo")
    terms = (demo / "community.toml").read_text()
    (demo / "community.toml").write_text(re.sub(r"\[formation]\n(.+\n)*", "", terms))
    warm_up()
    empty = {"NUMBA_CACHE_DIR": str(scratch / "kernels")}
    uncompiled = run_cost(demo, scratch, **empty).seconds
    compiled = min(run_cost(demo, scratch) for _ in range(2)).seconds
    what = "A first `run` on a month of 12 homes, against one with compiled kernels"
    yield compared(what, uncompiled, compiled, "s", 3)


def demo_seconds(commit: str, folder: Path) -> float:
    subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "--quiet", commit], check=True)
    return cost_of("make", "-C", folder, "demo", PYTHONPATH="").seconds


def demo_row(scratch: Path) -> Row:
    """Ours goes first, so that the other finds more in pip's cache."""
    now, first = (demo_seconds(commit, scratch / commit) for commit in ("HEAD", FIRST_RELEASE))
    return compared(
        "`make demo` in a fresh clone, against the first release's", now, first, "s", 0.5
    )


def measure() -> list[Row]:
    with TemporaryDirectory() as name:
        return [*run_rows(Path(name)), *start_up_rows(Path(name)), demo_row(Path(name))]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    print_table(measure())
