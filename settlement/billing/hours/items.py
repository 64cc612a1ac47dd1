"""The items that make up an hour's amount. A month adds them up into statement lines."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from settlement.model.terms import Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest
from settlement.sharing.games import Games

# In micros that the member owes. The first three make up its grid amount, and `paid`, `earned`
# and `deviation` its transfer. `unseen` counts hours in which its battery's flow is unknown.
# Changing either list takes a new format version.
MEMBER_ITEMS = ("bought", "sold", "rebate", "fee", "paid", "earned", "deviation", "unseen")
# Under `dispatch.owner_reward` these follow, in micros that the member gains: by the control of
# all batteries, by that of the others' only, and what its own gained for all and was worn.
REWARD_ITEMS = ("gain", "gain_by_others", "credit", "wear")
# After these comes one item for each of `sharing.incomes`: what the meter earned of it.
METER_ITEMS = ("export_wh", "in_wh", "out_wh", "paid", "earned", "lacking")


class Items(NamedTuple):
    """The items of members and meters, either with a leading axis of hours or summed over it."""

    members: Ints  # [`member_items_of`, member]
    meters: Ints  # [METER_ITEMS, meter]; only where energy is allotted to meters
    bands: Ints  # Wh by `band_columns`


@dataclass(frozen=True)
class Settled:
    """The figures, methods and items of settled hours. Figures and `method` are [hour, member]."""

    figures: dict[str, Ints]  # by the names of the billing record
    methods: list[str]
    method: Ints
    items: Items
    games: Games | None = None


def member_items_of(terms: Terms) -> tuple[str, ...]:
    return MEMBER_ITEMS + REWARD_ITEMS * (terms.config.dispatch.owner_reward is not None)


def member_items(
    figures: dict[str, Ints], sold: Floats, rebate: Ints, paid: Floats | None = None
) -> Ints:
    """Itemise amounts. `paid` prices energy received; else the larger flow gets the transfer."""
    transfer = figures["transfer_micros"]
    received, supplied = figures["shared_in_wh"], figures["shared_out_wh"]
    for_energy = np.where(supplied > received, 0, transfer)
    if paid is not None:
        for_energy = np.where((supplied > 0) & (received > 0), nearest(paid), for_energy)
    exported = nearest(sold)
    bought = figures["grid_micros"] - exported - rebate
    items = bought, exported, rebate, figures["fee_micros"], for_energy, transfer - for_energy
    return np.stack([*items, *np.zeros((2, *transfer.shape), np.int64)], axis=1)


def by_member_only(members: Ints) -> Items:
    hours = len(members)
    return Items(members, np.zeros((hours, len(METER_ITEMS), 0), np.int64), no_bands(hours))


def no_bands(hours: int) -> Ints:
    return np.zeros((hours, 0), np.int64)
