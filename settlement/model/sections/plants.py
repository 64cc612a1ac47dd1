"""Virtual power plants: their resources, and the terms of their alliance."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from settlement.model.base import Count, Id, Model, Number, added
from settlement.model.sections.tariff import Part, TimeOfDay, minute_of_day

MAX_PLANTS, MAX_SESSIONS = 20, 500
Kw = Annotated[Number, Field(ge=0, le=1e6)]
Cost = Annotated[Number, Field(ge=0, le=1e6)]
Profile = Annotated[list[Kw], Field(max_length=288)]
Pair = Annotated[list[Id], Field(min_length=2, max_length=2)]


class FlexibleLoad(Model):
    ratio: Part = Field(description="How much of each interval's load may move, up or down.")
    ramp_kw: Kw | None = Field(None, description="The most that the shift changes per interval.")


class Session(Model):
    """A vehicle that charges at full power, without a break, until it has its energy."""

    arrives: TimeOfDay = Field(description="The earliest start.")
    leaves: TimeOfDay = Field(description="The latest end. Before `arrives`, it stays overnight.")
    energy_kwh: Number = Field(gt=0, le=1e6, description="What it needs.")
    power_kw: Number = Field(ge=0.1, le=1e6, description="Of its charger.")

    @property
    def stay_minutes(self) -> int:
        return (minute_of_day(self.leaves) - minute_of_day(self.arrives)) % 1440 or 1440


class Vehicles(Model):
    """Sessions that are drawn anew for each day."""

    count: Count = Field(ge=1, le=MAX_SESSIONS, description="How many come.")
    power_kw: Number = Field(ge=0.1, le=1e6, description="Of each charger.")
    capacity_kwh: Number = Field(gt=0, le=1e6, description="Of each vehicle, which leaves full.")
    arrives: TimeOfDay = Field(description="When the first may come.")
    arrival_hours: Number = Field(2.0, gt=0, le=24, description="For how long they keep coming.")
    stay_hours: Count = Field(ge=1, le=22, description="How long each stays.")
    charged: Part = Field(0.3, description="The mean state of charge on arrival.")
    charged_deviation: Part = Field(0.1, description="Its standard deviation.")


class Turbine(Model):
    """An hour at P kW costs `running_cost + linear_cost × P + quadratic_cost × P²`."""

    max_kw: Number = Field(gt=0, le=1e6, description="Its rating.")
    min_kw: Kw = Field(0.0, description="The least while it runs.")
    ramp_kw_per_hour: Kw | None = Field(None, description="How fast its power may change.")
    running_cost: Cost = Field(0.0, description="For each hour that it runs.")
    linear_cost: Cost = Field(description="Per kWh.")
    quadratic_cost: Cost = Field(0.0, description="Per kW² and hour.")
    start_cost: Cost = Field(0.0, description="For each start.")
    stop_cost: Cost = Field(0.0, description="For each stop.")

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError("min_kw is above max_kw")
        return self


class PlantStorage(Model):
    """On its first day it begins and ends midway between its reserve and full."""

    capacity_kwh: Number = Field(gt=0, le=1e6, description="What it holds when full.")
    power_kw: Number = Field(gt=0, le=1e6, description="The limit for charging and discharging.")
    charge_efficiency: Number = Field(0.95, ge=0.1, le=1, description="Stored per unit taken in.")
    discharge_efficiency: Number = Field(0.95, ge=0.1, le=1, description="Given per unit drawn.")
    reserve: Part = Field(0.0, description="Part of the capacity never discharged.")
    wear_price: Cost = Field(0.0, description="For each kWh in, and each kWh out.")
    max_cycles: Count | None = Field(
        None, ge=0, le=288, description="How often a day it may turn from discharging to charging."
    )


class Plant(Model):
    load_kw: Profile = Field([], description="A usual day's load, for want of a forecast.")
    renewable_kw: Profile = Field([], description="That day's sun and wind.")
    curtailment_price: Cost = Field(0.0, description="For each kWh of them that is not used.")
    flexible_load: FlexibleLoad | None = Field(None, description="Load that can wait.")
    sessions: list[Session] = Field([], max_length=MAX_SESSIONS, description="Known vehicles.")
    vehicles: Vehicles | None = Field(None, description="Vehicles known by their statistics.")
    turbines: list[Turbine] = Field([], max_length=20, description="Gas turbines.")
    storage: PlantStorage | None = Field(None, description="A battery.")
    import_limit_kw: Kw | None = Field(None, description="The most from the grid.")
    export_limit_kw: Kw | None = Field(None, description="The most to the grid.")
    trade_limit_kw: Kw | None = Field(None, description="The most from or to all partners.")
    meter_limit_kw: Kw | None = added(None, description="The most through its meter, either way.")
    external: bool = added(False, description="It keeps its own file, and runs `wattpool plant`.")
    node: Id | None = Field(None, description="Its place in `vpp.lines`; by default, its id.")


class EndOfDay(Model):
    """How a plant's day ended."""

    level_kwh: float | None = Field(description="Of its storage, if it has any.")
    running: list[bool] = Field(description="By turbine.")
    turbines_kw: list[float] | None = Field(description="Without them, any ramp will do.")


class Distance(Model):
    between: Pair = Field(description="Two plants.")
    distance: Number = Field(ge=0, le=1e6, description="The electrical distance.")


class Line(Model):
    between: Pair = Field(description="Two nodes.")
    resistance: Number = Field(ge=0, le=1e6, description="In the unit of distance.")
    reactance: Number = Field(0.0, ge=0, le=1e6, description="In the same unit.")


class VppSettings(Model):
    """Makes the community an alliance of plants, which trade by a day-ahead schedule."""

    solver: Literal["admm", "central"] = Field("admm", description="How a schedule is found.")
    allocation: Literal["general-nash", "nash", "mid-market", "shadow-price"] = Field(
        "general-nash", description="How trades are priced."
    )
    schedule_at: Count = Field(
        22, ge=0, le=24, description="The hour of the day at which the next day is scheduled."
    )
    max_iterations: Count = Field(
        2000, ge=1, le=100_000, description="Of ADMM. Without agreement by then, nobody trades."
    )
    answer_seconds: Number = added(
        60.0, gt=0, le=600, description="How long an external plant may take over one question."
    )
    distance_fee: Cost = Field(0.0, description="Per kWh traded and unit of distance.")
    distances: list[Distance] = Field([], max_length=MAX_PLANTS**2, description="For each pair.")
    lines: list[Line] = Field([], max_length=1000, description="A network to compute them from.")
