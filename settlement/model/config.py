"""`community.toml`: a community's terms, with the dates from which they change."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal, Self

from pydantic import Field, field_validator

from settlement.model.base import MAX_MEMBERS, Id, Key, Model, Moment, added, composed
from settlement.model.clock import Clock, Zone
from settlement.model.invoicing import Issuer
from settlement.model.sections.members import GridConnection, Member
from settlement.model.sections.plants import VppSettings
from settlement.model.sections.settings import (
    BillingSettings,
    DispatchSettings,
    FormationSettings,
    IntakeSettings,
    SharingSettings,
)
from settlement.model.sections.tariff import RetailTariff, Tariff

Table = dict[str, Any]
_TENURE_KEYS = ("id", "joined", "left", "meters")


class Change(Model):
    """New values from a date on. Each table overrides the keys it names; lists are replaced."""

    start: Moment = Field(alias="from", description="The date or whole hour from which it holds.")
    tariff: Table = Field({}, description="Keys of `tariff` to override.")
    tariffs: dict[Id, Table] = Field({}, description="Named tariffs to add or override.")
    formation: Table = Field({}, description="Keys of `formation` to override.")
    dispatch: Table = Field({}, description="Keys of `dispatch` to override.")
    sharing: Table = Field({}, description="Keys of `sharing` to override.")
    billing: Table = Field({}, description="Keys of `billing` to override.")
    members: list[Table] = Field([], description="Each has a member's `id`, and keys to override.")

    @field_validator("members")
    @classmethod
    def _composed_ids(cls, updates: list[Table]) -> list[Table]:
        return [
            u | {"id": composed(u["id"])} if isinstance(u.get("id"), str) else u for u in updates
        ]


class Community(Model):
    """An energy community's terms: `community.toml`, or the `config` of a configure message."""

    id: Id = Field(description="Names the community in every message and record.")
    timezone: Zone = Field(description="The IANA zone of its clock, such as `Europe/Vienna`.")
    currency: str = Field(pattern="^[A-Z]{3}$", description="An ISO 4217 code, such as `EUR`.")
    interval_minutes: Literal[5, 10, 15, 30, 60] = Field(description="The length of a reading.")
    tariff: Tariff = Field(description="Grid prices for every member who names no other tariff.")
    tariffs: dict[Id, RetailTariff] = Field(
        {}, max_length=100, description="Other tariffs, by the name that members give as `tariff`."
    )
    areas: dict[Id, GridConnection] = added(
        {}, max_length=1000, description="Transformers' limits."
    )
    intake: IntakeSettings = Field(IntakeSettings(), description="Late and implausible readings.")
    formation: FormationSettings = Field(
        FormationSettings(), description="Who shares with whom in each hour."
    )
    dispatch: DispatchSettings = Field(DispatchSettings(), description="How batteries are run.")
    sharing: SharingSettings = Field(SharingSettings(), description="How costs are split.")
    billing: BillingSettings = Field(BillingSettings(), description="Monthly fees, VAT and dates.")
    # Never serialised: it has an address and an account, which must reach no topic.
    invoicing: Issuer | None = Field(None, exclude=True, description="Who issues the invoices.")
    vpp: VppSettings | None = Field(None, description="For an alliance of virtual power plants.")
    members: list[Member] = Field(
        min_length=1, max_length=MAX_MEMBERS, description="Past, present and future members."
    )
    changes: list[Change] = Field([], max_length=500, description="Terms that change on a date.")

    @property
    def clock(self) -> Clock:
        return Clock(self.timezone, self.interval_minutes)

    def tenures(self) -> Iterator[tuple[Key, Member]]:
        """Who is a member when and with which meters, as first given and as changed."""
        for number, member in enumerate(self.members):
            yield ("members", number), member
        for number, change in enumerate(self.changes):
            for place, update in enumerate(change.members):
                tenure = {key: update[key] for key in _TENURE_KEYS if key in update}
                yield ("changes", number, "members", place), Member.model_validate(tenure)

    def meter_ids(self) -> set[str]:
        """Those of all times. Its changes must have been checked."""
        ids = {meter.id for _, member in self.tenures() for meter in member.all_meters}
        batteries = (update.get("battery") for change in self.changes for update in change.members)
        return ids | {composed(one["meter"]) for one in batteries if one and one.get("meter")}

    def dates(self) -> Iterator[tuple[Key, datetime]]:
        """Every moment at which the terms change, with the key that gives it."""
        for number, change in enumerate(self.changes):
            yield ("changes", number, "from"), change.start
        for key, member in self.tenures():
            named: list[tuple[Key, datetime | None]]
            named = [(("joined",), member.joined), (("left",), member.left)]
            for place, meter in enumerate(member.meters or []):
                named += [(("meters", place, "from"), meter.start)]
                named += [(("meters", place, "until"), meter.until)]
            yield from (((*key, *name), day) for name, day in named if day)

    def price_series(self) -> set[str]:
        """The series that any price or share follows at any time."""
        tables = {"tariff", "tariffs", "sharing", "members", "changes"}
        return set(_series_in(self.model_dump(include=tables)))

    def changes_in_order(self) -> list[tuple[int, Change]]:
        clock = self.clock
        return sorted(enumerate(self.changes), key=lambda entry: clock.seconds(entry[1].start))

    def changed_by(self, *changes: Change) -> Self:
        if not changes:
            return self
        tables = self.model_dump(exclude={"changes"})
        members = {member["id"]: member for member in tables["members"]}
        for change in changes:
            tables = _merged(tables, change.model_dump(exclude={"start", "members"}))
            for update in change.members:
                members[update["id"]] = _merged(members[update["id"]], update)
        return self.model_validate({**tables, "members": list(members.values())})


def _series_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and isinstance(value.get("series"), str):
        yield composed(value["series"])
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _series_in(inner)


def is_price(table: Table) -> bool:
    return isinstance(table.get("series"), str) or {"price", "bands"} <= table.keys()


def _merged(old: Table, new: Table) -> Table:
    merged = dict(old)
    for key, value in new.items():
        # A price is replaced whole: a new series does not inherit the old markup.
        nested = isinstance(value, dict) and isinstance(old.get(key), dict)
        whole = not nested or is_price(value)
        merged[key] = value if whole else _merged(old[key], value)
    return merged
