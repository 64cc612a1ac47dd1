"""Issue billing records. Nothing issued is changed: a new revision follows it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from settlement.billing.hours.billable import BillableHours
from settlement.billing.hours.items import Settled
from settlement.model.outputs import BILL_FIGURES, BOOKED, REVERSED, Bills
from settlement.numerics.arrays import Bools, Ints

_AMOUNT = BOOKED.index("amount_micros")


def issue(billable: BillableHours, settled: Settled, *, whole: bool = True) -> Bills:
    """Bill the members whose hours are stale, and record the new revision in the rows.

    With `whole`, their coalition partners are billed too, so a revision's transfers sum to zero.
    """
    rows, to_bill = billable.rows, billable["stale"]
    if whole:
        to_bill = _in_a_stale_coalition(billable["coalition"], to_bill)
    estimated = rows["estimated"].max(axis=1)
    figures = settled.figures | {
        "hours": np.ones_like(rows["issued"]),
        "estimated_hours": estimated,
    }
    change, booked = np.stack([figures[name] for name in BOOKED]), rows["booked"].swapaxes(0, 1)
    change -= booked
    figures["adjustment_micros"] = change[_AMOUNT]
    billed = np.stack([figures[name] for name in BILL_FIGURES])
    if not (everyone := bool(to_bill.all())):
        change *= to_bill

    def selected(values: NDArray[Any]) -> NDArray[Any]:
        # New hours bill everyone, which needs no copy.
        return values.reshape(*values.shape[:-2], -1) if everyone else values[..., to_bill]

    bills = Bills(
        **_keys(billable, to_bill),
        methods=settled.methods,
        method=selected(settled.method),
        coalition=selected(billable["coalition"]),
        estimated=selected(estimated),
        figures=selected(billed),
        changes=selected(change),
        whole=whole,
    )
    booked += change
    rows["issued"] += to_bill
    rows["stale"] = False
    return bills


def reverse(billable: BillableHours, selected: Bools) -> Bills:
    """Reverse bills, by revisions in which every figure but the adjustment is zero."""
    changes = -billable["booked"].swapaxes(0, 1)[:, selected]
    nothing = np.zeros(selected.sum(), np.int64)
    figures = np.zeros((len(BILL_FIGURES), len(nothing)), np.int64)
    figures[BILL_FIGURES.index("adjustment_micros")] = changes[_AMOUNT]
    bills = Bills(
        **_keys(billable, selected),
        methods=[REVERSED],
        method=nothing,
        coalition=nothing,
        estimated=nothing > 0,
        figures=figures,
        changes=changes,
        whole=False,
    )
    billable.rows["issued"] += selected
    return bills


def rule_of(billable: BillableHours) -> str:
    config = billable.terms.config
    return config.vpp.allocation if config.vpp else config.sharing.rule


def by_member(bills: Bills) -> Ints:
    """Return what the bills add to the month's totals, as [BOOKED, member]."""
    totals = np.zeros((len(BOOKED), len(bills.members)), np.int64)
    for total, changes in zip(totals, bills.changes, strict=True):
        np.add.at(total, bills.member, changes)
    return totals


def _keys(billable: BillableHours, selected: Bools) -> dict[str, Any]:
    terms = billable.terms
    return {
        "community": terms.config.id,
        "currency": terms.config.currency,
        "members": terms.ids,
        "rule": rule_of(billable),
        "member": np.broadcast_to(np.arange(selected.shape[1]), selected.shape)[selected],
        "start_s": terms.clock.hour_start(billable.rows["hours"]).repeat(selected.sum(axis=1)),
        "revision": billable.rows["issued"][selected],
    }


def _in_a_stale_coalition(coalition: Ints, stale: Bools) -> Bools:
    if stale.all():
        return stale
    touched = np.zeros((len(coalition), coalition.shape[1] + 1), np.bool_)
    touched[np.nonzero(stale)[0], coalition[stale]] = True
    return np.take_along_axis(touched, coalition, axis=1)
