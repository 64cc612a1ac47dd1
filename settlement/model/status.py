"""How far a community is billed, and what it waits for. No bill depends on any of it."""

from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, Field

WaitingCode = Literal[
    "set_aside",
    "slow_event",
    "schedule",
    "restatement",
    "delivery",
    "backlog",
    "configuration",
    "members",
    "price",
    "meters",
    "end_of_delivery",
    "first_readings",
    "readings",
]

# In the order in which they are named, if several hold.
WAITING_FOR: dict[WaitingCode, str] = {
    "set_aside": "`wattpool resume`, as it is set aside",
    "slow_event": "an event that is slow to compute",
    "schedule": "a day-ahead schedule",
    "restatement": "a restatement that is under way",
    "delivery": "a delivery that is being settled",
    "backlog": "the workers, which have not yet settled all that has come",
    "configuration": "a configuration, without which its messages are rejected",
    "members": "a configuration with members, as its terms have none",
    "price": "a price",
    "meters": "its meters, of which half or more are silent",
    "end_of_delivery": "the end of a delivery, of which only a part has come",
    "first_readings": "its first readings",
    "readings": "readings, which are overdue",
}


class TermsSummary(BaseModel):
    """One set of a community's terms."""

    since: datetime | None = Field(description="Its first hour; null for the earliest terms.")
    configuration: str = Field(description="The digest of the configuration that has them.")
    members: int
    changes: list[str] = Field([], description="Of scheduled terms, the first few differences.")
    can_be_withdrawn: bool = Field(False, description="It was published for this date.")


class CommunityStatus(BaseModel):
    """How far a community is billed, and what it waits for."""

    community: str
    last_reading: datetime | None = Field(None, description="The newest reading's start.")
    billed_until: datetime | None = Field(None, description="The end of the last whole hour.")
    silent_meters: list[str] = Field([], description="The first thousand, by id.")
    silent_meter_count: int = 0
    quarantined_readings: int = Field(0, description="Readings that only the terms have refused.")
    waiting_for: str | None = Field(None, description="In words; null if nothing holds it up.")
    waiting_code: WaitingCode | None = None
    waiting_detail: str = Field("", description="Such as the missing price, or the stage.")
    terms: TermsSummary | None = Field(None, description="Those of the next hour to bill.")
    scheduled_terms: list[TermsSummary] = Field([], description="The next few that follow.")

    def waiting(self, code: WaitingCode, detail: str = "") -> Self:
        """Return the status with this cause, unless it has one that is named before it."""
        order = list(WAITING_FOR)
        if self.waiting_code and order.index(self.waiting_code) <= order.index(code):
            return self
        words = f"{WAITING_FOR[code]} ({detail})" if detail else WAITING_FOR[code]
        cause = {"waiting_for": words, "waiting_code": code, "waiting_detail": detail}
        return self.model_copy(update=cause)


class StageStatus(BaseModel):
    """What one stage knows of a community. For intake, "billed" means closed and passed on."""

    version: int = 1
    stage: str
    status: CommunityStatus
    moved_s: int = 0  # when `billed_until` last changed, if that is known
    overdue_s: int | None = None  # from then on it waits for readings, if nothing else comes first
    expires_s: int | None = None  # from then on it says nothing

    def at(self, now_s: int) -> CommunityStatus | None:
        """Return the status at a later time, if nothing has happened since."""
        if self.expires_s is not None and now_s >= self.expires_s:
            return None
        if self.overdue_s is not None and now_s >= self.overdue_s:
            return self.status.waiting("readings")
        return self.status


def combined_statuses(parts: list[StageStatus], now_s: int) -> list[CommunityStatus]:
    """Join the stages' parts into one status for each community, in the order of their ids."""
    by_community: dict[str, dict[str, CommunityStatus]] = {}
    for part in parts:
        if status := part.at(now_s):
            by_community.setdefault(status.community, {})[part.stage] = status
    return [_combined(own) for _, own in sorted(by_community.items()) if "intake" in own]


def _combined(stages: dict[str, CommunityStatus]) -> CommunityStatus:
    closed = stages["intake"].billed_until
    billed = stages["settlement"].billed_until if "settlement" in stages else None
    status = stages["intake"].model_copy(update={"billed_until": billed})
    for part in stages.values():
        if part.waiting_code:
            status = status.waiting(part.waiting_code, part.waiting_detail)
    is_behind = closed and (billed is None or billed < closed)
    if is_behind and status.waiting_code in (None, "readings"):
        return status.waiting("backlog")
    return status
