"""Settle one delivery under several sharing rules, in memory."""

from collections import Counter
from dataclasses import dataclass, replace

from settlement.checks import checked_schedule
from settlement.model.base import ConfigError
from settlement.model.config import Community
from settlement.pipeline import memory_stores
from settlement.sharing.rules import PRICE
from streams.errors import InputError
from streams.inputs.delivery import Delivery
from streams.studies.variant_study import SettledTerms, require_bills
from streams.studies.variants import without_keys

REFERENCE_RULE = "shapley"


@dataclass(frozen=True)
class RuleResult:
    """Each member's energy bill under one rule, in micros and before the guarantee."""

    bills: dict[str, int]
    alone: dict[str, int]
    rejected: Counter[str]
    simulated: bool

    @property
    def worse_off(self) -> list[str]:
        return [member for member, bill in self.bills.items() if bill > self.alone[member]]


@dataclass(frozen=True)
class RuleComparison:
    config: Community
    trials: dict[str, RuleResult]
    left_out: dict[str, str]  # why, by rule

    @property
    def alone(self) -> dict[str, int]:
        return next(iter(self.trials.values())).alone

    @property
    def simulated(self) -> bool:
        return any(trial.simulated for trial in self.trials.values())

    def distance(self, rule: str) -> float | None:
        """Return the bills' absolute differences as a fraction of Shapley's absolute bills."""
        if REFERENCE_RULE not in self.trials:
            return None
        bills, reference = self.trials[rule].bills, self.trials[REFERENCE_RULE].bills
        apart = sum(abs(bill - reference[member]) for member, bill in bills.items())
        size = sum(map(abs, reference.values()))
        return apart / size if size else None


def refusal(config: Community, rule: str) -> str | None:
    try:
        checked_schedule(_under(config, rule))
    except ConfigError as error:
        return error.cause
    return None


def trial(delivery: Delivery, rule: str) -> RuleResult:
    changed, stores = replace(delivery, config=_under(delivery.config, rule)), memory_stores()
    settled = SettledTerms.of(changed.events(), stores)
    try:
        require_bills(bool(settled.members), stores["intake"], settled.rejected)
    except InputError as error:
        file = delivery.readings.sources[0] if error.field == "readings" else delivery.config_path
        raise InputError(f"{file}: {error.cause}") from None
    members = settled.members.items()
    bills = {member: total.energy_micros for member, total in members}
    alone = {member: total.alone_micros for member, total in members}
    return RuleResult(bills, alone, settled.rejected, any(total.simulated for _, total in members))


def _under(config: Community, rule: str) -> Community:
    """Return the configuration under another rule, without the prices that it does not use."""
    unused = set() if rule == PRICE else {"producer_price"}
    unused |= {"internal_price"} if unused and config.sharing.by_meter else set()
    tables = without_keys(config.model_dump(), unused)
    for table in (tables, *tables["changes"]):
        table["sharing"]["rule"] = rule
    return Community.model_validate(tables)
