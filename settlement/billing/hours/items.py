"""What an hour's amount consists of. A month adds these up into the lines of its statements."""

from typing import NamedTuple

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import nearest

# In micros that the member owes. The first three make up its grid amount, and `paid`, `earned`
# and `deviation` its transfer. `unseen` counts hours in which its battery's flow is unknown.
# Changing either list takes a new format version.
MEMBER_ITEMS = ("bought", "sold", "rebate", "fee", "paid", "earned", "deviation", "unseen")
# Each of `sharing.incomes` follows them, with what the meter earned of it.
METER_ITEMS = ("export_wh", "in_wh", "out_wh", "paid", "earned", "lacking")


class Items(NamedTuple):
    """With an axis of hours in front, or added up over them."""

    members: Ints  # [MEMBER_ITEMS, member]
    meters: Ints  # [METER_ITEMS, meter]; only where energy is allotted to meters


def member_items(
    figures: dict[str, Ints], sold: Floats, rebate: Ints, paid: Floats | None = None
) -> Ints:
    """`paid` is for what was received. Without a price, the larger flow takes the transfer."""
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
    return Items(members, np.zeros((len(members), len(METER_ITEMS), 0), np.int64))
