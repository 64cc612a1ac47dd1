"""What producers write to the `readings`, `forecasts` and `control` topics."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    model_validator,
)
from pydantic.config import JsonDict

from settlement.model.base import Count, Id, Model, Moment, PerKwh, not_a_number, plausible_year
from settlement.model.config import Community
from settlement.model.invoicing import InvoiceOrder
from settlement.model.postings import PostingOrder

# Of a value before compression. A configuration of 10,000 members needs the larger limit.
MAX_INPUT_BYTES = {"readings": 1_000_000, "forecasts": 1_000_000, "control": 8_000_000}
MAX_BATCH = 50_000
MAX_WH = 10**15
MAX_FILE_NAME = 4096
MAX_WITHDRAWN_DAYS = 32  # in one message
ValueKind = Literal["readings", "forecasts", "prices"]
_AT_GRID, _BEHIND = ("import_wh", "export_wh"), ("load_wh", "generation_wh")


def _whole_second(moment: datetime) -> datetime:
    if moment.microsecond:
        raise ValueError("an interval starts on a whole second")
    return moment


def _no_truth_value(value: object) -> object:
    if isinstance(value, bool | str):
        raise ValueError("must be a whole number of Wh")
    return value


Instant = Annotated[AwareDatetime, BeforeValidator(not_a_number)]
Start = Annotated[Instant, AfterValidator(_whole_second)]
FileName = Annotated[str, Field(max_length=MAX_FILE_NAME)]
Wh = Annotated[int, Field(ge=-MAX_WH, le=MAX_WH), BeforeValidator(_no_truth_value)]


class Message(Model):
    model_config = ConfigDict(defer_build=True)  # a run on files has no use for any of them

    schema_version: Literal[1] = Field(1, description="The version of this contract.")
    community: Id = Field(description="The `id` in the community's configuration.")


class Deliverable(Message):
    delivery: Id | None = Field(
        None, description="Makes it part of a delivery, which counts once its flush has come."
    )


def _any_given(*names: str) -> JsonDict:
    return {"anyOf": [{"required": [n], "properties": {n: {"type": "integer"}}} for n in names]}


def _check_one_kind(given: "Energy | RegisterMessage") -> "Energy | RegisterMessage":
    at_grid = given.import_wh is not None or given.export_wh is not None
    if at_grid == (given.load_wh is not None or given.generation_wh is not None):
        raise ValueError("give import_wh and export_wh, or else load_wh and generation_wh")
    return given


class Energy(Model):
    """One meter's interval: at the grid connection, or behind it as load and generation."""

    # `_one_kind`, for those who validate against the schema.
    model_config = ConfigDict(
        json_schema_extra={"oneOf": [_any_given(*_AT_GRID), _any_given(*_BEHIND)]}, defer_build=True
    )

    meter: Id = Field(description="A meter that a member holds at `start`.")
    start: Start = Field(description="The interval's start, with `Z` or an offset.")
    import_wh: Wh | None = Field(None, description="Taken at the grid connection; not negative.")
    export_wh: Wh | None = Field(None, description="Fed in at the grid connection; not negative.")
    load_wh: Wh | None = Field(None, description="Used behind the meter; not negative.")
    generation_wh: Wh | None = Field(None, description="Made behind the meter; not negative.")

    _one_kind = model_validator(mode="after")(_check_one_kind)


class Reading(Energy):
    model_config = ConfigDict(
        json_schema_extra={
            **_any_given(*_AT_GRID, *_BEHIND, "shared_in_wh", "shared_out_wh"),
            "not": {"allOf": [_any_given(*_AT_GRID), _any_given(*_BEHIND)]},
        }
    )

    shared_in_wh: Wh | None = Field(
        None, description="Of the import, what the grid operator has allotted from the community."
    )
    shared_out_wh: Wh | None = Field(
        None, description="Of the export, what it has allotted to the community."
    )
    fractions_mwh: dict[str, Annotated[Count, Field(ge=-500, le=500)]] = Field(
        {},
        description="By channel, such as `shared_in`: the thousandths of a Wh that the exact value "
        "has more than the whole one. They are carried through the month.",
    )
    battery_level_wh: Wh | None = Field(
        None, description="What a metered battery holds at the interval's end."
    )
    quality: Literal["actual", "estimated", "substituted"] = Field(
        "actual", description="An estimate never replaces an actual value; a substitute does."
    )
    updated_at: Annotated[Instant, AfterValidator(plausible_year)] | None = Field(
        None, description="When the operator last changed it. In deliveries, the later one counts."
    )

    @property
    def is_allotted(self) -> bool:
        return self.shared_in_wh is not None or self.shared_out_wh is not None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        metered = self.import_wh, self.export_wh, self.load_wh, self.generation_wh
        if not self.is_allotted or metered != (None,) * 4 or self.battery_level_wh is not None:
            _check_one_kind(self)
        for channel in self.fractions_mwh:
            if channel == "battery_level" or getattr(self, f"{channel}_wh", None) is None:
                raise ValueError(f"fractions_mwh has {channel[:20]!r}, which is no channel here")
        return self


class ReadingMessage(Reading, Message):
    """One reading."""


class ReadingBatch(Deliverable):
    """Many readings. Corrections among them are settled together."""

    readings: list[Reading] = Field(
        max_length=MAX_BATCH, description="Taken in this order. A bad one is rejected by itself."
    )
    more: bool = Field(
        False, description="More batches follow, so corrections wait for the last one or a flush."
    )
    file: FileName | None = Field(None, description="Names it where values conflict.")


class RegisterMessage(Message):
    """A meter's cumulative registers at one moment. Send them at any times."""

    model_config = Energy.model_config

    type: Literal["registers"] = Field(description="Tells this message from the others.")
    meter: Id = Field(description="The meter's id.")
    at: Instant = Field(description="When they were read.")
    import_wh: Wh | None = Field(None, description="All that it has ever taken from the grid.")
    export_wh: Wh | None = Field(None, description="All that it has ever fed in.")
    load_wh: Wh | None = Field(None, description="All that was ever used behind the meter.")
    generation_wh: Wh | None = Field(None, description="All that was ever made behind it.")

    _one_kind = model_validator(mode="after")(_check_one_kind)


class Forecast(Energy):
    issued_at: Instant = Field(description="When it was made. The latest before the hour counts.")


class ForecastMessage(Forecast, Message):
    """One forecast. It counts if it was issued before the hour that it is for."""


class ForecastBatch(Deliverable):
    """Many forecasts."""

    forecasts: list[Forecast] = Field(
        max_length=MAX_BATCH, description="In any order. A bad one is rejected by itself."
    )
    file: FileName | None = Field(None, description="The name by which it can be withdrawn.")


class FlushMessage(Deliverable):
    """The end of a delivery: close what has been reported, and issue statements."""

    type: Literal["flush"] = Field(description="Tells it from the topic's other messages.")
    restate: StrictBool = Field(False, description="Also restate, as far back as corrections go.")


class RestateMessage(Message):
    """Settle the past again, and issue a revision wherever a figure differs."""

    type: Literal["restate"] = Field(description="Tells it from the topic's other messages.")
    first_month: Annotated[str, Field(pattern=r"^2[01][0-9]{2}-(0[1-9]|1[0-2])$")] | None = Field(
        None, description="Such as `2026-03`. By default, as far back as corrections go."
    )
    keep_terms: StrictBool = Field(
        False, description="Leave each hour the terms and prices that it was billed under."
    )
    reason: str = Field("", max_length=200, description="Goes on record, and members may see it.")


class InvoiceMessage(InvoiceOrder, Message):
    """Issue documents for what is due and not yet invoiced, or cancel one."""

    type: Literal["invoice"] = Field(description="Tells it from the topic's other messages.")


class PostMessage(PostingOrder, Message):
    """Post payments, bank lines and the like to the members' accounts."""

    type: Literal["post"] = Field(description="Tells it from the topic's other messages.")


class ReceiptMessage(Message):
    """The files that `wattpool replay` has published, so that it publishes none of them again."""

    type: Literal["receipt"] = Field(description="Tells it from the topic's other messages.")
    files: list[Id] = Field(max_length=MAX_BATCH * 2, description="Their digests, in order.")
    terms: list[Id] = Field(
        [], max_length=MAX_BATCH, description="From `rebuild`: digests of the past configurations."
    )
    names: list[FileName] = Field([], max_length=MAX_BATCH, description="Those of `files`.")
    merged: list[tuple[FileName, FileName]] = Field(
        [], max_length=MAX_BATCH, description="Pairs of files whose values were merged when read."
    )
    withdrawn: list[Id] = Field(
        [], max_length=MAX_BATCH, description="Digests of files taken back."
    )
    last_start: Instant | None = Field(None, description="That of the files' latest reading.")


class ResumeMessage(Message):
    """Go on with a community that the workers have set aside."""

    type: Literal["resume"] = Field(description="Tells it from the topic's other messages.")


class TickMessage(Message):
    """The wall clock, for a community with `intake.close_by_clock`."""

    type: Literal["tick"] = Field(description="Tells it from the topic's other messages.")
    at: Instant = Field(description="The time now, with `Z` or an offset.")


class ConfigureMessage(Deliverable):
    """A whole configuration. Only its dated entries reach into hours that have begun to close."""

    type: Literal["configure"] = Field(description="Tells it from the topic's other messages.")
    config: Community = Field(description="The content of `community.toml`.")
    effective_from: Moment | None = Field(
        None, description="It holds from the hour of this moment; by default, as early as it can."
    )

    @model_validator(mode="after")
    def _same_community(self) -> Self:
        if self.community != self.config.id:
            raise ValueError("`community` differs from `config.id`")
        return self


class UnscheduleMessage(Message):
    """Withdraw terms that were published with `effective_from`, and are not yet in force."""

    type: Literal["unschedule"] = Field(description="Tells it from the topic's other messages.")
    effective_from: Moment | None = Field(
        None, description="That of the terms to withdraw; by default, all are withdrawn."
    )


class RemoveMessage(Message):
    """Delete a community's state and its part of the sink. The id cannot be used again."""

    type: Literal["remove"] = Field(description="Tells it from the topic's other messages.")
    confirm: Id = Field(description="The community's id once more.")

    @model_validator(mode="after")
    def _confirmed(self) -> Self:
        if self.confirm != self.community:
            raise ValueError("`confirm` differs from `community`")
        return self


class PricePoint(Model):
    start: Start = Field(description="On a multiple of 5 minutes, with `Z` or an offset.")
    end: Start = Field(description="The first moment that it no longer covers; as `start`.")
    price: PerKwh = Field(description="In currency units per kWh; may be negative.")


class PricesMessage(Deliverable):
    """Part of a price series, per kWh."""

    type: Literal["prices"] = Field(description="Tells it from the topic's other messages.")
    series: Id = Field(description="The name by which tariffs follow it.")
    prices: list[PricePoint] = Field(
        max_length=MAX_BATCH,
        description="A later one replaces an earlier, until its hour begins to close.",
    )
    file: FileName | None = Field(None, description="The name by which it can be withdrawn.")


class WithdrawnSpan(Model):
    name: Id = Field(description="A meter's id, or the name of a price series.")
    start: Start = Field(description="The first moment that is deleted.")
    end: Start = Field(description="The first moment that is not.")


class WithdrawMessage(Deliverable):
    """From `wattpool withdraw`: values to delete before the rest of the delivery is taken."""

    type: Literal["withdraw"] = Field(description="Tells it from the topic's other messages.")
    delivery: Id = Field(description="The delivery that also brings back what the file replaced.")
    kind: ValueKind = Field(description="What is deleted. A meter's values go by whole hours.")
    file: FileName = Field(description="The file that is withdrawn.")
    occurrence: Count = Field(0, ge=0, description="Which of the files with that name, from 0.")
    spans: list[WithdrawnSpan] = Field(
        min_length=1, max_length=MAX_BATCH, description="All within 32 days."
    )

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        first, last = min(span.start for span in self.spans), max(span.end for span in self.spans)
        if (last - first).days >= MAX_WITHDRAWN_DAYS:
            raise ValueError(f"the spans must lie within {MAX_WITHDRAWN_DAYS} days")
        plausible_year(first)
        return self


# A rejection lists the types in this order, and its id depends on that text.
INPUT_TOPICS: dict[str, tuple[type[Message], ...]] = {
    "readings": (
        *(ReadingMessage, ReadingBatch),
        *(FlushMessage, TickMessage, RestateMessage, InvoiceMessage, RegisterMessage),
    ),
    "forecasts": (ForecastMessage, ForecastBatch),
    "control": (
        *(ConfigureMessage, PricesMessage, WithdrawMessage),
        *(FlushMessage, TickMessage, RestateMessage, InvoiceMessage, PostMessage),
        *(ReceiptMessage, ResumeMessage, UnscheduleMessage, RemoveMessage),
    ),
}
