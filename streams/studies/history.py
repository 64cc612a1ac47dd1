"""Whole series for planning: load and price, by way of intake alone, and a new plant's output."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from settlement.intake.stage import intake, is_busy, load_context
from settlement.model.blocks import Event, Handoff, Input
from settlement.model.clock import Clock, utc_text
from settlement.model.handoffs import Closed, Corrected
from settlement.model.inputs import Continue
from settlement.model.outputs import Rejected, Unbilled
from settlement.model.records import RejectedRecord, UnbilledSpan
from settlement.model.store import MemoryStore, Store
from settlement.model.terms import MICROS, Terms, terms_of
from settlement.numerics.arrays import Bools, Floats, Ints
from streams.errors import InputError, describe
from streams.inputs.delivery import Delivery, open_delivery
from streams.inputs.generation_file import Quantity, read_generation, read_weather
from streams.inputs.hints import FileHints

_MOST_SPANS = 5


@dataclass(frozen=True)
class MeteredHistory:
    clock: Clock
    members: list[str]
    intervals: Ints
    load_wh: Floats  # [member, interval], less the member's own generation; gaps are estimated
    import_price: Floats  # [interval], per kWh
    export_price: Floats
    warnings: list[str]


@dataclass(frozen=True)
class IntakeBlocks:
    """The blocks that intake closed or corrected, and where each lies among all intervals."""

    blocks: list[Closed | Corrected]
    intervals: Ints
    terms: dict[str, Terms]
    warnings: list[str]

    @classmethod
    def of(cls, delivery: Delivery, note: Callable[[Handoff], None] = lambda _: None) -> Self:
        """Run a delivery through intake, and collect its blocks. `note` gets every handoff."""
        store = MemoryStore()
        blocks, warnings = _run_intake(delivery, store, note)
        spans = [
            np.arange(b.first_interval, b.end_interval) for b in blocks if isinstance(b, Closed)
        ]
        terms = {block.terms: terms_of(block.terms, store) for block in blocks}
        taken = cls(blocks, np.concatenate(spans), terms, warnings)
        estimated = np.zeros_like(taken.intervals)
        for block, closed, at, _ in taken:
            estimated[at] = block.estimated[closed].sum(axis=1)
        if estimated.any():
            warnings.append(f"missing readings that were estimated: {estimated.sum():,}")
        return taken

    def __iter__(self) -> Iterator[tuple[Closed | Corrected, Bools, Ints, Terms]]:
        """Yield each block, a mask of its closed [hour, interval], their indices, and its terms."""
        for block in self.blocks:
            per_hour = block.estimated.shape[1]
            interval = block.hours[:, None] * per_hour + np.arange(per_hour)
            closed = (
                block.closing if isinstance(block, Closed) else np.isin(interval, self.intervals)
            )
            places = np.searchsorted(self.intervals, interval[closed])
            yield block, closed, places, self.terms[block.terms]


def read_history(delivery: Delivery) -> MeteredHistory:
    taken = IntakeBlocks.of(delivery)
    present = [{m.id for m in terms.members if not m.owners} for terms in taken.terms.values()]
    members, intervals, warnings = sorted(set().union(*present)), taken.intervals, taken.warnings
    rows = {member: row for row, member in enumerate(members)}
    load_wh, prices = np.zeros((len(members), len(intervals))), np.zeros((2, len(intervals)))
    for block, closed, at, terms in taken:
        if isinstance(block, Closed):
            prices[:, at] = _prices(block, delivery)[:, closed]
        load_wh[:, at] = _by_member(block.net_wh[closed], terms, rows)
    if any(len(then) < len(members) for then in present):
        warnings.append("some members joined or left; outside their membership they have no load")
    return MeteredHistory(
        delivery.config.clock, members, intervals, load_wh, prices[0], prices[1], warnings
    )


def _run_intake(
    delivery: Delivery, store: Store, note: Callable[[Handoff], None]
) -> tuple[list[Closed | Corrected], list[str]]:
    blocks: list[Closed | Corrected] = []
    counts: Counter[str] = Counter()
    examples: dict[str, RejectedRecord] = {}
    left_out: list[str] = []
    for result in intake_results(delivery.events(), store):
        if isinstance(result, Handoff):
            note(result)
        if isinstance(result, Closed | Corrected):
            blocks.append(result)
        elif isinstance(result, Unbilled):
            left_out = [_left_out(span) for span in result.record.spans]
        for record in result.rejections if isinstance(result, Rejected) else []:
            counts[record.code] += 1
            examples.setdefault(record.code, record)
    context = load_context(store)
    if context and context.progress.unpriced:
        raise InputError(f"{context.progress.unpriced}; give the prices with the option `prices`")
    if not context or not blocks:
        causes = (describe(examples[code]) for code, _ in counts.most_common(1))
        raise InputError(" ".join(["no reading could be used.", *causes]))
    warnings = [f"{n:,} rejected, such as {describe(examples[c])}" for c, n in counts.items()]
    if len(left_out) > _MOST_SPANS:
        left_out[_MOST_SPANS:] = [f"{len(left_out) - _MOST_SPANS:,} more spans are left out"]
    return blocks, warnings + left_out


def intake_results(events: Iterable[Input], store: Store) -> Iterator[Event]:
    """Yield intake's results as `run` gets them, so that a study uses the billed intervals."""
    for event in events:
        yield from intake(event, store)
        while is_busy(store):
            yield from intake(Continue(community=event.community), store)


def _left_out(span: UnbilledSpan) -> str:
    start, end = (utc_text(int(at.timestamp())) for at in (span.start, span.end))
    if span.meter:
        return f"meter {span.meter!r} has no load from {start} to {end}: its readings begin later"
    return f"the hours from {start} to {end} are left out: most meters have no readings"


def _prices(block: Closed, delivery: Delivery) -> Floats:
    """Return a block's prices per kWh as [import or export, hour, interval], alike for all."""
    prices = np.stack([block.import_price, block.export_price])
    if (prices != prices[..., :1]).any():
        raise InputError(
            f"{delivery.config_path}: members.tariff: the plan has one connection to the grid, "
            "so all members need the same prices"
        )
    return prices[..., 0] / MICROS


def _by_member(net_wh: Ints, terms: Terms, rows: dict[str, int]) -> Floats:
    """Return net Wh as [member, interval]. A joint asset counts for its owners, by weight."""
    load_wh = np.zeros((len(rows), len(net_wh)))
    for member, series in zip(terms.members, net_wh.T, strict=True):
        weights = member.owners or {member.id: 1.0}
        present = {name: weight for name, weight in weights.items() if name in rows}
        whole = sum(present.values()) or 1.0
        for name, weight in present.items():
            load_wh[rows[name]] += series * (weight / whole)
    return load_wh


@dataclass(frozen=True)
class GenerationSource:
    """Where a new plant's output comes from: a generation file, or a model on a weather file."""

    generation: Path | None
    weather: Path | None
    quantity: Quantity
    output: Callable[[Floats], Floats]
    is_needed: bool = True  # a plant of no size needs neither file


def read_inputs(
    config: Path,
    clock: Clock,
    files: Sequence[Path],
    prices: Sequence[Path],
    plant: GenerationSource,
    hints: FileHints,
) -> tuple[MeteredHistory, Floats, list[str]]:
    """Return the metered history, the plant's kWh per kW by interval, and the readers' notes."""
    path = plant.generation or plant.weather
    if (not path and plant.is_needed) or (plant.generation and plant.weather):
        cause = "give either the option `generation` or the option `weather`"
        raise InputError(cause + ", not both" * bool(path))
    made = None
    if plant.weather:
        made = read_weather(plant.weather, clock, hints.of(path), plant.quantity, plant.output)
    elif plant.generation:
        made = read_generation(plant.generation, clock, hints.of(path))
    rest = hints_without(hints, [path], [*files, *prices]) if path else hints
    with open_delivery(config, files, [], prices, rest) as given:
        history = read_history(given)
    kwh_per_kw = made.during(history.intervals) if made else np.zeros(len(history.intervals))
    return history, kwh_per_kw, given.notes


def hints_without(hints: FileHints, paths: Sequence[Path], others: Sequence[Path]) -> FileHints:
    """Drop the hints that apply only to `paths`, which a delivery of `others` would refuse."""
    dropped = hints.only_for(paths, others)
    return FileHints(tuple(hint for hint in hints.given if hint[:2] not in dropped))
