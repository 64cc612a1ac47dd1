"""`community.toml`: a community's terms, with the dates from which they change."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from settlement.model.base import MAX_MEMBERS, Id, Key, Model, Moment
from settlement.model.clock import HOUR_S, Clock, offset_s
from settlement.model.members import Member
from settlement.model.settings import (
    BillingSettings,
    DispatchSettings,
    FormationSettings,
    IntakeSettings,
    SharingSettings,
)
from settlement.model.tariff import RetailTariff, Tariff

Table = dict[str, Any]
_TENURE_KEYS = ("id", "joined", "left", "meters")


class Change(Model):
    """New values from a date on. Each table overrides the keys it names; lists are replaced."""

    start: Moment = Field(alias="from")
    tariff: Table = {}
    tariffs: dict[Id, Table] = {}
    formation: Table = {}
    dispatch: Table = {}
    sharing: Table = {}
    billing: Table = {}
    members: list[Table] = Field([], description="Each names an existing member by `id`.")


class Community(Model):
    id: Id
    timezone: str
    currency: str = Field(pattern="^[A-Z]{3}$")
    interval_minutes: Literal[5, 10, 15, 30, 60]
    tariff: Tariff
    tariffs: dict[Id, RetailTariff] = Field({}, max_length=100)
    intake: IntakeSettings = IntakeSettings()
    formation: FormationSettings = FormationSettings()
    dispatch: DispatchSettings = DispatchSettings()
    sharing: SharingSettings = SharingSettings()
    billing: BillingSettings = BillingSettings()
    members: list[Member] = Field(min_length=1, max_length=MAX_MEMBERS)
    changes: list[Change] = Field([], max_length=500)

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            zone = ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError('not a time zone; write one such as "Europe/Vienna"') from None
        winter, summer = (int(datetime(2025, m, 1, tzinfo=UTC).timestamp()) for m in (1, 7))
        if (offset_s(zone, winter) - offset_s(zone, summer)) % HOUR_S:
            raise ValueError("its clock changes by part of an hour; use a fixed-offset zone")
        return name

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


def _merged(old: Table, new: Table) -> Table:
    merged = dict(old)
    for key, value in new.items():
        # A price is replaced whole: a new series does not inherit the old markup.
        nested = (
            isinstance(value, dict) and isinstance(old.get(key), dict) and "series" not in value
        )
        merged[key] = _merged(old[key], value) if nested else value
    return merged
