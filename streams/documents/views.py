"""What the pages of a community and of a member show."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import cached_property
from itertools import groupby, islice, zip_longest
from typing import Self

from settlement.model.clock import HOUR_S, utc_text
from settlement.model.invoicing import first_day, months_in
from settlement.model.records import InvoiceRecord, RestatementRecord
from streams.documents.battery import BatterySaving, battery_saving
from streams.documents.calendar import PageDate
from streams.documents.charts import Chart, ChartSeries
from streams.documents.gaps import ALL_TIME, GapRow, Gaps, hour_label, month_s
from streams.documents.hours import redacted
from streams.documents.language import N_, _, day_text, gettext
from streams.documents.wording import ALLOCATIONS
from streams.ledger.communities import CommunityInfo, member_names, rejection_counts
from streams.ledger.database import Database
from streams.ledger.invoices import in_order_of_issue, invoice_records
from streams.ledger.postings import balances, rendered
from streams.ledger.queries import latest_statements, matching, restatement_records
from streams.ledger.reports import sums
from streams.ledger.reports.account import CommunityAccount, accounts_of
from streams.ledger.reports.setpoints import setpoint_records
from streams.ledger.reports.stated import StatedMonth, stated_month
from streams.ledger.reports.sums import HourSums, Span, Sums
from streams.ledger.reports.totals import Totals, totals_by, totals_of

MOST_IN_GRID = 200
MOST_RESTATED_ROWS = 300
_MOST_BATTERY_DAYS = 1000  # times the members, whose hours are all shared out three more times
Link = Callable[..., str | None]  # from a page's name and parameters; None where there is no server

_FLOWS = (
    (N_("From neighbours"), "shared", "shared_in_wh", 1),
    (N_("From the grid"), "grid", "grid_import_wh", 1),
    (N_("To neighbours"), "given", "shared_out_wh", -1),
    (N_("To the grid"), "sun", "grid_export_wh", -1),
)


@dataclass(frozen=True)
class Restatement:
    number: int
    reason: str
    change_micros: int  # in what is due to the community
    rows: list[RestatementRecord]  # those that changed most, by month and member
    more: int

    @classmethod
    def of(cls, records: list[RestatementRecord]) -> Self:
        largest = sorted(records, key=lambda r: -abs(r.due_change_micros))
        rows = sorted(largest[:MOST_RESTATED_ROWS], key=lambda r: (r.period, r.member))
        change = sum(r.due_change_micros for r in records)
        return cls(records[0].number, records[0].reason, change, rows, len(records) - len(rows))


@dataclass(frozen=True)
class View:
    """The data behind the pages of a whole community, or of one member if `member` is set."""

    database: Database
    community: CommunityInfo
    shown: PageDate
    link: Link
    member: str | None = None
    private: bool = False  # shown to the member
    whole: bool = False  # all months and parts on one page, as no link leads to others
    part: str = ""  # the page, such as `days`; empty for the summary
    registered: Mapping[str, str] = field(default_factory=dict)  # names that go before the terms'

    @cached_property
    def names(self) -> dict[str, str]:
        return shown_names(self.database, self.community.id, self.member, self.registered)

    @cached_property
    def months(self) -> list[str]:
        if not self.whole:
            return self.shown.months
        first, last = self.shown.first, self.shown.last
        years = range(first.year, last.year + 2)
        return [m for year in years for m in months_in(str(year)) if m >= f"{first:%Y-%m}"]

    @cached_property
    def stated(self) -> list[StatedMonth]:
        """The statements, and the hourly bills of months that have none yet."""
        return [row for month in self.months for row in self._stated_in(month)]

    @cached_property
    def total(self) -> Totals:
        return totals_of(self.stated)

    @cached_property
    def by_month(self) -> dict[str, Totals]:
        return totals_by("period", self.stated)

    @cached_property
    def by_member(self) -> dict[str, Totals]:
        return totals_by("member", self.stated)

    @cached_property
    def statuses(self) -> dict[str, str]:
        return {row.period: row.status for row in self.stated}

    @cached_property
    def documents(self) -> list[InvoiceRecord]:
        """All of a member's documents, or the community's for the period, the newest first."""
        return self._issued if self.member else self._within

    @cached_property
    def with_pdf(self) -> set[str]:
        return set(rendered(self.database, self.community.id, self.member))

    @cached_property
    def invoiced(self) -> dict[str, int]:
        """What the period's documents come to, by member."""
        return _added((d.member, d.gross_micros) for d in self._within)

    @cached_property
    def invoiced_with(self) -> list[str]:
        """The longer periods on whose documents this one is."""
        months = set(self.months)
        return sorted({d.period for d in self._standing if months < set(months_in(d.period))})

    @cached_property
    def not_invoiced(self) -> dict[str, int]:
        """What is due for the period's months that no document covers, by member."""
        covered = {(d.member, month) for d in self._standing for month in months_in(d.period)}
        return _added(
            (row.member, row.due_micros)
            for row in self.stated
            if row.due_micros and (row.member, row.period) not in covered
        )

    @cached_property
    def open(self) -> dict[str, int]:
        """What each member owes on its account now, or is owed if negative."""
        return balances(self.database, self.community.id, self.member)

    @cached_property
    def battery_days(self) -> list[date]:
        """The period's days up to the one shown, as many as can be shared out again at once."""
        members = len(member_names(self.database, self.community.id))
        first = max(first_day(self.months[0]), self.shown.first)
        count = min((self.shown.day - first).days + 1, _MOST_BATTERY_DAYS // members)
        return [self.shown.day - timedelta(back) for back in reversed(range(max(count, 1)))]

    @cached_property
    def day_before_battery_days(self) -> date | None:
        day = self.battery_days[0] - timedelta(1)
        return day if day >= self.shown.first else None

    @cached_property
    def battery(self) -> BatterySaving | None:
        by_month = groupby(self.battery_days, lambda day: day.month)
        spans = [self._hours_of(list(days)) for _month, days in by_month]
        return battery_saving(self.database, self.community, self.member or "", spans)

    @cached_property
    def accounts(self) -> list[CommunityAccount]:
        read = (latest_statements(self.database, self.community.id, None, m) for m in self.months)
        return [account for statements in read for account in accounts_of(statements)]

    @cached_property
    def rejections(self) -> dict[str, int]:
        return rejection_counts(self.database, self.community.id)

    @cached_property
    def gaps(self) -> Gaps:
        """The estimated spans shown, and all unbilled ones, as some lie in months with no page."""
        first, last = (month_s(self.community.clock, self.months[n]) for n in (0, -1))
        when = first[0], last[1]
        return Gaps.of(self.database, self.community, self.member, when, unbilled_in=ALL_TIME)

    @cached_property
    def gap_rows(self) -> list[GapRow]:
        return [row for rows in self.gaps.rows(self.community.clock).values() for row in rows]

    @cached_property
    def restatements(self) -> list[Restatement]:
        """The restatements that the page lists, the newest first."""
        whose = self.database, self.community.id, self.member
        months = [month for month in self._restated if self.whole or month in self.months]
        records = [record for month in months for record in restatement_records(*whose, month)]
        records = list(map(redacted, records)) if self.private else records
        records.sort(key=lambda record: -record.number)
        return [Restatement.of(list(same)) for _n, same in groupby(records, lambda r: r.number)]

    @cached_property
    def other_restated_months(self) -> list[str]:
        return [] if self.whole else [month for month in self._restated if month not in self.months]

    @cached_property
    def hours(self) -> list[tuple[str, str, HourSums | None]]:
        """Each hour of the day: its local time, its UTC stamp, and its figures if it is billed."""
        clock, billed = self.community.clock, self._by_hour
        return [(hour_label(s, clock), utc_text(s), billed.get(s)) for s in self._day.starts_s]

    @cached_property
    def coalition_grid(self) -> dict[str, list[int | None]]:
        """Each member's coalition in each hour of the day; 0 for one that is on its own.

        It is empty under a legal key, and where all were always together.
        """
        formed = sums.coalitions_by_hour(self.database, self._day)
        if all(len(set(hour.values())) == 1 for hour in formed.values()):
            return {}
        methods = sums.methods_in(self.database, self._day)
        if all(ALLOCATIONS.keys() & method.split("+") for method in methods):
            return {}
        hours = [_without_singles(formed.get(start_s, {})) for start_s in self._day.starts_s]
        seated = set().union(*hours)
        listed = islice((member for member in self.names if member in seated), MOST_IN_GRID)
        return {member: [hour.get(member) for hour in hours] for member in listed}

    def energy_by_month(self) -> Chart:
        flows = self._flows(list(self.by_month.values()))
        return Chart(_("Energy by month"), "kWh", self._month_labels, flows)

    def saving_by_month(self) -> Chart:
        values = _column(list(self.by_month.values()), "net_saving_micros", 1e6)
        saved = ChartSeries(_("Saved"), "shared", values)
        return Chart(_("Saving by month"), self.community.currency, self._month_labels, [saved])

    def energy_by_day(self) -> Chart:
        billed = sums.by_day(self.community, self._by_hour)
        labels = [day_text(day, "MMMd") for day in self._days]
        flows = self._flows([billed.get(day) for day in self._days])
        return Chart(_("Energy by day"), "kWh", labels, flows)

    def energy_by_hour(self) -> Chart:
        labels, _stamps, rows = zip(*self.hours, strict=True)
        return Chart(_("Energy by hour"), "kWh", labels, self._flows(rows))

    def battery_by_hour(self) -> Chart | None:
        labels, _stamps, rows = zip(*self.hours, strict=True)
        stored = ChartSeries(
            _("Stored at the hour's end"), "battery", _column(rows, "battery_level_mwh", 1e6)
        )
        used = any(hour.battery_level_mwh for hour in self._by_hour.values())
        return Chart(_("Battery level"), "kWh", labels, [stored]) if used else None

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
        labels, _stamps, rows = zip(*self.hours, strict=True)
        flows = [
            done[s] + row.battery_wh if row else done[s]
            for s, row in zip(starts_s, rows, strict=True)
        ]
        plan = ChartSeries(
            _("Planned"), "ink", [planned[s] / 1000 if s in planned else None for s in starts_s]
        )
        did = ChartSeries(_("What it did"), "battery", [wh / 1000 for wh in flows])
        return Chart(_("Into the battery"), "kWh", labels, [did], [plan])

    def here(self, **parameters: str | None) -> str | None:
        return self.link("member" if self.member else "overview", member=self.member, **parameters)

    @cached_property
    def _issued(self) -> list[InvoiceRecord]:
        records = invoice_records(self.database, self.community.id, self.member)
        return in_order_of_issue(records)[::-1]

    @cached_property
    def _standing(self) -> list[InvoiceRecord]:
        cancelled = {d.cancels for d in self._issued}
        return [d for d in self._issued if not d.cancels and d.number not in cancelled]

    @cached_property
    def _within(self) -> list[InvoiceRecord]:
        months = set(self.months)
        return [d for d in self._issued if self.whole or months.issuperset(months_in(d.period))]

    @cached_property
    def _restated(self) -> list[str]:
        whose, parameters = matching(community=self.community.id, member=self.member)
        query = f"SELECT DISTINCT period FROM restatements WHERE {whose} ORDER BY period"
        return [period for (period,) in self.database.execute(query, parameters)]

    @property
    def _month_labels(self) -> list[str]:
        form = "yMMM" if self.whole else "MMM"
        return [day_text(first_day(month), form) for month in self.by_month]

    @property
    def _day(self) -> Span:
        return Span(self.community, self.community.clock.day_hours(self.shown.day), self.member)

    @cached_property
    def _days(self) -> list[date]:
        """The days that are charted. A month of everybody's bills would make the page slow."""
        return self.shown.days if self.member else self.shown.week

    @cached_property
    def _by_hour(self) -> dict[int, HourSums]:
        span = Span(self.community, self._hours_of(self._days), self.member)
        return sums.by_hour(self.database, span)

    def _hours_of(self, days: list[date]) -> range:
        clock = self.community.clock
        return range(clock.day_hours(days[0]).start, clock.day_hours(days[-1]).stop)

    def _stated_in(self, month: str) -> list[StatedMonth]:
        found = stated_month(self.database, self.community.id, self.member, month)
        if found or not f"{self.shown.first:%Y-%m}" <= month <= f"{self.shown.last:%Y-%m}":
            return found
        span = Span(self.community, self.community.clock.month_hours(month), self.member)
        return [
            StatedMonth(
                member=member,
                period=month,
                hours=billed.bills,
                estimated_hours=billed.estimated_bills,
                energy_micros=billed.amount_micros,
                **billed.model_dump(),
            )
            for member, billed in sums.by_member(self.database, span).items()
        ]

    def _flows(self, rows: Sequence[Sums | Totals | None]) -> list[ChartSeries]:
        """Return the energy flows to chart. A community gives what it gets, so that shows once."""
        return [
            ChartSeries(gettext(name), colour, _column(rows, figure, 1000 * side))
            for name, colour, figure, side in _FLOWS
            if (self.member or figure != "shared_out_wh")
            and any(getattr(row, figure) for row in rows if row)
        ]


def shown_names(
    database: Database, community: str, only: str | None, registered: Mapping[str, str]
) -> dict[str, str]:
    """Map ids to names, in the names' order. An id stands in for none, and tells equals apart."""
    labels = member_names(database, community)
    names = {m: registered.get(m) or label or m for m, label in labels.items() if only in (None, m)}
    holders = Counter(names.values())
    names = {m: name if holders[name] == 1 else f"{name} ({m})" for m, name in names.items()}
    return dict(sorted(names.items(), key=lambda pair: pair[1].casefold()))


def last_invoiced(database: Database, community: str, member: str | None) -> str | None:
    documents = in_order_of_issue(invoice_records(database, community, member))
    return documents[-1].period if documents else None


def _added(amounts: Iterable[tuple[str, int]]) -> dict[str, int]:
    totals = defaultdict[str, int](int)
    for member, micros in amounts:
        totals[member] += micros
    return dict(totals)


def _column(rows: Sequence[Sums | Totals | None], name: str, per_unit: float) -> list[float | None]:
    return [getattr(row, name) / per_unit + 0.0 if row else None for row in rows]


def _without_singles(coalitions: dict[str, int]) -> dict[str, int]:
    sizes = Counter(coalitions.values())
    return {member: number * (sizes[number] > 1) for member, number in coalitions.items()}
