"""The dashboard's pages on a year of `london`, against one pass over all of its bills."""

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
from streams.embedded.run import settle_delivery
from streams.inputs.delivery import open_delivery
from streams.ledger.communities import find_community
from streams.ledger.reports.sums import Span, by_hour
from streams.web.app import create_app

PAGES = {
    "Community": "/?day=2013-06-15",
    "Member": "/member?day=2013-06-15&member={member}",
    "One hour": "/hour?hour=2013-06-15T12:00&member={member}",
    "Statement": "/statement?period=2013-06&member={member}",
    "Has it changed?": "/api/communities",
}


def median_s(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def main() -> None:
    case = case_folder("london")
    with TemporaryDirectory() as folder:
        with open_delivery(case / "community.toml", [case / "readings.csv"], [], []) as delivery:
            settle_delivery(delivery, Path(folder))
        with closing(sqlite3.connect(Path(folder, "ledger.sqlite"))) as database:
            london = find_community(database, None)
            first = london.clock.hour_at(london.first_s or 0)
            whole_s = median_s(
                partial(by_hour, database, Span(london, range(first, first + 8760))), 3
            )
        print(f"{'Adding up the whole ledger':<28}{whole_s * 1000:>8.0f} ms")
        client = TestClient(create_app(folder, None), "http://127.0.0.1")

        def load(path: str) -> None:
            client.get(path.format(member=delivery.config.members[0].id)).raise_for_status()

        for name, path in PAGES.items():
            seconds = median_s(partial(load, path), 5)
            print(f"{name:<28}{seconds * 1000:>8.0f} ms{seconds / whole_s:>8.3f}")


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
