"""What consumers read from the output topics. Fields may be added; none is ever taken away."""

from datetime import date as Date
from typing import Literal

from pydantic import AwareDatetime, ConfigDict, Field

from settlement.model.base import Model, added
from settlement.model.postings import Posting
from settlement.model.sections.plants import EndOfDay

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
    "no_schedule",
    "not_applied",
    "inner_meter",
    "not_invoiced",
    "not_posted",
    "not_allowed",
]


# The note of a statement whose bills have all been reversed, and which has no adjustment.
REVERSED_NOTE = "All of its bills have been reversed."


class Record(Model):
    model_config = ConfigDict(extra="ignore", json_schema_serialization_defaults_required=True)

    schema_version: Literal[1] = Field(1, description="The version of this contract.")
    id: str = Field(
        description="Unique in its topic, and the same on every run over the same inputs."
    )


class BillingRecord(Record):
    """One member's hour. Money is in millionths of the currency; positive is owed by the member."""

    community: str = Field(description="The community's id.")
    member: str = Field(description="The member's id.")
    window_start: AwareDatetime = Field(description="The hour's start, in UTC.")
    revision: int = Field(description="0 at first; each later one replaces the one before.")
    coalition: int = Field(description="Numbered within the hour, from 1; 0 in a reversal.")
    rule: str = Field(description="The `sharing.rule` that split the hour's cost.")
    method: str = Field(description="How the rule was computed, such as `formula`.")
    quality: Literal["actual", "estimated"] = Field(
        description="`estimated` if any of this member's own readings in the hour is."
    )
    consumed_wh: int = Field(description="Load or import, as read.")
    produced_wh: int = Field(description="Generation or export, as read.")
    forecast_wh: int = Field(description="Consumed less produced, as forecast before the hour.")
    battery_wh: int = Field(description="Into the simulated battery; negative out of it.")
    battery_level_mwh: int = Field(
        description="In the battery at the end of the hour, in thousandths of a Wh."
    )
    grid_import_wh: int = Field(description="Bought from the member's retailer.")
    grid_export_wh: int = Field(description="Sold to the member's retailer.")
    shared_in_wh: int = Field(description="Received from other members.")
    shared_out_wh: int = Field(description="Given to other members.")
    grid_micros: int = Field(description="The member's own residual with its retailer.")
    fee_micros: int = Field(description="The sharing fee on what it received.")
    transfer_micros: int = Field(description="To or from partners, through the community.")
    amount_micros: int = Field(description="What the member owes: grid + fee + transfer.")
    adjustment_micros: int = Field(
        description="The change from the previous revision; the whole amount at revision 0."
    )
    alone_micros: int = Field(description="The bill had the member never joined.")
    solo_micros: int = Field(description="Its cost in the game as a coalition of one.")
    stored_micros: int = Field(description="The value of what its battery gained.")
    error_micros: int = Field(description="The standard error of a sampled share, else 0.")
    currency: str | None = Field(None, description="An ISO 4217 code. Earlier releases wrote none.")


LineKind = Literal[
    "received",
    "supplied",
    "deviation",
    "sharing_fee",
    "levy",
    "membership_fee",
    "yearly_fee",
    "meter_fee",
    "charge",
    "guarantee",
    "battery_reward",
    "income",
    "earned",
    "grid_import",
    "grid_export",
    "network_rebate",
    "standing_charge",
    "peak",
    "rounding",
    "vat",
]
Side = Literal["purchases", "sales", "fees", "untaxed"]


class StatementLine(Model):
    """A part of what is due."""

    model_config = ConfigDict(extra="ignore", json_schema_serialization_defaults_required=True)

    period: str = Field(description="The statement's month, or an earlier one that it corrects.")
    kind: LineKind = Field(description="What it is for.")
    side: Side = Field(description="Which VAT applies. Sales go on a credit note.")
    name: str | None = Field(
        None, description="Of a levy, an income, an income's part, or a charge."
    )
    meter: str | None = Field(None, description="Where the line is about one meter.")
    asset: str | None = Field(None, description="Where it is an owner's part of an asset's line.")
    wh: int | None = Field(None, description="The energy, if it is about any.")
    price_micros: int | None = Field(None, description="Per kWh, if all of it had one price.")
    vat_rate: float = Field(0.0, description="0.2 is 20 %.")
    reverse_charge: bool = Field(False, description="The community owes the VAT on this sale.")
    vat_is_cost: bool = added(
        False, description="It is VAT that the community pays and cannot reclaim. Absent if false."
    )
    base_micros: int = Field(0, description="What is taxed, or what a meter earned the community.")
    micros: int = Field(description="Positive is owed by the member.")


class StatementRecord(Record):
    """One member's month. Money is in millionths of the currency, rounded to its smallest unit."""

    community: str = Field(description="The community's id.")
    period: str = Field(description="A month of the community's clock: `2026-03`.")
    member: str = Field(description="The member's id.")
    revision: int = Field(description="0 at first; each later one replaces the one before.")
    status: Literal["provisional", "final"] = Field(
        description="A final statement is never revised; a later month adjusts it."
    )
    currency: str = Field(description="The ISO 4217 code of the currency.")
    energy_micros: int = Field(
        description="Its hourly amounts, assets, income, peak and battery reward."
    )
    assets_micros: int = Field(description="Its part of the amounts of assets that it owns.")
    guarantee_micros: int = Field(description="Negative: topped up. Positive: topping others up.")
    fees_micros: int = Field(description="All monthly fees, the retailer's too, and levies.")
    adjustment_micros: int = Field(description="Corrections to final months, before VAT.")
    vat_micros: int = Field(description="Tax on energy, guarantee, fees and adjustment.")
    amount_micros: int = Field(description="energy + guarantee + fees + adjustment + VAT.")
    alone_micros: int = Field(description="Energy had the member never joined.")
    saving_micros: int = Field(description="alone − energy − guarantee.")
    grid_import_wh: int = Field(description="Bought from the member's retailer.")
    grid_export_wh: int = Field(description="Sold to the member's retailer.")
    shared_in_wh: int = Field(description="Received from other members.")
    shared_out_wh: int = Field(description="Given to other members.")
    forecast_error_wh: int = Field(description="By how much each hour's forecast missed, summed.")
    hours: int = Field(description="Hours billed.")
    estimated_hours: int = Field(description="Hours billed whose quality is `estimated`.")
    note: str = Field(description="An explanation for people; often empty.")
    due_micros: int | None = Field(
        None, description="What the member owes the community, with VAT; null in format 1."
    )
    retailer_micros: int | None = Field(
        None, description="amount − due: what stays between the member and its retailer."
    )
    net_saving_micros: int | None = Field(
        None, description="The saving, less the community's fees and levies."
    )
    income_micros: int = Field(0, description="Its agreed part of outside incomes, as a credit.")
    peak_micros: int = Field(
        0, description="The retailer's charge on its peak; in `energy_micros`."
    )
    peak_adjustment_micros: int = Field(0, description="The part of the adjustment that is peaks'.")
    simulated: bool = Field(False, description="The month's bills rest on simulated batteries.")
    lines: list[StatementLine] = Field([], description="They add up to `due_micros`.")


class CoalitionsRecord(Record):
    """Who shares with whom in one hour, published before the hour is dispatched."""

    community: str = Field(description="The community's id.")
    window_start: AwareDatetime = Field(description="The hour's start, in UTC.")
    revision: int = Field(
        description="Above 0 if terms or forecasts changed before the hour, or it was restated."
    )
    timezone: str = Field(description="The community's clock, which has its days and months.")
    currency: str = Field(description="The ISO 4217 code of all the community's money.")
    method: str = Field(description="The `formation.method`, or `alone` if nobody may share.")
    coalitions: list[list[str]] = Field(
        description="Lists of members' ids. Billing records number them from 1."
    )
    expected_saving_micros: int = Field(description="Against everyone alone, on the forecast.")
    upper_bound_micros: int = Field(description="No structure saves more on this forecast.")
    optimal: bool = Field(description="Whether this structure is proven to be the best.")
    stable: bool | None = Field(
        None, description="For `stable`: whether no group would rather be on its own."
    )
    price_of_anarchy_by_saving: float | None = Field(
        description="For `stable`: the best known structure's saving over this one's."
    )
    price_of_anarchy_by_cost: float | None = Field(
        description="For `stable`: this structure's cost over the best known one's, if positive."
    )


class PlantSetpoint(Model):
    """What a virtual power plant's other resources should do, and its trades."""

    model_config = ConfigDict(extra="ignore")

    grid_wh: int = Field(description="From the grid; negative to it.")
    shifted_wh: int = Field(description="Added to the load; negative if taken from it.")
    vehicles_wh: int = Field(description="Into all its vehicles.")
    sessions_starting: list[int] = Field(description="From 1: those given, then those drawn.")
    turbines_wh: list[int] = Field(description="From each turbine.")
    curtailed_wh: int = Field(description="Sun and wind not to be used.")
    traded_wh: dict[str, int] = Field(description="From each partner; negative to it.")
    price_micros: dict[str, int] = Field(description="Of a kWh in each of those trades.")


class PlantSchedule(Model):
    """One plant's part of a day's schedule."""

    model_config = ConfigDict(extra="ignore")

    member: str = Field(description="The plant's id.")
    figures: dict[str, list[int]] = Field(description="What its bills need, each by interval.")
    setpoints: list[tuple[int, int, PlantSetpoint]] = Field(
        description="By interval: `charge_wh`, `level_mwh` and `plant` of its setpoint."
    )
    closing: tuple[EndOfDay | None, EndOfDay | None] = Field(
        description="How its day ends, and how it would alone. An external plant tells neither."
    )


class ScheduleRecord(Record):
    """What an alliance of plants agreed for one day. With the readings, it gives the bills."""

    community: str = Field(description="The community's id.")
    number: int = Field(description="Counts the community's schedules, from 1.")
    day: Date = Field(description="On the community's clock. A later number replaces an earlier.")
    basis: str = Field(description="A digest of all that it was worked out from.")
    method: str = Field(description="The `vpp.solver`, or `alone` if nobody trades.")
    faults: list[str] = Field(description="Why nobody trades, or why some plant does not.")
    gap_micros: int | None = Field(description="No schedule of these plants saves more beyond it.")
    optimal: bool = Field(description="Whether that is within 0.01 % of their costs.")
    plants: list[PlantSchedule] = Field(description="Every member.")


class SetpointRecord(Record):
    """What one battery, or one virtual power plant, should do in an interval."""

    community: str = Field(description="The community's id.")
    member: str = Field(description="The id of the member who has the battery.")
    start: AwareDatetime = Field(description="The interval's start, in UTC.")
    revision: int = Field(description="0 at first; each later one replaces the one before.")
    charge_wh: int = Field(description="Expected into the battery; negative out of it.")
    level_mwh: int = Field(
        description="The level from which the plan starts, in thousandths of a Wh."
    )
    controller: str = Field(
        description="The `dispatch.controller`, or the one that stood in for it."
    )
    grid_target_wh: int | None = Field(
        None, description="The battery should hold the home's meter at this, within its bounds."
    )
    min_charge_wh: int | None = Field(None, description="The least flow into the battery.")
    max_charge_wh: int | None = Field(None, description="The most.")
    last_charge_wh: int | None = Field(
        None, description="What a metered battery took in the interval before, if that is known."
    )
    plant: PlantSetpoint | None = Field(None, description="Only for a virtual power plant.")
    mode: Literal["normal", "hold", "charge"] | None = Field(
        None, description="The same instruction for a battery that accepts only modes."
    )


class RejectedRecord(Record):
    """An input that could not be used."""

    community: str | None = Field(description="The community's id, if the input named one.")
    code: RejectionCode = Field(description="The kind of fault, for programs.")
    reason: str = Field(description="The cause, for people; its wording may change.")
    source: str = Field(
        description="Where it came from, such as `file:line` or `topic/partition:offset`."
    )
    meter: str | None = Field(None, description="The meter that the input named, if known.")
    start: str | None = Field(None, description="The interval's start in UTC, if known.")
    payload: str | None = Field(None, description="The beginning of what was received.")


class RevisedHours(Model):
    """Consecutive hours whose bills a restatement brought to the same revision."""

    model_config = ConfigDict(extra="ignore")

    start: AwareDatetime = Field(description="The first hour's start, in UTC.")
    hours: int = Field(description="How many there are.")
    revision: int = Field(description="0 for hours that had no bill.")


class RestatementRecord(Record):
    """What a restatement changed in one member's month."""

    community: str = Field(description="The community's id.")
    number: int = Field(description="Counts the community's restatements that changed anything.")
    period: str = Field(description="A month of the community's clock: `2026-03`.")
    member: str = Field(description="The member's id.")
    reason: str = Field(description="Why, for people. It may name files, meters and other members.")
    currency: str = Field(description="The ISO 4217 code of the currency.")
    before_micros: int = Field(description="The month's own amount until then, with fees and VAT.")
    after_micros: int = Field(description="And since.")
    fees_micros: int = Field(description="The change in its monthly fees, before VAT.")
    due_change_micros: int = Field(description="The change in what is due, with VAT.")
    adjusted: bool = Field(description="The month was final, so a later one has the difference.")
    bills: int = Field(description="How many hourly bills were issued.")
    revisions: list[RevisedHours] = Field(description="Which bills those are.")


class UnbilledSpan(Model):
    """Hours that are not billed: for anyone, or for one meter."""

    model_config = ConfigDict(extra="ignore")

    member: str | None = Field(description="The member's id; none where it is about everyone.")
    meter: str | None = Field(description="The meter's id; likewise.")
    start: AwareDatetime = Field(description="The first hour's start, in UTC.")
    end: AwareDatetime = Field(description="The last hour's end.")
    cause: Literal["silence", "not_begun", "apart", "missing_price"] = Field(
        description="No meter reported; this meter had not begun to; a few readings lie far from "
        "all others; or a price is missing."
    )


class UnbilledRecord(Record):
    """All that a community's last delivery or restatement left unbilled."""

    community: str = Field(description="The community's id.")
    revision: int = Field(description="0 at first; each later one replaces the one before.")
    spans: list[UnbilledSpan] = Field(description="In order of time; at most 1,000.")
    more: int = Field(description="How many further spans there are.")


class InvoiceLine(StatementLine):
    """`period` is the last month that it covers."""

    first_period: str = Field(description="The first month that it covers.")
    corrects: str | None = Field(None, description="The number of the document that it corrects.")


class InvoiceRecord(Record):
    """An invoice or a credit note. Money is in micros; positive is owed by the member."""

    community: str = Field(description="The community's id.")
    number: str = Field(
        description="Any prefix, the year of its date, and a count without gaps: `2026-000001`."
    )
    member: str = Field(description="The member's id.")
    kind: Literal["invoice", "credit_note"] = Field(
        description="A `credit_note` is self-billed, for what the member supplied."
    )
    date: Date = Field(description="Of issue.")
    period: str = Field(description="As asked for: `2026-03`, `2026-Q1`, `2026-H1` or `2026`.")
    cancels: str | None = Field(description="The number of the document that it takes back.")
    currency: str = Field(description="The ISO 4217 code of the currency.")
    lines: list[InvoiceLine] = Field(description="Before VAT.")
    vat: list[StatementLine] = Field(description="One for each rate, on its lines' total.")
    net_micros: int = Field(description="The sum of `lines`.")
    vat_micros: int = Field(description="The sum of `vat`.")
    gross_micros: int = Field(description="net + VAT.")
    settles: list[StatementLine] = Field(description="The lines of statements that it bills.")
    sequence: int | None = Field(
        None, description="Its place in the order of issue, from 1; null up to format 2."
    )
    estimated_hours: dict[str, int] = Field(
        {}, description="By month that it bills, the member's hours that were estimated."
    )
    unbilled_hours: dict[str, int] = Field(
        {}, description="By month, the hours for which nobody was billed."
    )
    charges: list[int] = Field([], description="The numbers of the postings whose lines it bills.")
    charged_micros: int = Field(0, description="What those lines come to, with their VAT.")
    numbers_skipped: int = Field(0, description="Those before it that the treasurer passed over.")
    first_day: Date | None = Field(None, description="Where the member joined within the period.")
    last_day: Date | None = Field(None, description="Where the member left within the period.")


class PostingRecord(Posting, Record):
    """A posting to a member's account, or to the community's bank account."""

    model_config = Record.model_config

    community: str = Field(description="The community's id.")
    number: int = Field(description="Counts the community's postings, from 1.")
    documents_before: int = Field(description="How many documents had been issued.")
    change_micros: int = Field(description="What it adds to the amount that the member owes.")


OUTPUT_TOPICS: dict[str, type[Record]] = {
    "coalitions": CoalitionsRecord,
    "setpoints": SetpointRecord,
    "billing": BillingRecord,
    "statements": StatementRecord,
    "rejected": RejectedRecord,
    "restatements": RestatementRecord,
    "unbilled": UnbilledRecord,
    "invoices": InvoiceRecord,
    "postings": PostingRecord,
    "schedules": ScheduleRecord,
}
