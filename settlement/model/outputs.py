"""The stages' outputs as blocks, each of which can list itself as records."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, ClassVar, Self
from urllib.parse import quote

import numpy as np
import orjson

from settlement.model.base import SCHEMA_VERSION
from settlement.model.blocks import Output
from settlement.model.clock import utc, utc_text
from settlement.model.handoffs import NO_FIGURES
from settlement.model.records import (
    BillingRecord,
    InvoiceRecord,
    PlantSetpoint,
    PostingRecord,
    RejectedRecord,
    RejectionCode,
    RestatementRecord,
    ScheduleRecord,
    SetpointRecord,
    StatementRecord,
    UnbilledRecord,
)
from settlement.numerics.arrays import Bools, Floats, Ints

MAX_PAYLOAD_CHARACTERS = 1000
BILL_FIGURES = tuple(
    name for name in BillingRecord.model_fields if name.endswith(("_wh", "_mwh", "_micros"))
)
# The figures of a bill that are added up into its month's totals.
BOOKED = (
    *("amount_micros", "alone_micros"),
    *("grid_import_wh", "grid_export_wh", "shared_in_wh", "shared_out_wh"),
    *("forecast_error_wh", "hours", "estimated_hours"),
)
POLICY = ("grid_target_wh", "min_charge_wh", "max_charge_wh", "last_charge_wh")
REVERSED = "reversed"  # the method of a revision that takes a bill back
# Parts of a method's name, after a `+`, under which the community itself pays or receives.
BY_OPERATOR, WITH_INCOME, BY_PRICE = "operator", "income", "price"


def money_balances(method: str) -> bool:
    """Tell whether a coalition's transfers add up to zero under a billing method."""
    return {BY_OPERATOR, WITH_INCOME, BY_PRICE}.isdisjoint(method.split("+"))


def energy_balances(method: str) -> bool:
    """Tell whether a coalition receives no more energy than it supplies under a method."""
    return BY_OPERATOR not in method.split("+")


@lru_cache(maxsize=65_536)
def _escaped(part: str) -> str:
    return quote(part, safe=":")


def record_id(*parts: str | int) -> str:
    """Join the parts of a record's id with slashes, escaping any slash within a part."""
    return "/".join(_escaped(part) if isinstance(part, str) else str(part) for part in parts)


class Bills(Output):
    """A block of hourly bills, with one row per member and hour."""

    topic: ClassVar[str] = "billing"

    currency: str
    members: list[str]
    rule: str
    methods: list[str]
    member: Ints  # into `members`
    method: Ints  # into `methods`
    start_s: Ints
    revision: Ints
    coalition: Ints
    estimated: Bools
    figures: Ints  # [BILL_FIGURES, row]
    changes: Ints  # [BOOKED, row], from the revision before
    whole: bool = True  # it has every member of its coalitions; a restatement's may not

    def __len__(self) -> int:
        return len(self.member)

    def column(self, name: str) -> Ints:
        column: Ints = self.figures[BILL_FIGURES.index(name)]
        return column

    def records(self) -> Iterator[dict[str, Any]]:
        prefixes = [record_id(self.community, member) for member in self.members]
        stamps = {start: utc_text(start) for start in np.unique(self.start_s).tolist()}
        keys = (self.member, self.start_s, self.revision, self.coalition, self.method)
        rows = zip(*(c.tolist() for c in (*keys, self.estimated, self.figures.T)), strict=True)
        for member, start, revision, coalition, method, estimated, figures in rows:
            record = {
                "schema_version": SCHEMA_VERSION,
                "id": f"{prefixes[member]}/{stamps[start]}/{revision}",
                "community": self.community,
                "member": self.members[member],
                "window_start": stamps[start],
                "revision": revision,
                "coalition": coalition,
                "rule": self.rule,
                "method": self.methods[method],
                "quality": "estimated" if estimated else "actual",
            }
            record.update(zip(BILL_FIGURES, figures, strict=True))
            record["currency"] = self.currency
            yield record


class Structures(Output):
    """A block of coalition structures, one per hour."""

    topic: ClassVar[str] = "coalitions"

    timezone: str
    currency: str
    members: list[str]
    methods: list[str]  # by hour
    start_s: Ints
    revision: Ints
    coalition: Ints  # [hour, member], numbered from 1
    expected_saving_micros: Ints
    upper_bound_micros: Ints
    optimal: Bools
    anarchy: Floats  # [hour, by saving | by cost]; NaN for none
    stable: list[bool] = []  # by hour, if that was the aim

    def take(self, rows: Ints) -> Self:
        columns = {name: value[rows] for name, value in self if isinstance(value, np.ndarray)}
        lists: dict[str, list[Any]] = {"methods": self.methods, "stable": self.stable}
        taken = {name: values and [values[row] for row in rows] for name, values in lists.items()}
        return self.model_copy(update=columns | taken)

    def records(self) -> Iterator[dict[str, Any]]:
        for row, labels in enumerate(self.coalition.tolist()):
            groups: list[list[str]] = [[] for _ in range(max(labels, default=0))]
            for member, label in zip(self.members, labels, strict=True):
                groups[label - 1].append(member)
            start, revision = utc_text(self.start_s[row]), int(self.revision[row])
            by_saving, by_cost = (None if np.isnan(r) else r for r in self.anarchy[row].tolist())
            yield {
                "schema_version": SCHEMA_VERSION,
                "id": record_id(self.community, start, revision),
                "community": self.community,
                "window_start": start,
                "revision": revision,
                "timezone": self.timezone,
                "currency": self.currency,
                "method": self.methods[row],
                "coalitions": groups,
                "expected_saving_micros": int(self.expected_saving_micros[row]),
                "upper_bound_micros": int(self.upper_bound_micros[row]),
                "optimal": bool(self.optimal[row]),
                "stable": self.stable[row] if self.stable else None,
                "price_of_anarchy_by_saving": by_saving,
                "price_of_anarchy_by_cost": by_cost,
            }


class Setpoints(Output):
    """A block of battery setpoints, one per interval and battery."""

    topic: ClassVar[str] = "setpoints"

    members: list[str]  # those with a battery
    controllers: list[str]  # the community's, and the one that stands in for it
    fell_back: Bools  # [interval]
    start_s: Ints
    revision: int
    charge_wh: Ints  # [interval, member]
    level_mwh: Ints
    policy: Ints = NO_FIGURES  # [interval, POLICY and 1 if its last is known, member]
    by_mode: list[str] = []  # the members whose batteries accept only modes

    def records(self) -> Iterator[dict[str, Any]]:
        prefixes = [record_id(self.community, member) for member in self.members]
        for row, seconds in enumerate(self.start_s.tolist()):
            start, controller = utc_text(seconds), self.controllers[bool(self.fell_back[row])]
            policies = self.policy[row].T.tolist() if self.policy.size else None
            figures = zip(self.charge_wh[row].tolist(), self.level_mwh[row].tolist(), strict=True)
            for place, (charge, level) in enumerate(figures):
                *policy, last, known = policies[place] if policies else [None] * 5
                yield {
                    "schema_version": SCHEMA_VERSION,
                    "id": f"{prefixes[place]}/{start}/{self.revision}",
                    "community": self.community,
                    "member": self.members[place],
                    "start": start,
                    "revision": self.revision,
                    "charge_wh": charge,
                    "level_mwh": level,
                    "controller": controller,
                    **dict(zip(POLICY, (*policy, last if known else None), strict=True)),
                    "plant": None,
                    "mode": _mode(policy[1] or 0) if self.members[place] in self.by_mode else None,
                }


def _mode(least_wh: int) -> str:
    return "normal" if least_wh < 0 else "charge" if least_wh else "hold"


class ListedSetpoints(Output):
    """Setpoints as a list of records, as a sink reads them from their topic."""

    topic: ClassVar[str] = "setpoints"

    setpoints: list[SetpointRecord]


class PlantSetpoints(Output):
    """The setpoints of every plant for one day's schedule."""

    topic: ClassVar[str] = "setpoints"

    members: list[str]
    method: str
    start_s: Ints
    revision: int
    setpoints: list[list[tuple[int, int, PlantSetpoint]]]  # by member, as in `PlantSchedule`

    def records(self) -> Iterator[dict[str, Any]]:
        for interval, seconds in enumerate(self.start_s.tolist()):
            for member, setpoints in zip(self.members, self.setpoints, strict=True):
                yield SetpointRecord(
                    id=record_id(self.community, member, utc_text(seconds), self.revision),
                    community=self.community,
                    member=member,
                    start=utc(seconds),
                    revision=self.revision,
                    charge_wh=setpoints[interval][0],
                    level_mwh=setpoints[interval][1],
                    controller=self.method,
                    plant=setpoints[interval][2],
                ).model_dump(mode="json")


class DaySchedule(Output):
    topic: ClassVar[str] = "schedules"

    record: ScheduleRecord


class Statements(Output):
    topic: ClassVar[str] = "statements"

    statements: list[StatementRecord]


class Restatements(Output):
    topic: ClassVar[str] = "restatements"

    restatements: list[RestatementRecord]


class Invoices(Output):
    topic: ClassVar[str] = "invoices"

    invoices: list[InvoiceRecord]


class Postings(Output):
    topic: ClassVar[str] = "postings"

    postings: list[PostingRecord]


class Unbilled(Output):
    topic: ClassVar[str] = "unbilled"

    record: UnbilledRecord


class Rejected(Output):
    """A block of rejected inputs. `community` is empty where the input did not name one."""

    topic: ClassVar[str] = "rejected"

    rejections: list[RejectedRecord]

    @classmethod
    def one(
        cls,
        community: str | None,
        code: RejectionCode,
        reason: str,
        source: str,
        payload: str | None = None,
    ) -> Self:
        record = rejection(community, code, reason, source, payload=payload)
        return cls(community=community or "", rejections=[record])


def rejection(
    community: str | None,
    code: RejectionCode,
    reason: str,
    source: str,
    *,
    meter: str | None = None,
    start: str | None = None,
    payload: str | None = None,
) -> RejectedRecord:
    payload = payload and payload[:MAX_PAYLOAD_CHARACTERS]
    reason = reason[:MAX_PAYLOAD_CHARACTERS]  # it may quote the input
    content = orjson.dumps([community, code, reason, source, meter, start, payload])
    return RejectedRecord(
        id=hashlib.sha256(content).hexdigest()[:32],
        community=community,
        code=code,
        reason=reason,
        source=source,
        meter=meter,
        start=start,
        payload=payload,
    )
