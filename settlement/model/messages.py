"""What producers write to the `readings`, `forecasts` and `control` topics."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, AwareDatetime, BeforeValidator, Field, model_validator

from settlement.model.base import Id, Model, Moment, PerKwh, not_a_number
from settlement.model.config import Community

MAX_BATCH = 50_000
MAX_WH = 10**15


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
Wh = Annotated[int, Field(ge=-MAX_WH, le=MAX_WH), BeforeValidator(_no_truth_value)]


class Message(Model):
    schema_version: Literal[1] = 1
    community: Id


class Energy(Model):
    """One meter's interval: at the grid connection, or behind it as load and generation."""

    meter: Id
    start: Start
    import_wh: Wh | None = None
    export_wh: Wh | None = None
    load_wh: Wh | None = None
    generation_wh: Wh | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        at_grid = self.import_wh is not None or self.export_wh is not None
        if at_grid == (self.load_wh is not None or self.generation_wh is not None):
            raise ValueError("give import_wh and export_wh, or else load_wh and generation_wh")
        return self


class Reading(Energy):
    battery_level_wh: Wh | None = Field(None, description="At the interval's end, if metered.")
    quality: Literal["actual", "estimated"] = "actual"


class ReadingMessage(Reading, Message):
    """One reading."""


class ReadingBatch(Message):
    """Many readings. Corrections among them are settled together."""

    readings: list[Reading] = Field(max_length=MAX_BATCH)
    more: bool = Field(False, description="More batches of the same delivery follow.")


class Forecast(Energy):
    issued_at: Instant


class ForecastMessage(Forecast, Message):
    """One forecast. It counts if it was issued before the hour that it is for."""


class ForecastBatch(Message):
    """Many forecasts."""

    forecasts: list[Forecast] = Field(max_length=MAX_BATCH)


class FlushMessage(Message):
    """The end of a delivery: close what has been reported, and issue statements."""

    type: Literal["flush"]


class TickMessage(Message):
    """The wall clock, for a community with `intake.close_by_clock`."""

    type: Literal["tick"]
    at: Instant


class ConfigureMessage(Message):
    """A whole configuration. It never reaches back into an hour that has begun to close."""

    type: Literal["configure"]
    config: Community
    effective_from: Moment | None = None

    @model_validator(mode="after")
    def _same_community(self) -> Self:
        if self.community != self.config.id:
            raise ValueError("`community` differs from `config.id`")
        return self


class PricePoint(Model):
    start: Start
    end: Start
    price: PerKwh


class PricesMessage(Message):
    """Part of a price series, per kWh."""

    type: Literal["prices"]
    series: Id
    prices: list[PricePoint] = Field(max_length=MAX_BATCH)


INPUT_TOPICS: dict[str, tuple[type[Message], ...]] = {
    "readings": (ReadingMessage, ReadingBatch, FlushMessage, TickMessage),
    "forecasts": (ForecastMessage, ForecastBatch),
    "control": (ConfigureMessage, PricesMessage, FlushMessage, TickMessage),
}
