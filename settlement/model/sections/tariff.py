"""What energy costs: from and to the grid, and at prices that a community agrees."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, WithJsonSchema, model_validator

from settlement.model.base import MAX_PRICE_PER_KWH, Count, Fee, Id, Model, Number, PerKwh, added
from settlement.model.clock import Zone

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_TIME_OF_DAY = "^(([01]?[0-9]|2[0-3]):[0-5][0-9]|24:00)(:00)?$"


class SeriesPrice(Model):
    """A price per kWh that follows a published series: series × factor + markup."""

    series: Id = Field(description="Its name in a price file or a prices message.")
    factor: Number = Field(1.0, ge=-100, le=100, description="Multiplies the series.")
    markup: PerKwh = Field(0.0, description="Added after the factor, per kWh.")
    floor: PerKwh | None = added(None, description="The price is never below this.")
    cap: PerKwh | None = added(None, description="Nor above this.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.floor is not None and self.cap is not None and self.floor > self.cap:
            raise ValueError("`floor` is above `cap`")
        return self


def _price_kind(value: Any) -> str:
    return "<series>" if isinstance(value, dict | SeriesPrice) else "<fixed>"


Price = Annotated[
    Annotated[PerKwh, Tag("<fixed>")] | Annotated[SeriesPrice, Tag("<series>")],
    Discriminator(_price_kind),
]


def _time_of_day(value: Any) -> str:
    """TOML's own 16:00:00 is welcome too."""
    if not re.fullmatch(_TIME_OF_DAY, str(value)):
        raise ValueError('write a time of day from "00:00" to "24:00"')
    hours, minutes, *_ = str(value).split(":")
    return f"{hours:0>2}:{minutes}"


TimeOfDay = Annotated[
    str, BeforeValidator(_time_of_day), WithJsonSchema({"type": "string", "pattern": _TIME_OF_DAY})
]


def minute_of_day(time_of_day: str) -> int:
    return int(time_of_day[:2]) * 60 + int(time_of_day[3:])


class Times(Model):
    """Part of the day, week or year."""

    start: TimeOfDay = Field("00:00", alias="from", description="The first minute that it covers.")
    end: TimeOfDay = Field(
        "24:00", alias="to", description="Where it ends. Before `from`, the band spans midnight."
    )
    days: list[Weekday] | None = Field(None, min_length=1, description="By default, every day.")
    months: list[Annotated[Count, Field(ge=1, le=12)]] | None = Field(
        None, min_length=1, description="January is 1. By default, every month."
    )
    timezone: Zone | None = added(
        None, description="The clock of its times, such as `UTC`. By default the community's."
    )

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.start == self.end or (self.start, self.end) == ("24:00", "00:00"):
            raise ValueError("`from` equals `to`; leave both out for the whole day")
        return self


class Band(Times):
    """Prices for part of the day, week or year. A later band wins."""

    import_price: Price | None = Field(None, description="Overrides the tariff's, per kWh.")
    export_price: Price | None = Field(None, description="Overrides the tariff's, per kWh.")

    @model_validator(mode="after")
    def _has_effect(self) -> Self:
        if self.import_price is None and self.export_price is None:
            raise ValueError("a band needs an import_price, an export_price or both")
        return self


class AgreedBand(Times):
    """An agreed price for part of the day, week or year. A later band wins."""

    price: Price = Field(description="Per kWh.")


class BandedPrice(Model):
    price: Price = Field(description="Per kWh, outside the bands.")
    bands: list[AgreedBand] = Field(max_length=200, description="Other prices at certain times.")


def _agreed_kind(value: Any) -> str:
    banded = isinstance(value, dict) and not {"price", "bands"}.isdisjoint(value)
    return "<bands>" if banded or isinstance(value, BandedPrice) else _price_kind(value)


AgreedPrice = Annotated[
    Annotated[PerKwh, Tag("<fixed>")]
    | Annotated[SeriesPrice, Tag("<series>")]
    | Annotated[BandedPrice, Tag("<bands>")],
    Discriminator(_agreed_kind),
]
Part = Annotated[Number, Field(ge=0, le=1)]
Share = Annotated[
    Annotated[Part, Tag("<fixed>")] | Annotated[SeriesPrice, Tag("<series>")],
    Discriminator(_price_kind),
]
Varying = SeriesPrice | BandedPrice


class RetailTariff(Model):
    """What a member's retailer charges and pays, before VAT."""

    import_price: Price = Field(description="Per kWh from the grid; may be negative.")
    export_price: Price = Field(description="Per kWh to the grid; may be negative.")
    bands: list[Band] = Field([], max_length=200, description="Other prices at certain times.")
    monthly_fee: Fee = Field(0.0, description="The retailer's standing charge per month.")
    divide_monthly_fee: bool = added(
        False, strict=True, description="Its members divide one standing charge equally."
    )
    peak_price: Fee = added(0.0, description="Per kW of a month's highest import.")
    peak_floor_kw: Number = added(0.0, ge=0, le=1e6, description="At least so much is charged.")


class Tariff(RetailTariff):
    """The tariff of every member who names no other."""

    sharing_fee: Number = Field(
        0.0, ge=0, le=MAX_PRICE_PER_KWH, description="Per kWh received from other members."
    )
