"""What energy from and to the grid costs."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from settlement.model.base import Count, Id, Model, Number, PerKwh

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


class SeriesPrice(Model):
    """A price per kWh that follows a published series: series × factor + markup."""

    series: Id
    factor: Number = Field(1.0, ge=-100, le=100)
    markup: PerKwh = 0.0


def _price_kind(value: Any) -> str:
    return "<series>" if isinstance(value, dict | SeriesPrice) else "<fixed>"


Price = Annotated[
    Annotated[PerKwh, Tag("<fixed>")] | Annotated[SeriesPrice, Tag("<series>")],
    Discriminator(_price_kind),
]


def _time_of_day(value: Any) -> str:
    hours, _, minutes = (
        str(value).removesuffix(":00" if str(value).count(":") == 2 else "").partition(":")
    )
    if hours.isdecimal() and minutes.isdecimal() and len(minutes) == 2:
        if int(minutes) < 60 and int(hours) * 60 + int(minutes) <= 24 * 60:
            return f"{int(hours):02}:{int(minutes):02}"
    raise ValueError('write a time of day from "00:00" to "24:00"')


TimeOfDay = Annotated[str, BeforeValidator(_time_of_day)]


def minute_of_day(time_of_day: str) -> int:
    return int(time_of_day[:2]) * 60 + int(time_of_day[3:])


class Band(Model):
    """Prices for part of the day, week or year, on the local clock. A later band wins."""

    start: TimeOfDay = Field("00:00", alias="from")
    end: TimeOfDay = Field("24:00", alias="to", description="Before `from`, it spans midnight.")
    days: list[Weekday] | None = Field(None, min_length=1)
    months: list[Annotated[Count, Field(ge=1, le=12)]] | None = Field(None, min_length=1)
    import_price: Price | None = None
    export_price: Price | None = None

    @model_validator(mode="after")
    def _has_effect(self) -> Self:
        if self.import_price is None and self.export_price is None:
            raise ValueError("a band needs an import_price, an export_price or both")
        if self.start == self.end:
            raise ValueError("`from` equals `to`; leave both out for the whole day")
        return self


class RetailTariff(Model):
    import_price: Price
    export_price: Price
    bands: list[Band] = Field([], max_length=200)
    monthly_fee: Number = Field(0.0, ge=0, le=1e9, description="The retailer's standing charge.")


class Tariff(RetailTariff):
    """The tariff of every member who names no other."""

    sharing_fee: PerKwh = Field(0.0, ge=0, description="Per kWh received from other members.")
