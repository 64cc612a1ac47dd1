"""The parts of a sharing scheme: rounds of a key, levies, and incomes from outside."""

from typing import Literal, Self

from pydantic import Field, model_validator

from settlement.model.base import MAX_METERS, Id, Model, PerKwh
from settlement.model.sections.tariff import AgreedPrice, Part

LegalKey = Literal["static", "dynamic", "redistributed"]
Collects = Literal["shared", "everything"]
ROUNDING_OF_PARTS = 1e-9


class Round(Model):
    """It shares its part of the export, and all that the round before has left."""

    key: LegalKey | None = Field(None, description="By default, the allocation's.")
    part: Part | None = Field(None, description="By default 1 in the first round, and else 0.")
    shares: dict[Id, Part] | None = Field(
        None, max_length=MAX_METERS, description="By meter. By default, the meters' own."
    )


class Levy(Model):
    """The community collects it, and passes it on."""

    name: Id = Field(description="As statements show it.")
    price: PerKwh = Field(description="Per kWh.")
    on: Literal["received", "grid", "import"] = Field(
        "received", description="Energy from the community, from the grid, or from both."
    )


class Parts(Model):
    producers: Part = Field(0.0, description="Goes to each by what its plants earned.")
    consumers: Part = Field(0.0, description="Goes to each by the kWh that it received.")

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if abs(self.producers + self.consumers - 1) > ROUNDING_OF_PARTS:
            raise ValueError("`producers` and `consumers` must add up to 1")
        return self


class Income(Model):
    """What the community is paid for each kWh that is shared."""

    name: Id = Field(description="By which a meter gives its own price.")
    price: AgreedPrice = Field(description="Per kWh that a meter supplies.")
    kept: Part = Field(0.0, description="The part that stays with the community.")
    parts: Parts | None = Field(None, description="How the rest is divided; by default, the rule.")
    excess_above: Part | None = Field(
        None,
        description="What is earned by sharing more than this part of the year's export goes to "
        "the consumers that are no business.",
    )

    @model_validator(mode="after")
    def _excess_needs_parts(self) -> Self:
        if self.excess_above is not None and self.parts is None:
            raise ValueError("`excess_above` needs `parts`")
        return self
