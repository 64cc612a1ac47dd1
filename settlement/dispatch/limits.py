"""Grid limits on battery flows: connections, transformers, and peak demand charges."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.dispatch.battery import Fleet, available_wh, fleet_of, nonzero_indices, room_wh
from settlement.model.sections.members import GridConnection, Member
from settlement.model.terms import Terms
from settlement.numerics.arrays import Ints, kernel

NO_LIMIT = 2**50


class Limits(NamedTuple):
    """The import and export limits of members and areas, in Wh per interval."""

    member_wh: Ints  # [import | export, member]
    area_wh: Ints  # [import | export, area]
    area: Ints  # [member]
    free_peak_wh: Ints  # [member]: the peak that costs nothing extra; `NO_LIMIT` if ignored
    binding: bool  # whether any limit is set

    def import_wh(self, peak_wh: Ints) -> Ints:
        """Return each member's import limit. The month's peak so far is already paid for."""
        most: Ints = np.minimum(self.member_wh[0], np.maximum(self.free_peak_wh, peak_wh))
        return most


@lru_cache(maxsize=1024)
def limits_of(terms: Terms) -> Limits:
    config, per_kw = terms.config, 1000 / terms.clock.intervals_per_hour

    def in_wh(connections: Iterable[GridConnection | Member]) -> Ints:
        pairs = [(one.import_limit_kw, one.export_limit_kw) for one in connections]
        wh = [[NO_LIMIT if kw is None else round(kw * per_kw) for kw in pair] for pair in pairs]
        return np.array(wh, np.int64).reshape(-1, 2).T.copy()

    tariffs, fleet = [terms.tariffs[number] for number in terms.tariff], fleet_of(terms)
    heeded = np.array([bool(t.peak_price and config.dispatch.hours_ahead) for t in tariffs], bool)
    heeded &= ~fleet.communal
    free = np.where(heeded, [round(t.peak_floor_kw * per_kw) for t in tariffs], NO_LIMIT)
    places = {name: place for place, name in enumerate(config.areas, 1)}
    area = np.array([places.get(member.area or "", 0) for member in terms.members], np.int64)
    members, areas = in_wh(terms.members), in_wh([GridConnection(), *config.areas.values()])
    binding = bool(heeded.any() or (members < NO_LIMIT).any() or (areas < NO_LIMIT).any())
    return Limits(members, areas, area, free.astype(np.int64), binding)


@kernel
def keep_within(
    flow_wh: Ints, need_wh: Ints, level_mwh: Ints, peak_wh: Ints, fleet: Fleet, limits: Limits
) -> None:
    """Change the controller's flows as little as the limits demand, as far as the batteries can."""
    low, high = np.zeros_like(flow_wh), np.zeros_like(flow_wh)
    for member in nonzero_indices(fleet.power_wh):
        level, need = level_mwh[member], need_wh[member]
        gives, takes = available_wh(fleet, member, level), room_wh(fleet, member, level, 1.0)
        most = min(limits.member_wh[0, member], max(limits.free_peak_wh[member], peak_wh[member]))
        low[member] = min(max(-limits.member_wh[1, member] - need, -gives), takes)
        high[member] = min(max(most - need, -gives), takes)
        flow_wh[member] = min(max(flow_wh[member], low[member]), high[member])
    for area in range(1, limits.area_wh.shape[1]):
        inside = limits.area == area
        total = ((need_wh + flow_wh) * inside).sum()
        for sign, limit, bound in (
            (1, limits.area_wh[0, area], low),
            (-1, limits.area_wh[1, area], high),
        ):
            can = sign * (flow_wh - bound) * inside
            if sign * total > limit and can.sum() > 0:
                part = min((sign * total - limit) / can.sum(), 1.0)
                flow_wh -= sign * np.ceil(can * part).astype(np.int64)
