"""Reward the owners of real batteries, where energy has a price and so no rule credits them.

An owner ends a month with what it would have gained by the other batteries had it ignored its
setpoints, with its wear, and with a part of what its own battery gained the community. The
members pay what it lacks in proportion to their gains, so nobody pays more than it gained.
"""

from collections import defaultdict

import numpy as np

from settlement.billing.hours.items import MEMBER_ITEMS, REWARD_ITEMS
from settlement.billing.months.charges import Charge, Charges, TermsTotals
from settlement.model.sections.members import Member
from settlement.model.terms import Terms
from settlement.numerics.arrays import Floats
from settlement.numerics.rounding import nearest, pro_rata


def add_rewards(charges: Charges, parts: list[TermsTotals], unit: int) -> None:
    sums = defaultdict[str, Floats](lambda: np.zeros(len(REWARD_ITEMS) + 1))
    payers: dict[str, tuple[Terms, Member]] = {}
    for terms, _, items in parts:
        if (part := terms.config.dispatch.owner_reward) is None or items is None:
            continue
        for member, row in zip(terms.members, items.members[len(MEMBER_ITEMS) :].T, strict=True):
            for payer, weight in charges.payers(terms, member):
                payers[payer.id] = terms, payer
                sums[payer.id] += np.append(row, part * (row[2] - row[3])) * float(weight)
    if not sums:
        return
    gain, by_others, credit, wear, own_part = np.array([sums[name] for name in sorted(sums)]).T
    # A battery that did harm in the month is not made good for that.
    earned = np.where(credit > wear, own_part.clip(0), credit - wear) + wear
    was_steered = (credit != 0) | (gain != by_others)
    due = nearest((by_others.clip(0) + earned - gain).clip(0) * was_steered / unit)
    spare = nearest(np.floor((gain - earned.clip(0)) / unit + due).clip(0))
    moved = int(min(due.sum(), spare.sum()))
    owed = pro_rata(spare, moved) - pro_rata(due, moved)
    for name, units in zip(sorted(sums), owed.tolist(), strict=True):
        charge = Charge("battery_reward", units * unit, side="sales" if units < 0 else "purchases")
        charges.add(*payers[name], charge)
