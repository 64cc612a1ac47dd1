"""Add meters' readings up to each member's energy and battery figures."""

import numpy as np

from settlement.dispatch.devices import has_devices
from settlement.intake.metering.inner_meters import net_of_inner
from settlement.intake.pages import ESTIMATE_SHIFT, FLAGS, is_measured
from settlement.intake.state import IntakeContext, MeterTerms
from settlement.model.handoffs import METER_FLOWS, NO_FIGURES, NO_FLAGS, Metered, device_figures
from settlement.model.inputs import (
    BEHIND_METER,
    HAS_ENERGY,
    HAS_IN,
    HAS_LEVEL,
    HAS_OUT,
    IN,
    LEVEL,
    OUT,
)
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Ints, kernel


def metered(cells: Ints, closed: Bools, terms: Terms, context: IntakeContext) -> Metered:
    """Add up each member's energy in the intervals that `closed` marks, as [hour, interval]."""
    result = _summed(cells, closed, terms, context)
    if terms.config.sharing.by_meter:
        flows, unsure = _by_meter(cells * closed[..., None, None], terms, context)
        hour, interval, meter = np.nonzero(unsure)
        result.meter_flows, result.estimated[hour, interval, terms.holder[meter]] = flows, True
    return result


def readings_estimated(cells: Ints, closed: Bools, terms: Terms, context: IntakeContext) -> Bools:
    """Return `Closed.readings_estimated`, which only real batteries under `operator` need."""
    by_operator = terms.config.sharing.allocation == "operator"
    if not (by_operator and context.rules.controls_on_time and has_devices(terms)):
        return NO_FLAGS
    return _summed(cells, closed, terms, context).estimated


def _summed(cells: Ints, closed: Bools, terms: Terms, context: IntakeContext) -> Metered:
    figures, estimated = _add_up(cells, closed, context.meter_terms(terms), len(terms.members))
    return Metered(
        consumed_wh=figures[0], produced_wh=figures[1], overlap_wh=figures[2], estimated=estimated
    )


def _by_meter(cells: Ints, terms: Terms, context: IntakeContext) -> tuple[Ints, Bools]:
    """Return each meter's flows, and where the operator's figures are missing or estimated."""
    columns = np.array([context.column[meter.id] for meter, _ in terms.meters], np.int64)
    flows = np.zeros((*cells.shape[:2], len(METER_FLOWS), len(columns)), np.int64)
    flows[:, :, :2] = gross = _grid_flows(cells[:, :, columns], terms.holder)
    if terms.config.sharing.allocation != "operator":
        return flows, flows[:, :, -1] > 0
    allotments = context.allotment[columns]
    allotted = (cells[:, :, allotments] * (allotments != columns)[:, None]).swapaxes(2, 3)
    flags, has = allotted[:, :, FLAGS, None], np.array([[HAS_IN], [HAS_OUT]])
    flows[:, :, 2:4] = allotted[:, :, :2]
    flows[:, :, 4] = ((gross > 0) & (flags & has == 0)).any(axis=2)
    return flows, (flows[:, :, 4] > 0) | (flags & flags >> ESTIMATE_SHIFT & has > 0).any(axis=2)


def _grid_flows(cells: Ints, holder: Ints) -> Ints:
    """Net each member's load and generation, giving flows as [hour, interval, IN | OUT, meter]."""
    gross, behind = cells[..., :2].swapaxes(2, 3).copy(), cells[..., FLAGS] & BEHIND_METER > 0
    for member in np.unique(holder[behind.any(axis=(0, 1))]).tolist():
        meters = np.flatnonzero(holder == member)
        inside = gross[..., meters] * behind[:, :, None, meters]
        net = np.maximum(inside.sum(axis=3) - inside[:, :, ::-1].sum(axis=3), 0)
        largest = inside.argmax(axis=3)[..., None] == np.arange(len(meters))
        gross[..., meters] += net[..., None] * largest - inside
    return gross


def battery_flows(cells: Ints, closed: Bools, terms: Terms, context: IntakeContext) -> Ints:
    """Return the flows at batteries' own meters, as [flow | measured, hour, interval, member]."""
    named = {
        n: m.battery.meter for n, m in enumerate(terms.members) if m.battery and m.battery.meter
    }
    if not named:
        return NO_FIGURES
    flows = np.zeros((2, *closed.shape, len(terms.members)), np.int64)
    for place, meter in named.items():
        meter_cells = cells[:, :, context.column[meter]]
        measured = closed & is_measured(meter_cells[..., FLAGS])
        flows[..., place] = (meter_cells[..., IN] - meter_cells[..., OUT]) * measured, measured
    return flows


def reported_levels(cells: Ints, meter_terms: MeterTerms, members: int) -> tuple[Ints, Bools]:
    """Return metered batteries' levels in Wh, and where reported, as [hour, interval, member]."""
    level = np.zeros((*cells.shape[:2], members), np.int64)
    reported = np.zeros(level.shape, np.bool_)
    for column in np.flatnonzero(meter_terms.metered_battery):
        level[..., meter_terms.owner[column]] += cells[..., column, LEVEL]
        reported[..., meter_terms.owner[column]] |= cells[..., column, FLAGS] & HAS_LEVEL > 0
    return level, reported


def device_readings(cells: Ints, closed: Bools, terms: Terms, context: IntakeContext) -> Ints:
    """Return what real batteries' control needs, as [hour, interval, DEVICE_FIGURES, member]."""
    battery_meters = battery_flows(cells, closed, terms, context)
    cells = net_of_inner(cells, terms, context)
    levels = reported_levels(cells, context.meter_terms(terms), len(terms.members))
    return device_figures(_summed(cells, closed, terms, context), *levels, battery_meters)


@kernel
def _add_up(
    cells: Ints, closed: Bools, meter_terms: MeterTerms, members: int
) -> tuple[Ints, Bools]:
    hours, intervals, meters, _ = cells.shape
    figures = np.zeros((3, hours, intervals, members), np.int64)
    estimated = np.zeros((hours, intervals, members), np.bool_)
    imported, exported = np.empty(members, np.int64), np.empty(members, np.int64)
    behind = np.empty(members, np.int64)  # load less generation, netted before the grid
    for hour in range(hours):
        for interval in range(intervals):
            if not closed[hour, interval]:
                continue
            imported[:] = exported[:] = behind[:] = 0
            for column in range(meters):
                if not meter_terms.held[column]:
                    continue
                member, flags = meter_terms.owner[column], cells[hour, interval, column, FLAGS]
                taken, given = cells[hour, interval, column, IN], cells[hour, interval, column, OUT]
                figures[0, hour, interval, member] += taken
                figures[1, hour, interval, member] += given
                estimated[hour, interval, member] |= flags >> ESTIMATE_SHIFT & HAS_ENERGY > 0
                if flags & BEHIND_METER:
                    behind[member] += taken - given
                else:
                    imported[member] += taken
                    exported[member] += given
            for member in range(members):
                figures[2, hour, interval, member] = min(
                    imported[member] + max(behind[member], 0),
                    exported[member] + max(-behind[member], 0),
                )
    return figures, estimated
