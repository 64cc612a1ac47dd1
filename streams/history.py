"""A delivery as whole series, for planning: what intake alone makes of it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from settlement.arrays import Floats, Ints
from settlement.intake.stage import context_in, intake
from settlement.model.clock import Clock, utc_text
from settlement.model.handoffs import Closed, Corrected
from settlement.model.outputs import Rejected
from settlement.model.records import RejectedRecord
from settlement.model.terms import MICROS, Terms, terms_of
from settlement.store import MemoryStore, Store
from streams.delivery import Delivery
from streams.embedded import describe
from streams.errors import InputError


@dataclass(frozen=True)
class History:
    clock: Clock
    members: list[str]
    slots: Ints
    load_wh: Floats  # [member, interval], less the member's own generation; gaps are estimated
    import_price: Floats  # [interval], per kWh
    export_price: Floats
    warnings: list[str]


def read_history(delivery: Delivery) -> History:
    store = MemoryStore()
    blocks, warnings = _take_in(delivery, store)
    clock, closed = delivery.config.clock, [b for b in blocks if isinstance(b, Closed)]
    slots = np.concatenate([np.arange(block.first_slot, block.end_slot) for block in closed])
    terms = {block.terms: terms_of(block.terms, store) for block in blocks}
    members = sorted({m.id for one in terms.values() for m in one.members if not m.owners})
    rows = {member: row for row, member in enumerate(members)}
    load_wh, prices = np.zeros((len(members), len(slots))), np.zeros((2, len(slots)))
    estimated, absent = np.zeros((2, len(slots)), np.int64)
    for block in blocks:
        slot = block.windows[:, None] * clock.slots_per_window + np.arange(clock.slots_per_window)
        told = np.isin(slot, slots)
        if isinstance(block, Closed):
            told = (block.first_slot <= slot) & (slot < block.end_slot)
            prices[:, np.searchsorted(slots, slot[told])] = _prices(block, delivery)[:, told]
        at, then = np.searchsorted(slots, slot[told]), terms[block.terms]
        load_wh[:, at] = _by_member(block.net_wh[told], then, rows)
        estimated[at] = block.estimated[told].sum(axis=1)
        absent[at] = len(members) - (~then.is_asset).sum()
    if estimated.any():
        warnings.append(f"missing readings that were estimated: {estimated.sum():,}")
    if absent.any():
        warnings.append("some members joined or left; outside their membership they have no load")
    return History(clock, members, slots, load_wh, prices[0], prices[1], warnings)


def _take_in(delivery: Delivery, store: Store) -> tuple[list[Closed | Corrected], list[str]]:
    blocks: list[Closed | Corrected] = []
    counts: Counter[str] = Counter()
    examples: dict[str, RejectedRecord] = {}
    for event in delivery.events():
        for result in intake(event, store):
            if isinstance(result, Closed | Corrected):
                blocks.append(result)
            for record in result.rejections if isinstance(result, Rejected) else []:
                counts[record.code] += 1
                examples.setdefault(record.code, record)
    context = context_in(store)
    if context and context.progress.unpriced:
        raise InputError(f"{context.progress.unpriced}; give the prices with --prices")
    if not context or not blocks:
        causes = (describe(examples[code]) for code, _ in counts.most_common(1))
        raise InputError(" ".join(["no reading could be used.", *causes]))
    warnings = [f"{n:,} rejected, such as {describe(examples[c])}" for c, n in counts.items()]
    if len(context.progress.open_slots):
        end = utc_text(context.clock.slot_start(context.frontier))
        warnings.append(f"readings from {end} on are left out: most meters have none")
    return blocks, warnings


def _prices(block: Closed, delivery: Delivery) -> Floats:
    """[import or export, window, slot]"""
    prices = np.stack([block.import_price, block.export_price])
    if (prices != prices[..., :1]).any():
        raise InputError(
            f"{delivery.config_path}: members.tariff: the plan has one connection to the grid, "
            "so all members need the same prices"
        )
    return prices[..., 0] / MICROS


def _by_member(net_wh: Ints, terms: Terms, rows: dict[str, int]) -> Floats:
    """What a jointly owned asset uses or makes counts for its owners, by their weights."""
    load_wh = np.zeros((len(rows), len(net_wh)))
    for member, series in zip(terms.members, net_wh.T, strict=True):
        weights = member.owners or {member.id: 1.0}
        present = {name: weight for name, weight in weights.items() if name in rows}
        whole = sum(present.values()) or 1.0
        for name, weight in present.items():
            load_wh[rows[name]] += series * (weight / whole)
    return load_wh
