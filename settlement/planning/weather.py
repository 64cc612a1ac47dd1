"""The output of PV panels and wind turbines from the weather (Lee, 2020, section 3.4.2).

Both models give power as a part of the rated power.
"""

import math
from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from settlement.model.base import Model, Number
from settlement.numerics.arrays import Floats
from settlement.planning.assets import Assets, WindTurbine

PERFORMANCE_RATIO = 0.75
_RATED_W_PER_M2 = 1000


class CurvePoint(Model):
    m_per_s: Number = Field(ge=0, le=100)
    kw_per_kw: Number = Field(ge=0, le=1.2)


# The thesis prints no figures for its curves. This one is an assumption: cubic from 3 to 11 m/s.
_POWER_CURVE = {speed: (speed**3 - 3**3) / (11**3 - 3**3) for speed in range(3, 12)} | {25: 1.0}


class SitedTurbine(WindTurbine):
    hub_height_m: Number = Field(30.0, ge=1, le=300)
    measured_height_m: Number = Field(10.0, ge=1, le=300)
    roughness_m: Number = Field(0.4, ge=1e-5, le=5)
    power_curve: list[CurvePoint] = Field(
        [CurvePoint(m_per_s=speed, kw_per_kw=power) for speed, power in _POWER_CURVE.items()],
        min_length=2,
        max_length=500,
    )

    @field_validator("power_curve")
    @classmethod
    def _in_order(cls, points: list[CurvePoint]) -> list[CurvePoint]:
        points = sorted(points, key=lambda point: point.m_per_s)
        for slow, fast in pairwise(points):
            if slow.m_per_s == fast.m_per_s:
                raise ValueError(f"the speed {fast.m_per_s} appears twice")
        return points

    @model_validator(mode="after")
    def _above_the_ground(self) -> Self:
        if self.roughness_m >= min(self.hub_height_m, self.measured_height_m):
            raise ValueError("roughness_m must be less than hub_height_m and measured_height_m")
        return self


class SitedAssets(Assets):
    turbine: SitedTurbine = SitedTurbine()


def pv_output(w_per_m2: Floats, performance_ratio: float) -> Floats:
    """Return PV output per rated kW by equation 3.19, E = A × r × H × PR, rated at 1,000 W/m²."""
    return w_per_m2 / _RATED_W_PER_M2 * performance_ratio


def turbine_output(m_per_s: Floats, turbine: SitedTurbine) -> Floats:
    """Return output per rated kW, by the log profile (eq. 3.18) and the curve; 0 beyond it."""
    hub, mast = turbine.hub_height_m, turbine.measured_height_m
    at_hub = m_per_s * (math.log(hub / turbine.roughness_m) / math.log(mast / turbine.roughness_m))
    speeds, powers = np.array([(p.m_per_s, p.kw_per_kw) for p in turbine.power_curve]).T
    return np.interp(at_hub, speeds, powers, left=0, right=0)
