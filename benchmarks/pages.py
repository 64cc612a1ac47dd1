"""The dashboard's pages on a year of `london`, against one pass over all of its bills."""

import secrets
import shutil
import sqlite3
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from fastapi.testclient import TestClient

from benchmarks.london import case_folder
from benchmarks.usage import parser_for
from streams.inputs.delivery import open_delivery
from streams.ledger.communities import find_community, member_names
from streams.ledger.reports.sums import Span, by_hour
from streams.services.backends import DeliveryOptions, FolderBackend
from streams.services.location import Location
from streams.services.workspace import Workspace
from streams.web.app import create_app
from streams.web.console.app import create_console
from streams.web.sign_in import Sessions

TARGET = 0.05
_PARTS = ("", "members", "days", "account", "quality")
_PERIODS = ("2013-06", "2013-Q2", "2013")
PAGES = [
    *(f"/overview?period={period}&part={part}" for part in _PARTS for period in _PERIODS),
    *(
        f"/member?period={period}&part={part}&member={{member}}"
        for part in ("", "days", "battery", "quality")
        for period in _PERIODS
    ),
    "/hour?hour=2013-06-15T12:00&member={member}",
    "/statement?period=2013-06&member={member}",
    "/statement?period=2013-06",
    "/api/communities",
]
CONSOLE_PAGES = ["/", "/invoices", "/accounts", "/readings"]


def median_s(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def settle_london(folder: Path) -> None:
    case = case_folder("london")
    if not (folder / "ledger.sqlite").exists():
        with open_delivery(case / "community.toml", [case / "readings.csv"], [], []) as delivery:
            FolderBackend(folder).deliver(delivery, DeliveryOptions())
    shutil.copyfile(case / "community.toml", folder / "community.toml")


def main(folder: Path) -> None:
    settle_london(folder)
    with closing(sqlite3.connect(folder / "ledger.sqlite")) as database:
        london = find_community(database, None)
        member = next(iter(member_names(database, london.id)))
        first = london.clock.hour_at(london.first_s or 0)
        whole_s = median_s(partial(by_hour, database, Span(london, range(first, first + 8760))), 3)
    print(f"{'Adding up the whole ledger':<60}{whole_s * 1000:>8.0f} ms")
    token = secrets.token_hex(16)
    console = create_console(Workspace.at(Location(str(folder))), Sessions(token), signs_links=True)
    for app, paths in ((create_app(str(folder), token), PAGES), (console, CONSOLE_PAGES)):
        client = TestClient(app, "http://127.0.0.1", headers={"Authorization": f"Bearer {token}"})
        for path in paths:
            load = partial(client.get, path.format(member=member))
            load().raise_for_status()
            ratio = median_s(load, 5) / whole_s
            verdict = "  misses" * (ratio > TARGET)
            print(f"{path:<60}{ratio * whole_s * 1000:>8.0f} ms{ratio:>8.3f}{verdict}")


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--folder", type=Path, help="keep the ledger here, and reuse it")
    with TemporaryDirectory() as temporary:
        main(parser.parse_args().folder or Path(temporary))
