"""The sections of `community.toml` that steer the stages."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool

from settlement.model.base import (
    MAX_MEMBERS,
    Count,
    Fee,
    Model,
    Number,
    PerKwh,
    VatRate,
    added,
    composed,
)
from settlement.model.sections.schemes import Collects, Income, LegalKey, Levy, Round
from settlement.model.sections.tariff import AgreedPrice, Part

MAX_TREE_DEPTH = 10


class IntakeSettings(Model):
    grace_minutes: Count = Field(
        60, ge=0, le=60 * 24 * 62, description="How long an interval waits for a silent meter."
    )
    correction_months: Count = Field(
        13, ge=0, le=120, description="How many months back a reading may be corrected."
    )
    max_power_kw: Number = Field(
        1000.0, gt=0, le=1e6, description="A reading above this mean power is implausible."
    )
    max_ahead_days: Count = Field(
        92, ge=1, le=36_600, description="How far a reading may be ahead of all the others."
    )
    close_by_clock: StrictBool = Field(
        False, description="Close intervals by the wall clock when most meters are silent."
    )
    orders_only_on_control: StrictBool = added(
        False, description="Refuse flushes, restatements and invoice orders on `readings`."
    )


class SearchSettings(Model):
    """For the methods `ga`, `bpso`, `pbil`, `t-pbil`, `pbil-mw` and the hierarchical ones."""

    encoding: Literal["set-id", "connection"] = Field(
        "set-id", description="How a structure is written as bits."
    )
    population: Count = Field(200, ge=2, le=10_000, description="Structures in each iteration.")
    iterations: Count = Field(500, ge=1, le=10_000, description="The most iterations.")
    patience: Count = Field(
        100, ge=1, le=10_000, description="Stop once the best has stood for so many iterations."
    )
    initial_probability: Number | None = Field(
        None, gt=0, lt=1, description="Of a bit being 1 at first. The default suits the encoding."
    )
    top_k: Count = added(
        10,
        ge=1,
        le=10_000,
        description="The best samples, from which `t-pbil` and `pbil-mw` learn.",
    )
    learning_rate: Number | None = added(
        None, gt=0, le=0.9, description="Of the three kinds of PBIL. Each has a default."
    )
    mutation: Part | None = added(
        None, description="The chance of each bit, in `ga` and `pbil`. Each has a default."
    )
    crossover: Literal["uniform", "single-point", "segment"] = added(
        "uniform", description="Which bits the parents swap in `ga`."
    )
    inertia: Number = added(0.9, ge=0, le=2, description="Of a particle's velocity in `bpso`.")


class FormationSettings(Model):
    method: str = Field("exact", description="How coalitions are chosen.")
    max_size: Count | None = Field(
        None,
        ge=1,
        le=MAX_MEMBERS,
        description="The most members in a coalition; no cap by default.",
    )
    island: StrictBool = Field(False, description="A coalition must cover its own need.")
    transformer_loss: Number = Field(
        0.02,
        ge=0,
        le=0.25,
        description="The part lost at each of the two transformers between areas.",
    )
    search: SearchSettings = Field(SearchSettings(), description="For the stochastic searches.")


class DispatchSettings(Model):
    controller: str = Field("online-coalition", description="What decides the batteries' flows.")
    theta: Part = Field(
        1.0, description="Partners charge a battery up to this part of its capacity."
    )
    horizon_hours: Count = Field(24, ge=2, le=48, description="How far `lookahead` plans.")
    wear_price: Number = Field(
        0.0, ge=0, le=1e6, description="What `lookahead` counts for each kWh out of a battery."
    )
    pay_wear: StrictBool = added(
        False, description="Pay `wear_price` to an owner for what its battery gives beyond alone."
    )
    owner_reward: Part | None = added(
        None,
        description="Under a rule with a price: make good what control costs a real battery's "
        "owner, and pay it this part of what its battery gained.",
    )
    prices_known_at: Count = Field(
        14, ge=0, le=24, description="The hour from which `lookahead` knows tomorrow's series."
    )

    @property
    def hours_ahead(self) -> int:
        """After the one at hand."""
        return self.horizon_hours - 1 if self.controller == "lookahead" else 0


def _tree(tree: object, depth: int = 0) -> object:
    if isinstance(tree, list) and depth < MAX_TREE_DEPTH:
        return [
            composed(node) if isinstance(node, str) else _tree(node, depth + 1) for node in tree
        ]
    if depth or tree not in (None, "buildings", "k-means"):
        lists = f"lists of ids, at most {MAX_TREE_DEPTH} deep"
        raise ValueError(f'write "buildings", "k-means", or {lists}')
    return tree


class SharingSettings(Model):
    allocation: Literal["coalitions", "static", "dynamic", "redistributed", "operator"] = added(
        "coalitions", description="Who gets the energy: coalitions, a legal key, or the operator."
    )
    rule: str = Field("egalitarian", description="How a coalition's hourly cost is split.")
    guarantee: StrictBool = Field(
        True, description="Top up whoever would pay more in a month than alone."
    )
    stored_energy_price: PerKwh | None = Field(
        None,
        description="The value of a kWh in a battery. "
        "By default midway between the hour's mean import and export price.",
    )
    internal_price: AgreedPrice | None = Field(
        None,
        description="What receivers pay under the rule `price`, or a key's. "
        "By default midway between the interval's mean import and export price.",
    )
    producer_price: AgreedPrice | None = added(
        None, description="What suppliers get under the rule `price`. By default the same."
    )
    network_rebate: AgreedPrice = added(
        0.0, description="What the grid operator takes off its charge for each kWh received."
    )
    virtual: StrictBool = added(False, description="Nothing leaves the retail bill, as in Italy.")
    agreed_key: LegalKey = added(
        "dynamic", description="The key that the operator should follow, for `wattpool check`."
    )
    rounds: list[Round] = added([], max_length=10, description="Of a legal key; by default one.")
    incomes: list[Income] = added([], max_length=5, description="From outside, on shared energy.")
    tree: Annotated[Literal["buildings", "k-means"] | list[Any] | None, BeforeValidator(_tree)] = (
        Field(
            None,
            description="For `nested-shapley` and `owen`: nested lists of members' ids, or how to "
            "build them. By default by buildings if any member has one, and else by k-means.",
        )
    )
    samples: Count | None = Field(
        None, ge=16, le=100_000, description="The budget of a sampled rule; each has a default."
    )

    @property
    def by_meter(self) -> bool:
        """Energy is allotted to meters, and no coalitions are formed."""
        return self.allocation != "coalitions"

    @property
    def legal_key(self) -> str:
        return self.agreed_key if self.allocation == "operator" else self.allocation


class BillingSettings(Model):
    collects: Collects = added(
        "shared", description="What is due: shared energy and fees, or the retailer's bill too."
    )
    monthly_fee: Fee = Field(0.0, description="The community's fee per member and month.")
    vat_rate: Number = Field(0.0, ge=0, lt=1, description="Tax on each statement; 0.2 is 20 %.")
    sales_vat_rate: VatRate | None = added(
        None, description="On what a member sells. By default `vat_rate`."
    )
    fees_vat_rate: VatRate | None = added(
        None, description="On the community's fees. By default `vat_rate`."
    )
    yearly_fee: Fee = added(0.0, description="The community's fee per member and year.")
    meter_fee: Fee = added(0.0, description="The community's fee per meter and month.")
    levies: list[Levy] = added([], max_length=20, description="Further charges per kWh.")
    final_after_days: Count = Field(
        0, ge=0, le=27, description="How long a finished month's statements stay provisional."
    )
