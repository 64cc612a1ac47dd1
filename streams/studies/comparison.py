"""Settle one delivery under several sharing rules, in memory."""

from collections import Counter
from dataclasses import dataclass

from settlement.checks import checked_schedule
from settlement.intake.stage import load_context
from settlement.model.base import ConfigError
from settlement.model.config import Community
from settlement.model.inputs import Configure
from settlement.model.outputs import Rejected, Statements
from settlement.model.records import StatementRecord
from settlement.pipeline import memory_stores, process
from settlement.sharing.rules import PRICE
from streams.errors import InputError
from streams.inputs.delivery import Delivery
from streams.ledger.reports.totals import totals_by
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
    stores, rejected = memory_stores(), Counter[str]()
    latest: dict[tuple[str, str], StatementRecord] = {}
    for event in delivery.events():
        if isinstance(event, Configure):
            event.config = _under(event.config, rule)
        for output in process(event, stores):
            if isinstance(output, Statements):
                latest |= {(s.period, s.member): s for s in output.statements}
            elif isinstance(output, Rejected):
                rejected.update(record.code for record in output.rejections)
    context = load_context(stores["intake"])
    if context and context.progress.unpriced:
        cause = f"{context.progress.unpriced}; add it with the option `prices`"
        raise InputError(f"{delivery.config_path}: {cause}")
    if not latest:
        codes = ", ".join(rejected) or "none"
        raise InputError(
            f"{delivery.readings.sources[0]}: nothing could be billed; rejected: {codes}"
        )
    members = totals_by("member", latest.values()).items()
    bills = {member: total.energy_micros for member, total in members}
    alone = {member: total.alone_micros for member, total in members}
    return RuleResult(bills, alone, rejected, any(s.simulated for s in latest.values()))


def _under(config: Community, rule: str) -> Community:
    """Return the configuration under another rule, without the prices that it does not use."""
    unused = set() if rule == PRICE else {"producer_price"}
    unused |= {"internal_price"} if unused and config.sharing.by_meter else set()
    tables = without_keys(config.model_dump(), unused)
    for table in (tables, *tables["changes"]):
        table["sharing"]["rule"] = rule
    return Community.model_validate(tables)
