"""Balance checks on a block of bills, worked out from the bills alone."""

from collections.abc import Callable

import numpy as np

from settlement.model.outputs import Bills, energy_balances, money_balances
from settlement.numerics.arrays import Ints

MONEY_CHECKS = ("transfers", "amount")
ENERGY_CHECKS = ("energy", "sharing")


def residuals(bills: Bills) -> dict[str, Ints]:
    """Return, by check, how far off each bill or coalition is. Partial coalitions are skipped."""

    def total(*names: str) -> Ints:
        summed: Ints = np.sum([bills.column(name) for name in names], axis=0)
        return summed

    _, group = np.unique(
        bills.start_s * (bills.coalition.max(initial=0) + 1) + bills.coalition, return_inverse=True
    )

    def by_coalition(values: Ints, balances: Callable[[str], bool]) -> Ints:
        counts = np.array(list(map(balances, bills.methods)))[bills.method]
        sums = np.zeros(group.max(initial=-1) + 1, np.int64)
        np.add.at(sums, group, values * counts * bills.whole)
        return sums

    parts = total("grid_micros", "fee_micros", "transfer_micros")
    used = total("consumed_wh", "battery_wh", "grid_export_wh", "shared_out_wh")
    supplied = total("produced_wh", "grid_import_wh", "shared_in_wh")
    received = by_coalition(total("shared_in_wh") - total("shared_out_wh"), energy_balances)
    return {
        "transfers": np.abs(by_coalition(total("transfer_micros"), money_balances)),
        "amount": np.abs(total("amount_micros") - parts),
        "energy": np.abs(used - supplied),
        "sharing": np.maximum(received, 0),  # less may arrive than was given: lines have losses
    }
