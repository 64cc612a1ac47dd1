"""Settle the same readings under variants of the terms, each by the ordinary stages."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from settlement.checks import checked_schedule
from settlement.intake.stage import load_context
from settlement.model.base import ConfigError
from settlement.model.blocks import Input
from settlement.model.config import Community
from settlement.model.currency import unit_micros
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.handoffs import METER_FLOWS, Closed
from settlement.model.inputs import (
    HAS_ENERGY,
    HAS_OUT,
    OUT,
    Configure,
    Flush,
    Forecasts,
    Prices,
    Readings,
    Withdrawal,
    meter_named,
)
from settlement.model.outputs import Bills, Rejected, Statements
from settlement.model.records import StatementRecord
from settlement.model.store import MemoryStore
from settlement.model.terms import terms_of
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.pipeline import memory_stores, process
from settlement.planning.static_shares import equal_shares, fitted_shares, shared_wh
from settlement.sharing.legal_keys import dynamic, static
from streams.errors import InputError
from streams.inputs.generation_file import Generation
from streams.ledger.progress import OnProgress
from streams.ledger.reports.account import accounts_of
from streams.ledger.reports.totals import Totals, totals_by
from streams.studies.history import intake_results
from streams.studies.variants import (
    NEW_BATTERY,
    NEW_SOLAR,
    NewSolar,
    Variant,
    at_price,
    completed,
    terms_under,
)

Values = Readings | Forecasts | Prices
YEAR_HOURS = 8760
_NEARLY_A_YEAR_HOURS = 360 * 24
_STEPS = 10_000  # of a price, in a unit of the currency
_PROBE_PRICE = 100
_MOST_TRIES = 4
_PARTS = 6  # of a variant's progress: about as many times it is settled
_KINDS = {"readings": Readings, "forecasts": Forecasts, "prices": Prices}


@dataclass(frozen=True)
class SettledTerms:
    members: dict[str, Totals]
    community_micros: int  # what stays with the community
    hours: int
    months: list[str]
    rejected: Counter[str]

    @classmethod
    def of(cls, events: Iterable[Input], stores: Mapping[str, MemoryStore]) -> Self:
        """Take events through the stages, and add up each month's latest statements."""
        rejected, hours = Counter[str](), set[int]()
        latest: dict[tuple[str, str], StatementRecord] = {}
        for event in events:
            for output in process(event, stores):
                if isinstance(output, Statements):
                    latest |= {(s.period, s.member): s for s in output.statements}
                elif isinstance(output, Bills):
                    hours.update(np.unique(output.start_s).tolist())
                elif isinstance(output, Rejected):
                    rejected.update(record.code for record in output.rejections)
        kept = sum(account.result_micros for account in accounts_of(latest.values()))
        members, months = totals_by("member", latest.values()), sorted({m for m, _ in latest})
        return cls(members, kept, len(hours), months, rejected)

    @property
    def losers(self) -> list[str]:
        return [member for member, own in self.members.items() if own.net_saving_micros < 0]

    @property
    def cost_micros(self) -> int:
        """What the members pay before VAT, less what their community keeps."""
        paid = sum(own.amount_micros - own.vat_micros for own in self.members.values())
        return paid - self.community_micros


@dataclass(frozen=True)
class PriceRange:
    """The agreed prices at which nobody loses. An end that no member sets is infinite."""

    low: float
    high: float


@dataclass(frozen=True)
class Payback:
    cost: float
    yearly_gain: float  # after the running costs

    @property
    def years(self) -> float:
        return self.cost / self.yearly_gain if self.yearly_gain > 0 else math.inf


@dataclass(frozen=True)
class HeldOutTrial:
    """The energy shared in the later months, with shares that come from the earlier ones."""

    fitted_on: list[str]
    judged_on: list[str]
    equal_wh: float
    fitted_wh: float
    dynamic_wh: float  # no key shares more


@dataclass(frozen=True)
class VariantOutcome:
    name: str
    config: Community
    settled: SettledTerms
    prices: PriceRange | None
    price_refusal: str  # why no range can be worked out
    payback: Payback | None
    shares: dict[str, float]  # by meter, if they were worked out
    trial: HeldOutTrial | None
    is_fitted: bool

    def total(self, figure: str) -> int:
        return sum(getattr(own, figure) for own in self.settled.members.values())


@dataclass(frozen=True)
class VariantComparison:
    outcomes: list[VariantOutcome]  # the first has the terms as they are
    notes: list[str]

    @property
    def current(self) -> VariantOutcome:
        return self.outcomes[0]

    @property
    def is_short(self) -> bool:
        return self.current.settled.hours < _NEARLY_A_YEAR_HOURS

    @property
    def simulated(self) -> bool:
        return any(outcome.total("simulated") for outcome in self.outcomes)

    def change_micros(self, outcome: VariantOutcome, member: str) -> int:
        """Return how much more a member pays than under the terms as they are."""
        before = self.current.settled.members.get(member, Totals())
        return outcome.settled.members[member].amount_micros - before.amount_micros


def standing_values(inputs: Iterable[Input]) -> list[Values]:
    """Pick the readings, forecasts and prices from a log, less those that were taken back."""
    values: list[Values] = []
    waiting = defaultdict[str, list[Input]](list)
    for event in inputs:
        waiting[event.delivery].append(event)
        if event.delivery and not isinstance(event, Flush):
            continue
        ready = waiting.pop(event.delivery)
        for withdrawal in (one for one in ready if isinstance(one, Withdrawal)):
            values = [_less(one, withdrawal) for one in values]
        values += [one for one in ready if isinstance(one, Values)]
    return [one for one in values if len(one.start_s)]


def _less(values: Values, withdrawal: Withdrawal) -> Values:
    if not isinstance(values, _KINDS[withdrawal.kind]):
        return values
    if isinstance(values, Prices):
        names, number = [values.series], np.zeros_like(values.start_s)
    else:
        names, number = list(map(meter_named, values.meters)), values.meter
    stays = np.ones(len(number), np.bool_)
    for name, start_s, end_s in withdrawal.spans:
        if len(within := np.flatnonzero((start_s <= values.start_s) & (values.start_s < end_s))):
            stays[within] &= ~np.equal(names, name)[number[within]]
    if not isinstance(values, Prices):
        return values.take(stays)
    stays |= values.source != withdrawal.file  # another file's price may reach past the span
    return values.model_copy(
        update={name: getattr(values, name)[stays] for name in ("start_s", "end_s", "price")}
    )


@dataclass
class VariantStudy:
    config: Community
    values: list[Values]
    generation: Generation | None
    on_progress: OnProgress
    _settled: dict[tuple[str, str], SettledTerms] = field(default_factory=dict)
    _done: int = 0
    _total: int = 0

    def compare(self, variants: Sequence[Variant], notes: list[str]) -> VariantComparison:
        for variant in variants:  # so that a fault stops the work early
            self._solar_readings(variant.solar)
        outcomes, self._total = [], _PARTS * len(variants)
        for number, variant in enumerate(variants):
            self._done = _PARTS * number
            outcomes.append(self._outcome(variant))
        rejected = Counter[str]()
        for outcome in outcomes:
            rejected |= outcome.settled.rejected
        more = [f"{count:,} rejected as {code}" for code, count in rejected.items()]
        return VariantComparison(outcomes, notes + more)

    def _outcome(self, variant: Variant) -> VariantOutcome:
        shares, trial = self._shares(variant)
        config, solar = terms_under(variant, self.config, shares), variant.solar
        settled, prices, payback = self._settle(config, solar), None, None
        if not (refusal := _price_refusal(config)):
            prices = _price_range(lambda p: self._settle(at_price(config, p), solar), config)
        if bought := variant.purchases:
            nothing = {"solar": None, "battery": None}
            bare = completed(variant, self.config).model_copy(update=nothing)
            without = self._settle(terms_under(bare, self.config, self._shares(bare)[0]), None)
            gain = (without.cost_micros - settled.cost_micros) / 1e6 * YEAR_HOURS / settled.hours
            running = sum(purchase.yearly_cost for purchase in bought)
            payback = Payback(sum(purchase.cost for purchase in bought), gain - running)
        is_fitted = variant.shares == "fitted"
        return VariantOutcome(
            variant.name, config, settled, prices, refusal, payback, shares, trial, is_fitted
        )

    def _events(self, config: Community, solar: NewSolar | None) -> Iterator[Input]:
        own = {"delivery": "files", "version": CURRENT_FORMAT, "order_on_readings": False}
        yield Configure(community=config.id, config=config, source="terms", delivery="files")
        added = self._solar_readings(solar)
        if NEW_BATTERY in config.meter_ids() - self.config.meter_ids():
            added.append(self._exporting(NEW_BATTERY, self._starts_s, 0 * self._starts_s))
        for values in (*self.values, *added):
            more = {"more": True, "separate": False} if isinstance(values, Readings) else {}
            yield values.model_copy(update=own | more)
        yield Flush(community=config.id, source="terms", delivery="files")

    def _settle(self, config: Community, solar: NewSolar | None) -> SettledTerms:
        key = config.model_dump_json(), repr(solar)
        if key in self._settled:
            return self._settled[key]
        self.on_progress("Settling", min(self._done, self._total - 1), self._total)
        self._done += self._done % _PARTS < _PARTS - 1
        stores = memory_stores()
        settled = SettledTerms.of(self._events(config, solar), stores)
        require_bills(bool(settled.members), stores["intake"], settled.rejected)
        self._settled[key] = settled
        return settled

    def _solar_readings(self, solar: NewSolar | None) -> list[Readings]:
        if solar is None:
            return []
        blocks = [values for values in self.values if isinstance(values, Readings)]
        if solar.like and solar.like_kw:
            own = [
                block.take((block.meter == block.meters.index(solar.like)) & has_out)
                for block in blocks
                if solar.like in block.meters and (has_out := block.flags & HAS_OUT > 0).any()
            ]
            if not any(block.values[:, OUT].any() for block in own):
                raise InputError(f"solar.like: the meter {solar.like!r} generates nothing")
            rows = Readings.joined(own)
            made_wh = nearest(rows.values[:, OUT].astype(np.float64) * (solar.kw / solar.like_kw))
            return [self._exporting(NEW_SOLAR, rows.start_s, made_wh, rows.updated_s)]
        if self.generation is None:
            cause = "new solar needs a meter that it is `like`, or a file of its output"
            raise InputError(cause, field="generation")
        clock = self.config.clock
        per_kw = self.generation.during(clock.interval_at(self._starts_s))
        return [self._exporting(NEW_SOLAR, self._starts_s, nearest(per_kw * solar.kw * 1000))]

    @cached_property
    def _starts_s(self) -> Ints:
        starts_s = [values.start_s for values in self.values if isinstance(values, Readings)]
        return np.unique(np.concatenate(starts_s))

    def _exporting(
        self, meter: str, start_s: Ints, export_wh: Ints, updated_s: Ints | None = None
    ) -> Readings:
        zeros = np.zeros_like(start_s)
        return Readings(
            community=self.config.id,
            meters=[meter],
            sources=[meter],
            start_s=start_s,
            updated_s=updated_s,
            values=np.column_stack([zeros, export_wh, zeros]),
            flags=zeros + HAS_ENERGY,
            line=np.arange(len(start_s)),
            meter=zeros,
            source=zeros,
        )

    def _shares(self, variant: Variant) -> tuple[dict[str, float], HeldOutTrial | None]:
        if not variant.shares:
            return {}, None
        meters, months = self._flows(variant)
        need, offer = np.concatenate(list(months.values()), axis=1)
        is_equal = variant.shares == "equal"
        shares = equal_shares(need) if is_equal else fitted_shares(need, offer)
        by_meter = dict(zip(meters, shares.tolist(), strict=True))
        trial = None if is_equal or len(months) < 2 else held_out_trial(months)
        return {meter: share for meter, share in by_meter.items() if share}, trial

    def _flows(self, variant: Variant) -> tuple[list[str], dict[str, Floats]]:
        """Return the meters, and by month their Wh as [need | offer, interval, meter]."""
        bare, store = variant.model_copy(update={"battery": None}), MemoryStore()
        config = terms_under(bare, self.config, {})
        meters, months = sorted(config.meter_ids()), defaultdict[str, list[Floats]](list)
        column = {meter: number for number, meter in enumerate(meters)}
        sides = [METER_FLOWS.index(name) for name in ("import_wh", "export_wh")]
        results = intake_results(self._events(config, variant.solar), store)
        for block in (result for result in results if isinstance(result, Closed)):
            own = [meter for meter, _ in terms_of(block.terms, store).meters]
            flows = np.zeros((2, int(block.closing.sum()), len(meters)))
            if own:
                metered = block.meter_flows[block.closing][:, sides].swapaxes(0, 1)
                flows[..., [column[m.id] for m in own]] = metered * [m.participation for m in own]
                months[config.clock.month_of(int(block.hours[0]))].append(flows)
        require_bills(bool(months), store, Counter())
        return meters, {month: np.concatenate(own, axis=1) for month, own in sorted(months.items())}


def held_out_trial(months: dict[str, Floats]) -> HeldOutTrial:
    """Fit shares to the earlier half of the months, and apply them to the rest."""
    names = list(months)
    halves = names[: len(names) // 2], names[len(names) // 2 :]
    known, later = (np.concatenate([months[name] for name in half], axis=1) for half in halves)
    equal, fitted = equal_shares(known[0]), fitted_shares(known[0], known[1])
    keys = (static, equal), (static, fitted), (dynamic, equal)
    return HeldOutTrial(*halves, *(shared_wh(key, shares, *later) for key, shares in keys))


def require_bills(has_any: bool, store: MemoryStore, rejected: Counter[str]) -> None:
    if (context := load_context(store)) and context.progress.unpriced:
        raise InputError(f"{context.progress.unpriced}; add it with the option `prices`")
    if not has_any:
        cause = f"nothing could be billed; rejected: {', '.join(rejected) or 'none'}"
        raise InputError(cause, field="readings")


def _price_refusal(config: Community) -> str:
    try:
        checked_schedule(at_price(config, 0.0))
    except ConfigError as error:
        return str(error)
    methods = [config.formation.method, *(c.formation.get("method") for c in config.changes)]
    is_steered = "stable" in methods and not config.sharing.by_meter
    return "under `stable`, the price also decides who shares with whom" * is_steered


def _price_range(settle: Callable[[float], SettledTerms], config: Community) -> PriceRange | None:
    """Find the ends from two runs, since a saving is linear in the price; then try each end."""
    free, dear = settle(0.0).members, settle(float(_PROBE_PRICE)).members
    slopes = {  # in micros for each step of the price
        member: (dear[member].net_saving_micros - own.net_saving_micros) / (_PROBE_PRICE * _STEPS)
        for member, own in free.items()
    }
    if any(not slopes[member] and own.net_saving_micros < 0 for member, own in free.items()):
        return None
    ends = []
    for inward in (1, -1):
        # In steps towards the inside of the range, which is upward from its low end.
        bound = {m: slope * inward for m, slope in slopes.items() if slope * inward > 0}
        if not bound:
            ends.append(-inward * math.inf)
            continue
        step = max(math.ceil(-free[m].net_saving_micros / slope) for m, slope in bound.items())
        step = max(step, -_PROBE_PRICE * _STEPS * 100)
        for _ in range(_MOST_TRIES):
            tried = settle(inward * step / _STEPS)
            if not tried.losers:
                break
            if not bound.keys() >= set(tried.losers):
                return None  # somebody loses already whom a move inward does not help
            # Statements are rounded, so the line can be out by a cent a month.
            short = {m: -tried.members[m].net_saving_micros for m in tried.losers}
            cent = unit_micros(config.currency)
            step += max(math.ceil((micros + cent / 2) / bound[m]) for m, micros in short.items())
        else:
            return None
        ends.append(inward * step / _STEPS)
    return PriceRange(*ends) if ends[0] <= ends[1] else None
