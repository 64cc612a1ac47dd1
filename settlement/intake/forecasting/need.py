"""Each meter's measured need, which is what the built-in forecasts learn from."""

import numpy as np

from settlement.dispatch.battery import fleet_of
from settlement.intake.metering.inner_meters import net_of_inner
from settlement.intake.metering.members import battery_flows
from settlement.intake.pages import FLAGS, is_measured, known_cells
from settlement.intake.state import IntakeContext
from settlement.model.handoffs import intervals_between
from settlement.model.inputs import HAS_LEVEL, IN, LEVEL, OUT
from settlement.model.terms import EARLIEST, Terms
from settlement.numerics.arrays import Bools, Floats, Ints


def measured_need(
    cells: Ints,
    battery_meters: Ints,
    closed: Bools,
    last_wh: Floats,
    terms: Terms,
    context: IntakeContext,
) -> Floats:
    """Return need without real batteries' flows as [hour, interval, meter], or NaN.

    `last_wh` has the batteries' levels before the `closed` intervals, and gets those after them.
    """
    need = np.where(is_measured(cells[..., FLAGS]), cells[..., IN] - cells[..., OUT], np.nan)
    meter_terms, fleet = context.meter_terms(terms), fleet_of(terms)
    for column in np.flatnonzero(meter_terms.metered_battery):
        meter_cells, member = cells[closed, column], meter_terms.owner[column]
        levels = np.where(meter_cells[:, FLAGS] & HAS_LEVEL, meter_cells[:, LEVEL], np.nan)
        gained = np.nan_to_num(np.diff(levels, prepend=last_wh[column]))
        if battery_meters.size:
            flow, measured = battery_meters[..., member][:, closed]
            gained[measured > 0] = 0
            is_first = context.setup.meters[column] == terms.members[member].all_meters[0].id
            need[closed, column] -= flow * is_first
        charged, discharged = np.maximum(gained, 0), np.maximum(-gained, 0)
        need[closed, column] += discharged * fleet.discharge_efficiency[member]
        need[closed, column] -= charged / fleet.charge_efficiency[member]
        last_wh[column] = levels[-1]
    return need


def stored_need(
    hours: Ints, end_interval: int, terms: Terms, context: IntakeContext
) -> tuple[Floats, Ints, Floats]:
    """Return consecutive hours' need up to `end_interval`, their cells, and the last levels."""
    # A battery's first flow is the change from its level in the hour before.
    hours = np.arange(hours[0] - 1, hours[-1] + 1)
    cells = known_cells(hours, context)
    within = intervals_between(hours, context.per_hour, EARLIEST, end_interval)
    battery_meters = battery_flows(cells, within, terms, context)
    cells, level_wh = net_of_inner(cells, terms, context), np.full(cells.shape[2], np.nan)
    need = measured_need(cells, battery_meters, within, level_wh, terms, context)
    need[~within] = np.nan
    return need[1:], cells[1:], level_wh
