"""Put the offline optimum beside what a ledger billed."""

from pathlib import Path

from settlement.model.config import Community
from settlement.model.terms import MICROS
from settlement.numerics.arrays import Ints
from streams.documents.page import report_html
from streams.errors import InputError
from streams.ledger.communities import find_community
from streams.ledger.database import reading
from streams.ledger.reports.sums import Span, added, by_hour
from streams.system.files import replace_file


def billed_over(folder: Path, config: Community, intervals: Ints) -> int:
    """Return the micros that a ledger billed, which must be for exactly these intervals' hours."""
    # Its batteries start empty only once, so a part of a longer run would not compare.
    first, last = (
        int(interval) // config.clock.intervals_per_hour for interval in intervals[[0, -1]]
    )
    with reading(folder, checked=False) as database:
        community = find_community(database, config.id)
        span = Span(community, range(first, last + 1))
        if (community.first_s, community.last_s) != (span.starts_s[0], span.starts_s[-1]):
            raise InputError(f"{folder} has other hours than these readings", field="report")
        return added(by_hour(database, span).values()).amount_micros


def add_to_report(folder: Path, community: str, billed_micros: int, optimum: float) -> None:
    with reading(folder, checked=False) as database:
        page = report_html(database, community, (billed_micros, round(optimum * MICROS)))
    replace_file(folder / "report.html", page)
