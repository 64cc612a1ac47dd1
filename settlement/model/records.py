"""What consumers read from the output topics. Fields may be added; none is ever taken away."""

from typing import Literal

from pydantic import AwareDatetime, ConfigDict, Field

from settlement.model.base import Model

RejectionCode = Literal[
    "not_json",
    "invalid",
    "too_large",
    "newer_schema",
    "unknown_community",
    "unknown_meter",
    "off_grid",
    "implausible",
    "far_future",
    "before_start",
    "too_late",
    "missing_price",
    "bad_configuration",
]


class Record(Model):
    model_config = ConfigDict(extra="ignore")

    schema_version: Literal[1] = 1
    id: str = Field(description="The same on every run over the same inputs.")


class BillingRecord(Record):
    """One member's hour. A positive amount is owed by the member."""

    community: str
    member: str
    window_start: AwareDatetime
    revision: int = Field(description="0 at first; each later one replaces the one before.")
    coalition: int = Field(description="Numbered within the hour, from 1.")
    rule: str
    method: str = Field(description="How the rule was computed.")
    quality: Literal["actual", "estimated"] = Field(description="Of this member's own readings.")
    consumed_wh: int = Field(description="Load or import, as read.")
    produced_wh: int = Field(description="Generation or export, as read.")
    battery_wh: int = Field(description="Into the simulated battery; negative out of it.")
    battery_level_mwh: int = Field(description="At the end of the hour.")
    grid_import_wh: int
    grid_export_wh: int
    shared_in_wh: int
    shared_out_wh: int
    grid_micros: int = Field(description="The member's own residual with its retailer.")
    fee_micros: int = Field(description="The sharing fee on what it received.")
    transfer_micros: int = Field(description="To or from partners; zero over a coalition.")
    amount_micros: int = Field(description="grid + fee + transfer.")
    adjustment_micros: int = Field(description="The change from the previous revision.")
    alone_micros: int = Field(description="The bill had the member never joined.")
    solo_micros: int = Field(description="Its cost in the game as a coalition of one.")
    stored_micros: int = Field(description="The value of what its battery gained.")
    error_micros: int = Field(description="The standard error of a sampled share, else 0.")


class StatementRecord(Record):
    """One member's month. Money is rounded to the currency's smallest unit."""

    community: str
    period: str = Field(description="A month of the community's clock: `2026-03`.")
    member: str
    revision: int
    status: Literal["provisional", "final"]
    currency: str
    energy_micros: int = Field(description="The sum of the hourly amounts.")
    guarantee_micros: int = Field(description="Negative: topped up. Positive: topping others up.")
    fees_micros: int
    adjustment_micros: int = Field(description="Corrections to final months, before VAT.")
    vat_micros: int
    amount_micros: int = Field(description="energy + guarantee + fees + adjustment + VAT.")
    alone_micros: int = Field(description="Energy had the member never joined.")
    saving_micros: int = Field(description="alone − energy − guarantee.")
    grid_import_wh: int
    grid_export_wh: int
    shared_in_wh: int
    shared_out_wh: int
    hours: int
    estimated_hours: int
    note: str


class CoalitionsRecord(Record):
    """Who shares with whom in one hour, published before the hour is dispatched."""

    community: str
    window_start: AwareDatetime
    revision: int = Field(description="Above 0 if terms or forecasts changed before the hour.")
    method: str
    coalitions: list[list[str]] = Field(description="Billing records number them from 1.")
    expected_saving_micros: int
    upper_bound_micros: int = Field(description="No structure saves more on this forecast.")
    optimal: bool = Field(description="Whether this structure is proven to be the best.")


class SetpointRecord(Record):
    """What one battery should do in the coming interval."""

    community: str
    member: str
    start: AwareDatetime
    revision: int
    charge_wh: int = Field(description="Into the battery; negative out of it.")
    level_mwh: int = Field(description="The level from which the plan starts.")
    controller: str


class RejectedRecord(Record):
    """An input that could not be used."""

    community: str | None
    code: RejectionCode
    reason: str
    source: str = Field(description="`file:line`, or `topic/partition:offset`.")
    meter: str | None = None
    start: str | None = None
    payload: str | None = Field(None, description="The start of what was received.")


OUTPUT_TOPICS: dict[str, type[Record]] = {
    "coalitions": CoalitionsRecord,
    "setpoints": SetpointRecord,
    "billing": BillingRecord,
    "statements": StatementRecord,
    "rejected": RejectedRecord,
}
