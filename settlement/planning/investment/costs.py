"""What panels and batteries cost, and how many fit. The defaults are the paper's (table 6)."""

from typing import Annotated

from pydantic import BeforeValidator, Field, StrictBool

from settlement.model.base import MAX_MEMBERS, Count, Id, Model, Number, false_is_none
from settlement.planning.assets import Cost, Efficiency, Years
from settlement.planning.weather import PERFORMANCE_RATIO

_Size = Annotated[Number, Field(ge=0, le=1e6)]
_Limit = Annotated[_Size | None, BeforeValidator(false_is_none)]


class Pv(Model):
    cost_per_kw: Cost = 1141.0  # 1,038 for the panels and 103 to install them
    lifetime_years: Years = 25.0
    roof_kw_per_dwelling: _Limit = 2.668  # 667 kW over 250 dwellings
    roof_kw: dict[Id, _Limit] = Field({}, max_length=MAX_MEMBERS)  # by building
    whole_roof: StrictBool = False  # equation 11, in place of an equal part for each dwelling
    performance_ratio: Efficiency = PERFORMANCE_RATIO


class StorageCosts(Model):
    cost_per_kwh: Cost = 1200.0
    cost_per_kw: Cost = 10.0
    upkeep_per_kwh: Cost = 0.5
    upkeep_per_kw: Cost = 0.5
    lifetime_years: Years = 15.0
    kwh_per_dwelling: _Size = 4.0
    # The paper gives no value for the rest.
    kw_per_kwh: Number = Field(0.5, ge=0.05, le=10)
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95


class Costs(Model):
    interest_rate: Number = Field(0.06, ge=0, lt=1)
    connection_kw: _Limit = None  # of each dwelling
    days_per_month: Count = Field(7, ge=1, le=31)
    pv: Pv = Pv()
    storage: StorageCosts = StorageCosts()

    @property
    def pv_annuity(self) -> float:
        """Return the annualised cost of 1 kW of PV."""
        return self.pv.cost_per_kw * annuity(self.interest_rate, self.pv.lifetime_years)

    @property
    def storage_annuity(self) -> float:
        """Return the annualised cost of 1 kWh of storage, with its power (equation 13)."""
        storage = self.storage
        price = storage.cost_per_kwh + storage.cost_per_kw * storage.kw_per_kwh
        return price * annuity(self.interest_rate, storage.lifetime_years)

    @property
    def storage_upkeep(self) -> float:
        return self.storage.upkeep_per_kwh + self.storage.upkeep_per_kw * self.storage.kw_per_kwh


def annuity(rate: float, years: float) -> float:
    """Return the yearly payment that repays a loan of 1."""
    return rate / (1 - (1 + rate) ** -years) if rate > 1e-9 else 1 / years
