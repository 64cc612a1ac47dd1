"""Follow real batteries by their readings, each beside a simulated shadow battery.

The shadow serves only its own home, as an uncontrolled inverter does. The home's net load with the
shadow battery is the basis of its `alone` bill. What was seen in each hour is stored, so that late
readings can put both levels right, and with them the bills of the hours since.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import (
    MWH_PER_WH,
    Fleet,
    available_wh,
    fleet_of,
    level_change_mwh,
    nonzero_indices,
    room_wh,
)
from settlement.dispatch.simulation import reindexed
from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.handoffs import Corrected, DevicesCorrected
from settlement.model.store import PeriodKeys, Store
from settlement.model.terms import Terms, terms_of
from settlement.numerics.arrays import Floats, Ints, kernel

LEVEL, SHADOW, REPORTED, LAST_FLOW, LAST_KNOWN, PEAK = range(6)
NET_WH, ESTIMATED, LEVEL_WH, HAS_LEVEL, OWN_WH, OWN_MEASURED = range(6)  # of `DEVICE_FIGURES`
_MAX_POWER_RATIO = 1.25  # a level that jumps further has been recalibrated
_HOURS = PeriodKeys("devices")


class Devices(Block):
    """The stored state of the real batteries after the last closed interval."""

    members: list[str]
    state: Ints  # [LEVEL … PEAK, member]
    month: str  # of the peaks
    learned: Floats
    last_error: float
    unheard: list[str] = []  # the members without a battery that had no reading


class DeviceHour(Block):
    """The closed intervals of one hour, for the members that have a real battery."""

    terms: str
    first_interval: int
    opening: Ints  # [LEVEL … PEAK, owner]
    seen: Ints  # [interval, DEVICE_FIGURES, owner]
    planned_wh: Ints  # [interval, owner]


class _Followed(NamedTuple):
    after: Ints  # [interval, LEVEL … PEAK, owner]
    extra_standalone_wh: Ints  # [interval, owner]


def carried_over(state: Ints, members: list[str], terms: Terms, *, same_month: bool) -> Ints:
    """Return the state of `members` for the members and batteries of other terms."""
    fleet = fleet_of(terms)
    carried: Ints = reindexed(state, members, terms) * fleet.metered
    carried[[LEVEL, SHADOW]] = np.minimum(carried[[LEVEL, SHADOW]], fleet.capacity_mwh)
    carried[PEAK] *= same_month
    return carried


@kernel
def observe(state: Ints, seen: Ints, planned_wh: Ints, fleet: Fleet) -> Ints:
    """Update the levels by one interval, and return the extra Wh each home would have drawn alone.

    Where a battery's flow is unknown, its shadow copies it.
    """
    more = np.zeros_like(planned_wh)
    for member in nonzero_indices(fleet.metered):
        before, capacity = state[LEVEL, member], fleet.capacity_mwh[member]
        flow, known = seen[OWN_WH, member], seen[OWN_MEASURED, member] > 0
        has_level, net_wh = seen[HAS_LEVEL, member] > 0, seen[NET_WH, member]
        level = before + level_change_mwh(fleet, member, flow if known else planned_wh[member])
        if has_level:
            level = seen[LEVEL_WH, member] * MWH_PER_WH
        level = min(max(level, 0), capacity)
        if has_level and state[REPORTED, member] and not known:
            gained = (level - before) / MWH_PER_WH
            charged = gained / fleet.charge_efficiency[member]
            flow = round(charged if gained > 0 else gained * fleet.discharge_efficiency[member])
            known = abs(flow) <= _MAX_POWER_RATIO * fleet.power_wh[member]
        known, shadow = known and not seen[ESTIMATED, member], state[SHADOW, member]
        if known and (state[REPORTED, member] or not has_level):
            gives, takes = available_wh(fleet, member, shadow), room_wh(fleet, member, shadow, 1.0)
            alone = min(max(flow - net_wh, -gives), takes)
            more[member], shadow = alone - flow, shadow + level_change_mwh(fleet, member, alone)
        else:
            shadow += level - before
        state[LEVEL, member], state[SHADOW, member] = level, min(max(shadow, 0), capacity)
        state[REPORTED, member] = has_level
        state[LAST_FLOW, member], state[LAST_KNOWN, member] = flow * known, known
        state[PEAK, member] = max(state[PEAK, member], net_wh)
    return more


def store_hour(
    first_interval: int, opening: Ints, seen: Ints, planned_wh: Ints, terms: Terms, store: Store
) -> None:
    """Store consecutive intervals of one hour, given by member, after any that it has."""
    hour, within = divmod(first_interval, terms.clock.intervals_per_hour)
    owners = fleet_of(terms).metered
    opening, seen, planned_wh = opening[:, owners], seen[..., owners], planned_wh[:, owners]
    earlier = load(DeviceHour, store, _HOURS.at(hour)) if within else None
    if earlier and earlier.first_interval + len(earlier.seen) == first_interval:
        first_interval, opening = earlier.first_interval, earlier.opening
        seen = np.concatenate([earlier.seen, seen])
        planned_wh = np.concatenate([earlier.planned_wh, planned_wh])
    fields = {"opening": opening, "seen": seen, "planned_wh": planned_wh}
    stored = DeviceHour(terms=terms.key, first_interval=first_interval, **fields)
    store.put(_HOURS.at(hour), encode(stored))


def delete_hours(hours: range, store: Store) -> None:
    if store.get("devices"):
        _HOURS.delete(hours, store)


def follow_corrections(event: Corrected, store: Store) -> Iterator[DevicesCorrected]:
    """Follow the batteries again from each corrected hour, for as long as that changes them."""
    per_hour = event.devices.shape[1]
    corrected = dict(zip(event.hours.tolist(), event.devices, strict=True))
    end_hour, last = -(-event.end_interval // per_hour), None
    for hour in range(int(event.hours[0]), end_hour):
        if last is None and hour not in corrected:
            continue
        if (stored := load(DeviceHour, store, _HOURS.at(hour))) is None:
            last = None
            continue
        terms = terms_of(stored.terms, store)
        owners, was = np.flatnonzero(fleet_of(terms).metered), _follow(stored, terms)
        month = terms.clock.month_of(hour)
        if last:
            state = carried_over(last.state, last.members, terms, same_month=last.month == month)
            stored.opening = state[:, owners]
        if hour in corrected:
            first = stored.first_interval % per_hour
            stored.seen = corrected[hour][first : first + len(stored.seen)][..., owners]
        store.put(_HOURS.at(hour), encode(stored))
        now = _follow(stored, terms)
        yield DevicesCorrected(
            **event.fields_for(DevicesCorrected) | {"hours": np.array([hour])},
            first_interval=stored.first_interval,
            members=owners,
            device_wh=now.after[:, LAST_FLOW],
            alone_battery_wh=now.extra_standalone_wh,
            unseen=1 - now.after[:, LAST_KNOWN],
            closing_mwh=now.after[-1, LEVEL],
            readings_follow=hour in corrected,
        )
        last = _Closing([terms.ids[owner] for owner in owners], now.after[-1], month)
        last = None if np.array_equal(now.after[-1], was.after[-1]) else last
    if last and (devices := load(Devices, store, "devices")):
        for owner, member in enumerate(last.members):
            devices.state[:, devices.members.index(member)] = last.state[:, owner]
        store.put("devices", encode(devices))
    _note_heard(event, store)


def _note_heard(event: Corrected, store: Store) -> None:
    """Stop planning around those members whose reading for the last closed interval has come."""
    hour, interval = divmod(event.end_interval - 1, event.devices.shape[1])
    if hour == event.hours[-1] and (devices := load(Devices, store, "devices")) and devices.unheard:
        ids, estimated = terms_of(event.terms, store).ids, event.devices[-1, interval, ESTIMATED]
        heard = {ids[place] for place in np.flatnonzero(estimated == 0)}
        devices.unheard = [member for member in devices.unheard if member not in heard]
        store.put("devices", encode(devices))


class _Closing(NamedTuple):
    members: list[str]
    state: Ints
    month: str


def _follow(hour: DeviceHour, terms: Terms) -> _Followed:
    fleet, state = fleet_of(terms), hour.opening.copy()
    fleet, after, more = Fleet._make(array[fleet.metered] for array in fleet), [], []
    for seen, planned_wh in zip(hour.seen, hour.planned_wh, strict=True):
        more.append(observe(state, seen.copy(), planned_wh.copy(), fleet))
        after.append(state.copy())
    return _Followed(np.array(after), np.array(more))
