"""Add up the latest hourly bills of a day or a month. No query here reads outside that span."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from pydantic import BaseModel, Field, computed_field

from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.queries import STANDING, matching, member_ids


class Sums(BaseModel):
    """Hourly bills at their latest revisions: before the guarantee, monthly fees and VAT."""

    bills: int = Field(0, description="One for each member and hour.")
    estimated_bills: int = 0
    revised_bills: int = 0
    consumed_wh: int = 0
    produced_wh: int = 0
    grid_import_wh: int = 0
    grid_export_wh: int = 0
    shared_in_wh: int = 0
    shared_out_wh: int = 0
    amount_micros: int = 0
    alone_micros: int = 0

    @computed_field  # type: ignore[prop-decorator]
    @property
    def saving_micros(self) -> int:
        return self.alone_micros - self.amount_micros


class HourSums(Sums):
    battery_level_mwh: int = Field(description="In all the batteries at the end of the hour.")
    battery_wh: int = Field(description="Into simulated batteries.")


_COUNTED = {"bills": "1", "estimated_bills": "estimated"}
_COUNTED["revised_bills"] = "CASE WHEN revision > 0 THEN 1 ELSE 0 END"


@dataclass(frozen=True)
class Span:
    """A range of hours that selects the bills of a community, or of one of its members."""

    community: CommunityInfo
    hours: range
    member: str | None = None

    @property
    def starts_s(self) -> list[int]:
        return [self.community.clock.hour_start(hour) for hour in self.hours]

    def condition(self) -> tuple[str, list[object]]:
        whose, parameters = matching(community=self.community.id, member=self.member)
        starts = self.starts_s
        when = f"start_s BETWEEN {starts[0]} AND {starts[-1]}"
        if self.member is not None:  # a list of hours lets each be looked up by primary key
            when = f"start_s IN ({','.join(map(str, starts))})"
        return f"{when} AND member_number IN (SELECT number FROM members WHERE {whose})", parameters


def by_hour(database: Database, span: Span) -> dict[int, HourSums]:
    """Sum the bills of each billed hour, keyed by the hour's start in seconds."""
    rows = sums_by(database, span, "start_s", list(HourSums.model_fields))
    return {start_s: HourSums(**figures) for start_s, figures in rows}


def by_day(community: CommunityInfo, hours: dict[int, HourSums]) -> dict[date, Sums]:
    days = defaultdict(list)
    for start_s, sums in hours.items():
        days[community.clock.local(start_s).date()].append(sums)
    return {day: added(parts) for day, parts in days.items()}


def by_member(database: Database, span: Span) -> dict[str, Sums]:
    ids = member_ids(database, span.community.id)
    rows = sums_by(database, span, "member_number", list(Sums.model_fields))
    return dict(sorted((ids[number], Sums(**figures)) for number, figures in rows))


def added(parts: Iterable[Sums]) -> Sums:
    all_parts = list(parts)
    return Sums(**{name: sum(getattr(p, name) for p in all_parts) for name in Sums.model_fields})


def coalitions_by_hour(database: Database, span: Span) -> dict[int, dict[str, int]]:
    """Map each hour's start to its members' coalition numbers, by the latest revisions."""
    where, parameters = span.condition()
    query = f"SELECT start_s, member, coalition FROM billing AS bills WHERE {where} AND {STANDING}"
    hours: dict[int, dict[str, int]] = defaultdict(dict)
    for start_s, member, coalition in sorted(database.execute(query, parameters)):
        hours[start_s][member] = coalition
    return dict(hours)


def methods_in(database: Database, span: Span) -> list[str]:
    where, parameters = span.condition()
    query = f"SELECT DISTINCT method FROM billing AS bills WHERE {where} AND {STANDING}"
    return [method for (method,) in database.execute(query, parameters)]


def sums_by(
    database: Database, span: Span, key: str, names: list[str]
) -> Iterable[tuple[int, dict[str, int]]]:
    where, parameters = span.condition()
    sums = ", ".join(f"CAST(sum({_COUNTED.get(name, name)}) AS BIGINT)" for name in names)
    query = f"SELECT {key}, {sums} FROM bills WHERE {where} AND {STANDING} GROUP BY 1 ORDER BY 1"
    for value, *figures in database.execute(query, parameters):
        yield value, dict(zip(names, figures, strict=True))
