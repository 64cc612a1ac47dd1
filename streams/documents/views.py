"""What the pages of a community and of a member show."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import groupby, islice, zip_longest
from typing import Self

from settlement.model.clock import HOUR_S, utc_text
from settlement.model.records import InvoiceRecord, RestatementRecord, StatementRecord
from streams.documents.calendar import PageDate
from streams.documents.charts import Chart, ChartSeries
from streams.documents.gaps import ALL_TIME, GapRow, Gaps, month_s
from streams.documents.hours import redacted
from streams.ledger.communities import CommunityInfo, member_names, rejection_counts
from streams.ledger.database import Database
from streams.ledger.invoices import in_order_of_issue, invoice_records
from streams.ledger.postings import balances, rendered
from streams.ledger.queries import latest_statements, matching, restatement_records
from streams.ledger.reports import sums
from streams.ledger.reports.account import CommunityAccount, accounts_of
from streams.ledger.reports.setpoints import setpoint_records
from streams.ledger.reports.sums import HourSums, Span, Sums
from streams.ledger.reports.totals import Totals, totals_by, totals_of

MOST_IN_GRID = 200
MOST_RESTATED_ROWS = 300
Link = Callable[..., str | None]  # from a page's name and parameters; None where there is no server

_FLOWS = (
    ("From neighbours", "shared", "shared_in_wh", 1),
    ("From the grid", "grid", "grid_import_wh", 1),
    ("To neighbours", "given", "shared_out_wh", -1),
    ("To the grid", "sun", "grid_export_wh", -1),
)


@dataclass(frozen=True)
class Restatement:
    number: int
    reason: str
    change_micros: int
    bills: int
    rows: list[RestatementRecord]  # those that changed most, by month and member
    more: int

    @classmethod
    def of(cls, records: list[RestatementRecord]) -> Self:
        largest = sorted(records, key=lambda r: -abs(r.after_micros - r.before_micros))
        rows = sorted(largest[:MOST_RESTATED_ROWS], key=lambda r: (r.period, r.member))
        change = sum(r.after_micros - r.before_micros for r in records)
        first, bills = records[0], sum(r.bills for r in records)
        return cls(first.number, first.reason, change, bills, rows, len(records) - len(rows))


@dataclass(frozen=True)
class View:
    """The data behind the page of a whole community, or of one member if `member` is set."""

    database: Database
    community: CommunityInfo
    shown: PageDate
    link: Link
    member: str | None = None
    private: bool = False  # shown to the member
    whole: bool = False  # gaps and restatements are those of all months, as no link leads to them

    @cached_property
    def names(self) -> dict[str, str]:
        return member_names(self.database, self.community.id)

    @cached_property
    def month(self) -> Sums:
        return sums.added(self._month_by_hour.values())

    @cached_property
    def hours(self) -> list[tuple[str, str, HourSums | None]]:
        """Each hour of the day: its local time, its UTC stamp, and its figures if it is billed."""
        local, billed = self.community.clock.local, self._month_by_hour
        return [(f"{local(s):%H:%M}", utc_text(s), billed.get(s)) for s in self._day.starts_s]

    @cached_property
    def members(self) -> dict[str, Sums]:
        return sums.by_member(self.database, self._month)

    @cached_property
    def statements(self) -> list[StatementRecord]:
        return latest_statements(self.database, self.community.id, self.member)

    @cached_property
    def stated(self) -> Totals:
        return totals_of(self.statements)

    def stated_by(self, key: str) -> dict[str, Totals]:
        return totals_by(key, self.statements)

    @cached_property
    def this_month(self) -> dict[str, StatementRecord]:
        return {s.member: s for s in self.statements if s.period == self.shown.period}

    @cached_property
    def documents(self) -> list[InvoiceRecord]:
        """The member's invoices and credit notes that have been rendered, the newest first."""
        records = invoice_records(self.database, self.community.id, self.member)
        has_pdf = rendered(self.database, self.community.id, self.member) if records else {}
        return [
            record for record in reversed(in_order_of_issue(records)) if record.number in has_pdf
        ]

    @cached_property
    def open_micros(self) -> int:
        """What the member owes on its account, or is owed if negative."""
        return sum(balances(self.database, self.community.id, self.member).values())

    @cached_property
    def accounts(self) -> list[CommunityAccount]:
        return accounts_of(self.statements)

    @cached_property
    def provisional(self) -> set[str]:
        return {s.period for s in self.statements if s.status == "provisional"}

    @cached_property
    def rejections(self) -> dict[str, int]:
        return rejection_counts(self.database, self.community.id)

    @cached_property
    def gaps(self) -> Gaps:
        """The estimated spans shown, and all unbilled ones, as some lie in months with no page."""
        when = ALL_TIME if self.whole else month_s(self.community.clock, self.shown.period)
        return Gaps.of(self.database, self.community, self.member, when, unbilled_in=ALL_TIME)

    @cached_property
    def gap_rows(self) -> list[GapRow]:
        return [row for rows in self.gaps.rows(self.community.clock).values() for row in rows]

    @cached_property
    def restatements(self) -> list[Restatement]:
        """The restatements that the page lists, the newest first."""
        period = None if self.whole else self.shown.period
        records = restatement_records(self.database, self.community.id, self.member, period)
        records = list(map(redacted, records)) if self.private else records
        records.sort(key=lambda record: -record.number)
        return [Restatement.of(list(same)) for _, same in groupby(records, lambda r: r.number)]

    @cached_property
    def other_restated_months(self) -> list[str]:
        months = restated_months(self.database, self.community.id, self.member)
        return [] if self.whole else [month for month in months if month != self.shown.period]

    @cached_property
    def coalition_grid(self) -> dict[str, list[int | None]]:
        """Each member's coalition in each hour of the day; 0 for one that is on its own."""
        formed = sums.coalitions_by_hour(self.database, self._day)
        hours = [_without_singles(formed.get(start_s, {})) for start_s in self._day.starts_s]
        listed = islice(self.members, MOST_IN_GRID)
        return {member: [hour.get(member) for hour in hours] for member in listed}

    def energy_by_day(self) -> Chart:
        return self._by_day("Energy by day", "kWh", self._flows(self._days))

    def saving_by_day(self) -> Chart:
        saved = ChartSeries("Saved", "shared", _column(self._days, "saving_micros", 1e6))
        return self._by_day("Saving by day", self.community.currency, [saved])

    def quality_by_day(self) -> Chart:
        estimated = ChartSeries("Estimated", "warning", _column(self._days, "estimated_bills", 1))
        return self._by_day("Estimated bills by day", "bills", [estimated])

    def energy_by_hour(self) -> Chart:
        labels, stamps, rows = zip(*self.hours, strict=True)
        links = [
            row and self.link("hour", member=self.member, hour=stamp) if self.member else None
            for stamp, row in zip(stamps, rows, strict=True)
        ]
        return Chart("Energy by hour", "kWh", labels, self._flows(rows), links=links)

    def battery_by_hour(self) -> Chart | None:
        labels, _, rows = zip(*self.hours, strict=True)
        stored = ChartSeries(
            "Stored at the hour's end", "battery", _column(rows, "battery_level_mwh", 1e6)
        )
        used = any(hour.battery_level_mwh for hour in self._month_by_hour.values())
        return Chart("Battery level", "kWh", labels, [stored]) if used else None

    def plan_by_hour(self) -> Chart | None:
        """Chart a battery's planned and actual flow by hour, or return None without setpoints."""
        # A real battery's flow in an interval is in the setpoint for the next.
        starts_s, clock = self._day.starts_s, self.community.clock
        found = setpoint_records(
            self.database, self.community.id, starts_s[0], starts_s[-1] + 2 * HOUR_S
        )
        own = {record["start"]: record for record in found if record["member"] == self.member}
        planned, done = Counter[int](), Counter[int]()
        for (start, record), following in zip_longest(sorted(own.items()), sorted(own)[1:]):
            hour_s = clock.hour_start(clock.hour_at(int(datetime.fromisoformat(start).timestamp())))
            planned[hour_s] += record["charge_wh"]
            if following and own[following]["last_charge_wh"] is not None:
                done[hour_s] += own[following]["last_charge_wh"]
        if not own:
            return None
        labels, _, rows = zip(*self.hours, strict=True)
        flows = [
            done[s] + row.battery_wh if row else done[s]
            for s, row in zip(starts_s, rows, strict=True)
        ]
        plan = ChartSeries(
            "Planned", "ink", [planned[s] / 1000 if s in planned else None for s in starts_s]
        )
        did = ChartSeries("What it did", "battery", [wh / 1000 for wh in flows])
        return Chart("Into the battery", "kWh", labels, [did], [plan])

    def saving_by_month(self) -> Chart:
        months = self.stated_by("period")
        saved = ChartSeries(
            "Saved", "shared", [row.net_saving_micros / 1e6 for row in months.values()]
        )
        links = [self.here(period=period) for period in months]
        return Chart("Saving by month", self.community.currency, [*months], [saved], links=links)

    def here(self, **parameters: str | None) -> str | None:
        return self.link("member" if self.member else "", member=self.member, **parameters)

    @property
    def _month(self) -> Span:
        hours = self.community.clock.month_hours(self.shown.period)
        return Span(self.community, hours, self.member)

    @property
    def _day(self) -> Span:
        return Span(self.community, self.community.clock.day_hours(self.shown.day), self.member)

    @cached_property
    def _month_by_hour(self) -> dict[int, HourSums]:
        return sums.by_hour(self.database, self._month)

    @cached_property
    def _days(self) -> list[Sums | None]:
        billed = sums.by_day(self.community, self._month_by_hour)
        return [billed.get(day) for day in self.shown.days]

    def _by_day(self, title: str, unit: str, bars: list[ChartSeries]) -> Chart:
        days = zip(self.shown.days, self._days, strict=True)
        links = [self.here(day=day.isoformat()) if billed else None for day, billed in days]
        return Chart(title, unit, [f"{d.day} {d:%b}" for d in self.shown.days], bars, links=links)

    def _flows(self, rows: Sequence[Sums | None]) -> list[ChartSeries]:
        """Return the energy flows to chart. A community gives what it gets, so that shows once."""
        return [
            ChartSeries(name, colour, _column(rows, figure, 1000 * side))
            for name, colour, figure, side in _FLOWS
            if self.member or figure != "shared_out_wh"
        ]


def restated_months(database: Database, community: str, member: str | None) -> list[str]:
    whose, parameters = matching(community=community, member=member)
    query = f"SELECT DISTINCT period FROM restatements WHERE {whose} ORDER BY period"
    return [period for (period,) in database.execute(query, parameters)]


def _column(rows: Sequence[Sums | None], name: str, per_unit: float) -> list[float | None]:
    return [getattr(row, name) / per_unit if row else None for row in rows]


def _without_singles(coalitions: dict[str, int]) -> dict[str, int]:
    sizes = Counter(coalitions.values())
    return {member: number * (sizes[number] > 1) for member, number in coalitions.items()}
