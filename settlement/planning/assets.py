"""The turbine and the battery that a community might buy, by default those of Cremers et al."""

from itertools import pairwise
from typing import Annotated

from pydantic import Field, field_validator

from settlement.model.base import Model, Number

_Size = Annotated[Number, Field(ge=0, le=1e4)]
Cost = Annotated[Number, Field(ge=0, le=1e9)]
Years = Annotated[Number, Field(ge=1, le=100)]
Efficiency = Annotated[Number, Field(ge=0.1, le=1)]


class WindTurbine(Model):
    kw_per_member: _Size = 1.98  # 0.006 of a 330 kW turbine
    cost_per_kw: Cost = 1072.0
    lifetime_years: Years = 20.0


class CycleLife(Model):
    """The number of cycles that a battery lasts, from full down to this depth and back."""

    depth: Number = Field(gt=0, le=1)
    cycles: Number = Field(ge=1, le=1e9)


# The paper prints no curve. This one is an assumption: about 3,000 × depth^−1.5.
_CYCLE_LIFE = {0.2: 33_500, 0.4: 11_900, 0.6: 6_500, 0.8: 4_200, 1.0: 3_000}


class SharedBattery(Model):
    kwh_per_member: _Size = 5.0
    cost_per_kwh: Cost = 150.0
    lifetime_years: Years = 20.0
    # The paper gives no value for the rest.
    kw_per_member: _Size = 2.5
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    reserve: Number = Field(0.0, ge=0, le=1)
    cycle_life: list[CycleLife] = Field(
        [CycleLife(depth=depth, cycles=cycles) for depth, cycles in _CYCLE_LIFE.items()],
        min_length=1,
        max_length=100,
    )

    @field_validator("cycle_life")
    @classmethod
    def _whole_curve(cls, points: list[CycleLife]) -> list[CycleLife]:
        points = sorted(points, key=lambda point: point.depth)
        for shallow, deep in pairwise(points):
            if shallow.depth == deep.depth:
                raise ValueError(f"the depth {deep.depth} appears twice")
            if shallow.cycles < deep.cycles:
                raise ValueError(f"depth {deep.depth} has more cycles than depth {shallow.depth}")
        if points[-1].depth != 1:
            raise ValueError("give the cycles at depth = 1 too")
        return points


class Assets(Model):
    turbine: WindTurbine = WindTurbine()
    battery: SharedBattery = SharedBattery()
