"""Issue billing records. Nothing issued is changed: a new revision follows it."""

import numpy as np

from settlement.billing.billable import BOOKED, BillableHours
from settlement.billing.hourly import settle
from settlement.model.clock import HOUR_S
from settlement.model.outputs import BILL_FIGURES, Bills
from settlement.numerics.arrays import Bools, Ints


def issue(billable: BillableHours) -> tuple[Bills, Ints]:
    """Bill each coalition with a stale member, and note in its row that it was billed.

    Also returns what that adds to the month's totals, as [BOOKED, member]. A coalition is billed
    whole, so that the transfers of each revision add up to zero.
    """
    terms, rows = billable.terms, billable.rows
    due = _in_a_stale_coalition(billable["coalition"], billable["stale"])
    settled = settle(billable)
    estimated = rows["estimated"].max(axis=1)
    figures = settled.figures | {
        "hours": np.ones_like(rows["issued"]),
        "estimated_hours": estimated,
    }
    change = np.stack([figures[name] for name in BOOKED], axis=1) - rows["booked"]
    change *= due[:, None]
    figures["adjustment_micros"] = change[:, BOOKED.index("amount_micros")]

    hour, member = np.nonzero(due)
    bills = Bills(
        community=terms.config.id,
        members=terms.ids,
        rule=terms.config.vpp.allocation if terms.config.vpp else terms.config.sharing.rule,
        methods=settled.methods,
        member=member,
        method=settled.method[due],
        start_s=rows["hours"][hour] * HOUR_S + terms.clock.phase_s,
        revision=rows["issued"][due],
        coalition=rows["coalition"][due],
        estimated=estimated[due],
        figures=np.stack([figures[name][due] for name in BILL_FIGURES]),
    )
    rows["booked"] += change
    rows["issued"] += due
    rows["stale"] = False
    return bills, change.sum(axis=0)


def _in_a_stale_coalition(coalition: Ints, stale: Bools) -> Bools:
    touched = np.zeros((len(coalition), coalition.shape[1] + 1), np.bool_)
    touched[np.nonzero(stale)[0], coalition[stale]] = True
    return np.take_along_axis(touched, coalition, axis=1)
