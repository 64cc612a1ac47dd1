"""Allocate shared energy to meters, by a legal key or by the grid operator's figures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from settlement.billing.hours.billable import BillableHours
from settlement.model.handoffs import METER_FLOWS
from settlement.model.sections.schemes import Round
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.sharing.legal_keys import KEYS, KeyRound, allocate_by_key, allocate_exactly


class Allocation(NamedTuple):
    """Each meter's flows and allocated energy, in Wh as [hour, interval, meter]."""

    imported: Ints
    exported: Ints
    need: Floats  # the part of its import that takes part in sharing
    offer: Floats
    received: Ints
    supplied: Ints


def flow(billable: BillableHours, name: str) -> Ints:
    values: Ints = billable.rows["meter_flows"][:, :, METER_FLOWS.index(name)].copy()
    return values


def gross_flows(billable: BillableHours) -> tuple[Ints, Ints]:
    """Return each meter's import and export, as they would be with the simulated batteries."""
    imported, exported = flow(billable, "import_wh"), flow(billable, "export_wh")
    if billable.rows["battery_wh"].any():
        moved = shifted(imported, exported, billable["battery_wh"], billable.terms)
        imported, exported = map(nearest, moved)
    return imported, exported


def allocation_of(billable: BillableHours) -> Allocation:
    if billable.terms.config.sharing.allocation != "operator":
        return key_allocation(billable)
    imported, exported = flow(billable, "import_wh"), flow(billable, "export_wh")
    received = np.minimum(flow(billable, "shared_in_wh"), imported)
    supplied = np.minimum(flow(billable, "shared_out_wh"), exported)
    factor = _participation(billable.terms)
    return Allocation(imported, exported, imported * factor, exported * factor, received, supplied)


def key_allocation(billable: BillableHours, more_wh: Ints | None = None) -> Allocation:
    """Allocate by the legal key. Under `operator`, that is the key the operator should follow.

    `more_wh` is by member: what each would have drawn beyond its readings.
    """
    imported, exported = gross_flows(billable)
    if more_wh is not None:
        imported, exported = map(nearest, shifted(imported, exported, more_wh, billable.terms))
    shape, factor = imported.shape, _participation(billable.terms)
    turn = (billable["hours"][:, None] * shape[1] + np.arange(shape[1])).ravel()
    need, offer = (wh.reshape(len(turn), shape[2]) * factor for wh in (imported, exported))
    rounds = list(_rounds(billable, need))
    may_receive = np.zeros(need.shape, np.bool_)
    for one in rounds:
        may_receive |= (one.shares > 0) | (one.key is KEYS["dynamic"])
    received, supplied = (wh.reshape(shape) for wh in allocate_by_key(need, offer, rounds, turn))
    need, offer = (need * may_receive).reshape(shape), offer.reshape(shape)
    return Allocation(imported, exported, need, offer, received, supplied)


def exact_key_flows(billable: BillableHours, more_wh: Ints) -> list[Floats]:
    """Return members' import, export, and energy received and supplied, had they drawn more."""
    terms = billable.terms
    gross = shifted(*gross_flows(billable), more_wh, terms)
    need, offer = (wh.reshape(-1, wh.shape[2]) * _participation(terms) for wh in gross)
    shared = (
        wh.reshape(gross[0].shape) for wh in allocate_exactly(need, offer, _rounds(billable, need))
    )
    return [by_holder(wh, terms) for wh in (*gross, *shared)]


def largest_parts(billable: BillableHours) -> Floats:
    """Return the most of all export that the key can give each member, as [interval, member]."""
    terms = billable.terms
    in_need = np.ones((len(billable) * terms.clock.intervals_per_hour, len(terms.meters)))
    parts, pool = np.zeros_like(in_need), 0.0
    # A member's share counts towards the total only while it imports.
    for one, idle in zip(_rounds(billable, in_need), _rounds(billable, 0 * in_need), strict=True):
        pool += one.part
        if one.key is KEYS["static"]:
            parts += pool * one.shares / np.maximum(idle.shares.sum(axis=1, keepdims=True), 1)
        else:
            parts += pool * ((one.shares > 0) | (one.key is KEYS["dynamic"]))
    most: Floats = np.minimum(by_holder(parts, terms), min(pool, 1))
    return most


def shifted(imported: Ints, exported: Ints, more_wh: Ints, terms: Terms) -> tuple[Floats, Floats]:
    """Return the meters' flows had their members drawn more, each side's change split pro rata.

    If none of a member's meters had a flow on that side, its first meter gets it.
    """
    before = by_holder(imported, terms), by_holder(exported, terms)
    net, overlap = before[0] - before[1] + more_wh, np.minimum(*before)
    is_first, flows = np.diff(terms.holder, prepend=-1) > 0, []
    for by_meter, was, sign in zip((imported, exported), before, (1, -1), strict=True):
        now, was = (np.maximum(sign * net, 0) + overlap)[..., terms.holder], was[..., terms.holder]
        flows.append(now * np.where(was > 0, by_meter / np.maximum(was, 1), is_first))
    return flows[0], flows[1]


def by_holder(values: np.ndarray, terms: Terms) -> np.ndarray:
    """Sum the last axis from meters to the members that hold them."""
    total = np.zeros((*values.shape[:-1], len(terms.members)), values.dtype)
    holders, first = np.unique(terms.holder, return_index=True)
    if len(holders):
        total[..., holders] = np.add.reduceat(values, first, axis=-1)
    return total


def _participation(terms: Terms) -> Floats:
    return np.array([meter.participation for meter, _ in terms.meters], np.float64)


def _rounds(billable: BillableHours, need: Floats) -> Iterator[KeyRound]:
    terms, sharing = billable.terms, billable.terms.config.sharing
    usual = _shares(billable, need)
    for number, one in enumerate(sharing.rounds or [Round()]):
        shares = usual
        if one.shares is not None:
            shares = np.array([[one.shares.get(meter.id, 0.0) for meter, _ in terms.meters]])
        part = float(number == 0) if one.part is None else one.part
        yield KeyRound(KEYS[one.key or sharing.legal_key], part, shares)


def _shares(billable: BillableHours, need: Floats) -> Floats:
    """Return each meter's share: its own, or its member's split by import; equal if none is set."""
    terms = billable.terms
    if not any(member.has_share for member in terms.config.members):
        return np.ones_like(need)
    of_member = np.array([member.share or 0.0 for member in terms.members])[terms.holder]
    members_need = by_holder(need, terms)[:, terms.holder]
    shares: Floats = of_member * need / np.where(members_need > 0, members_need, 1)
    for place, (meter, _) in enumerate(terms.meters):
        if isinstance(meter.share, float):
            shares[:, place] = meter.share
        elif meter.share is not None:
            shares[:, place] = billable.agreed(meter.share).ravel().clip(0) / MICROS
    return shares
