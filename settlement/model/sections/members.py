"""Members, with their meters and batteries."""

from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool

from settlement.model.base import (
    MAX_MEMBERS,
    MAX_METERS,
    Fee,
    Id,
    Model,
    Moment,
    Number,
    VatRate,
    added,
    false_is_none,
)
from settlement.model.sections.plants import Plant
from settlement.model.sections.schemes import Collects
from settlement.model.sections.tariff import AgreedPrice, Part, Share

Weight = Annotated[Number, Field(ge=0, le=1e9)]
Limit = Annotated[Number, Field(ge=0, le=1e6)]


class Battery(Model):
    capacity_kwh: Number = Field(gt=0, le=1e6, description="What it holds when full.")
    power_kw: Number = Field(gt=0, le=1e6, description="The limit for charging and discharging.")
    charge_efficiency: Number = Field(0.95, ge=0.1, le=1, description="Stored per unit taken in.")
    discharge_efficiency: Number = Field(
        0.95, ge=0.1, le=1, description="Given out per unit drawn from the store."
    )
    reserve: Number = Field(0.0, ge=0, le=1, description="Part of the capacity never discharged.")
    mode: Literal["simulated", "metered"] = Field(
        "simulated",
        description="`simulated`: the controller's flows are billed. "
        "`metered`: a real device that gets setpoints; the bill follows the meter.",
    )
    meter: Id | None = added(
        None,
        description="A metered battery's own meter: its import charges, its export discharges.",
    )
    accepts: Literal["policy", "limits", "modes"] = added(
        "policy",
        description="What a metered battery's device can follow. `policy`: all of a setpoint. "
        "`limits`: limits on its power. `modes`: only normal, hold and charge.",
    )


class GridConnection(Model):
    import_limit_kw: Limit | None = added(None, description="The most that it may take.")
    export_limit_kw: Limit | None = added(None, description="The most that it may feed in.")


class Meter(Model):
    id: Id = Field(description="As readings name it.")
    start: Moment | None = Field(None, alias="from", description="When it became the member's.")
    until: Moment | None = Field(None, description="The first moment that is no longer theirs.")
    channels: list[Literal["import", "export", "load", "generation"]] = Field(
        [], description="Channels to estimate when absent, besides those it has ever reported."
    )
    behind: Id | Literal[False] | None = added(
        None, description="The meter that measures its flows too; `false` if none does."
    )
    share: Share | None = added(None, description="Its part of the export, under a legal key.")
    participation: Part = added(1.0, description="The part of its flows that a legal key takes.")
    internal_price: AgreedPrice | None = added(None, description="Overrides that of `sharing`.")
    producer_price: AgreedPrice | None = added(None, description="Overrides that of `sharing`.")
    income_prices: dict[Id, AgreedPrice] = added(
        {}, max_length=5, description="By the name of an income, what this meter's kWh earn."
    )
    fee: Fee | None = added(None, description="Overrides `billing.meter_fee`.")


def _meter_by_name(value: Any) -> Any:
    return {"id": value} if isinstance(value, str) else value


@lru_cache(maxsize=MAX_METERS)
def _meter_called(name: str) -> Meter:
    return Meter(id=name)


class Member(Model):
    id: Id = Field(description="Names the member in records. Unique within the community.")
    name: str | None = Field(None, max_length=200, description="A label; it is in no record.")
    meters: (
        list[Annotated[Meter, BeforeValidator(_meter_by_name, json_schema_input_type=Meter | Id)]]
        | None
    ) = Field(
        None, min_length=1, max_length=100, description="By default one, named as the member."
    )
    joined: Moment | None = Field(None, description="The first moment of membership.")
    left: Moment | None = Field(None, description="The first moment without membership.")
    battery: Annotated[
        Battery | None,
        BeforeValidator(false_is_none, json_schema_input_type=Battery | Literal[False] | None),
    ] = Field(None, description="In a dated change, `false` takes it away.")
    tariff: Id | None = Field(None, description="A name under `tariffs`.")
    area: Id | None = Field(None, description="The transformer that the member is behind.")
    import_limit_kw: Limit | None = added(None, description="The most that it may take.")
    export_limit_kw: Limit | None = added(None, description="The most that it may feed in.")
    max_power_kw: Number | None = Field(
        None, gt=0, le=1e6, description="Overrides `intake.max_power_kw` for its meters."
    )
    vat_rate: Number | None = Field(None, ge=0, lt=1, description="Overrides `billing.vat_rate`.")
    sales_vat_rate: VatRate | None = added(None, description="Overrides that of `billing`.")
    reverse_charge: StrictBool = added(
        False, description="The community owes the VAT on what this member sells to it."
    )
    collects: Collects | None = added(None, description="Overrides `billing.collects`.")
    monthly_fee: Fee | None = added(None, description="Overrides that of `billing`.")
    yearly_fee: Fee | None = added(None, description="Overrides that of `billing`.")
    business: StrictBool = added(False, description="It has no part in an income's excess.")
    building: Id | None = Field(None, description="Groups members for `owen` and `nested-shapley`.")
    share: Weight | None = Field(None, description="Its weight in a static or redistributed key.")
    owners: dict[Id, Weight] = Field(
        {},
        max_length=MAX_MEMBERS,
        description="Makes this an asset, whose bills go to these members by their weights.",
    )
    plant: Plant | None = Field(None, description="Its resources, in a community with `vpp`.")

    @property
    def all_meters(self) -> list[Meter]:
        if self.owners and self.battery and self.battery.mode == "simulated":
            return self.meters or []
        meters = self.meters or [_meter_called(self.id)]
        if self.battery and self.battery.meter:
            return [*meters, Meter(id=self.battery.meter, behind=meters[0].id, fee=0.0)]
        return meters

    @property
    def has_share(self) -> bool:
        return self.share is not None or any(m.share is not None for m in self.meters or ())
