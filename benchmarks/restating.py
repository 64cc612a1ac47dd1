"""Adding a month to `london`'s ledger, and restating its year, against one fresh run."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.embedded import GB, Cost, compared, cost_of
from benchmarks.london import case_folder
from benchmarks.table import Row, print_table
from benchmarks.usage import parser_for
from harness.processes import WATTPOOL

_ISSUED = ("bills", "statements", "formations", "restatements")


def split(readings: Path, folder: Path) -> None:
    """Into December, the other months, and the first line, whose run is all start-up."""
    with (
        readings.open() as lines,
        (folder / "december.csv").open("w") as december,
        (folder / "eleven.csv").open("w") as eleven,
    ):
        header, first = next(lines), next(lines)
        (folder / "first.csv").write_text(header + first)
        december.write(header)
        eleven.write(header + first)
        for line in lines:
            (december if line.split(",")[1][5:7] == "12" else eleven).write(line)


def issued(ledger: Path) -> int:
    with closing(sqlite3.connect(ledger / "ledger.sqlite")) as database:
        return sum(database.execute(f"SELECT count(*) FROM {t}").fetchone()[0] for t in _ISSUED)


def measure() -> list[Row]:
    case = case_folder("london")
    terms, year = case / "community.toml", case / "readings.csv"
    with TemporaryDirectory() as name:
        scratch = Path(name)
        dearer = scratch / "dearer.toml"
        dearer.write_text(terms.read_text().replace("import_price = 0.2", "import_price = 0.3", 1))
        assert dearer.read_text() != terms.read_text()
        split(year, scratch)

        def run(config: Path, file: Path, base: str, out: str, *flags: str) -> Cost:
            """The quicker of two, each on a copy of the ledger `base`."""
            costs = []
            for _ in range(2):
                shutil.rmtree(scratch / out, ignore_errors=True)
                if base:
                    shutil.copytree(scratch / base, scratch / out)
                    os.sync()  # or the run's commit would wait for the copy
                command = (*WATTPOOL, "run", config, file, "--out", scratch / out, *flags)
                costs.append(cost_of(*command))
            return min(costs)

        start_up = run(terms, scratch / "first.csv", "", "first").seconds
        fresh = run(terms, year, "", "year")
        run(terms, scratch / "eleven.csv", "", "eleven")
        added = run(terms, scratch / "december.csv", "eleven", "twelve")
        restated = run(dearer, year, "year", "restated", "--restate")
        idle = run(terms, year, "year", "same", "--restate")
        before, after, anew = (issued(scratch / out) for out in ("year", "same", "restated"))
    return [
        compared(
            "Adding December to eleven months, against the year, start-up aside",
            added.seconds - start_up,
            fresh.seconds - start_up,
            "s",
            0.25,
        ),
        compared(
            "Restating the year at another price, against a fresh run",
            restated.seconds,
            fresh.seconds,
            "s",
            1.5,
        ),
        compared("Its peak memory", restated.peak_mb, GB, "MB", 1),
        compared(
            "Restating it with no change, against a fresh run",
            idle.seconds,
            fresh.seconds,
            "s",
            1.5,
        ),
        Row(
            "Records that this issues, against those of the other price",
            f"{after - before:,}",
            f"{anew - before:,}",
            (after - before) / (anew - before),
            "0",
            after == before,
        ),
    ]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    print_table(measure())
