"""Compare variants of the terms, on files or on the readings in the books. Nothing is stored."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from settlement.model.base import ConfigError
from settlement.model.config import Community
from settlement.model.faults import CONFIG_FAULTS, first_fault
from settlement.model.inputs import Readings
from settlement.model.terms import MICROS
from streams.errors import InputError
from streams.inputs.config_file import Config, config_of, path_of, read_toml
from streams.inputs.delivery import open_delivery
from streams.inputs.generation_file import read_generation
from streams.inputs.hints import Hints
from streams.inputs.tables.sources import File
from streams.ledger.progress import OnProgress, no_progress
from streams.services.backends import backend_at
from streams.services.deliveries import DeliveryFiles
from streams.services.location import Location
from streams.studies.variant_study import (
    Values,
    VariantComparison,
    VariantOutcome,
    VariantStudy,
    standing_values,
)
from streams.studies.variants import Variant, VariantList

Variants = str | PathLike[str] | Sequence[Mapping[str, Any]]  # a file, or its `variants`
CURRENT = "current terms"


def compare_variants(
    config: Config,
    variants: Variants,
    files: DeliveryFiles,
    *,
    books: Location | None = None,
    generation: File | None = None,
    current_name: str = CURRENT,
    on_progress: OnProgress = no_progress,
) -> VariantComparison:
    """Settle the terms and each variant. If no readings are given, those of `books` are used."""
    notes: list[str] = []
    terms = config_of(config, notes)
    listed = [Variant(name=current_name), *_checked(variants, terms, current_name, notes)]
    made = read_generation(generation, terms.clock, Hints()) if generation else None
    on_progress("Reading", 0, 1)
    values: list[Values] = []
    if books and not files.readings:
        values = standing_values(backend_at(books).inputs(terms.id))
    with open_delivery(terms, *files, config_path=path_of(config)) as delivery:
        values += standing_values(delivery.events())
    if not any(isinstance(one, Readings) for one in values):
        raise InputError("there are no readings to compare on", field="readings")
    return VariantStudy(terms, values, made, on_progress).compare(listed, notes + delivery.notes)


def _checked(given: Variants, config: Community, taken: str, notes: list[str]) -> list[Variant]:
    if isinstance(given, str | PathLike):
        return read_toml(
            Path(given), VariantList, lambda found: found.checked(config, [taken]), notes=notes
        )
    try:
        return VariantList.model_validate({"variants": given}).checked(config, [taken])
    except CONFIG_FAULTS as error:
        fault = first_fault(error, VariantList)
        if len(fault.key) > 1 and isinstance(number := fault.key[1], int):
            name = given[number].get("name") if isinstance(given[number], Mapping) else None
            fault = ConfigError(fault.key, fault.cause + f" (in {name!r})" * bool(name))
        raise InputError(str(fault), code="bad_configuration") from None


def rows_of(comparison: VariantComparison) -> dict[str, list[dict[str, Any]]]:
    """Return the figures as the tables `variants`, `members` and `shares`."""
    outcomes = comparison.outcomes
    members = [
        {
            "variant": outcome.name,
            "member": member,
            "bill": own.amount_micros / MICROS,
            "change": comparison.change_micros(outcome, member) / MICROS,
            "saving": own.net_saving_micros / MICROS,
            "loses": own.net_saving_micros < 0,
        }
        for outcome in outcomes
        for member, own in outcome.settled.members.items()
    ]
    shares = [
        {"variant": outcome.name, "meter": meter, "share": share}
        for outcome in outcomes
        for meter, share in outcome.shares.items()
    ]
    return {"variants": list(map(_summary, outcomes)), "members": members, "shares": shares}


def _summary(outcome: VariantOutcome) -> dict[str, Any]:
    prices, payback, trial = outcome.prices, outcome.payback, outcome.trial
    return {
        "variant": outcome.name,
        "hours": outcome.settled.hours,
        "bills": outcome.total("amount_micros") / MICROS,
        "saving": outcome.total("net_saving_micros") / MICROS,
        "community": outcome.settled.community_micros / MICROS,
        "shared_kwh": outcome.total("shared_in_wh") / 1000,
        "losers": len(outcome.settled.losers),
        "lowest_price": prices and prices.low,
        "highest_price": prices and prices.high,
        "cost": payback and payback.cost,
        "yearly_gain": payback and payback.yearly_gain,
        "payback_years": payback and payback.years,
        "held_out_fitted_kwh": trial and trial.fitted_wh / 1000,
        "held_out_equal_kwh": trial and trial.equal_wh / 1000,
        "held_out_dynamic_kwh": trial and trial.dynamic_wh / 1000,
    }
