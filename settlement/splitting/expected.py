"""What candidate coalitions would be billed, if the forecast came true."""

import numpy as np

from settlement.dispatch.battery import Fleet
from settlement.dispatch.controllers import step
from settlement.dispatch.groups import Groups
from settlement.dispatch.market import new_scratch
from settlement.dispatch.valuation import MWH_PER_KWH, CostInputs
from settlement.numerics.arrays import Floats, Ints, kernel
from settlement.sharing.rules import PRICE
from settlement.splitting.agreement import SharingTerms
from settlement.splitting.flows import MemberEnergy
from settlement.splitting.hours import CoalitionSharing


def expected_costs(
    groups: Groups, inputs: CostInputs, hour: int, agreement: SharingTerms
) -> Floats:
    """Return each membership's bill less the value of the energy stored. Groups may overlap."""
    # Each membership becomes a separate member. An extra one preserves the number of areas.
    member = np.append(groups.member, inputs.market.area.argmax())
    starts = np.append(groups.starts, len(member))
    disjoint = Groups(np.zeros(len(starts) - 1, np.int64), starts, np.arange(len(member)))
    fleet = Fleet._make(values[member] for values in inputs.fleet)
    tariff, area = inputs.market.tariff[member], inputs.market.area[member]
    selected = inputs.recast(hour, lambda values: values.take(member, axis=-1), fleet, tariff, area)
    energy = _simulate_energy(disjoint, selected)
    sharing = CoalitionSharing(
        agreement.among(hour, member), disjoint, energy, fleet, selected.market
    )
    amounts = sharing.by_price()[0] if agreement.rule == PRICE else sharing.by_rule().amounts
    gained_kwh = (energy.closing_mwh - energy.opening_mwh)[0] / MWH_PER_KWH
    costs: Floats = amounts + sharing.rebate[0] - inputs.market.stored_price[hour] * gained_kwh
    return costs[:-1]


def _simulate_energy(groups: Groups, inputs: CostInputs) -> MemberEnergy:
    """Simulate the hour. A real battery follows its plan, and starts at the same level alone."""
    net, opening, fleet, market = inputs
    nothing, each = np.zeros_like(net), np.arange(len(groups.member) + 1)
    if not fleet.power_wh.any():
        return MemberEnergy(net, nothing, nothing, nothing, nothing, opening, opening)
    flow, closing = _dispatched(groups, inputs)
    alone = _dispatched(Groups(0 * each[1:], each, groups.member), inputs)[0]
    real = flow * fleet.metered
    if fleet.metered.any():
        flow, level = _dispatched(
            groups, CostInputs(net + real, opening, fleet.simulated(), market)
        )
        closing = np.where(fleet.metered, closing, level)
    return MemberEnergy(net + real, nothing, flow, real, alone - real, opening, closing)


@kernel
def _dispatched(groups: Groups, inputs: CostInputs) -> tuple[Ints, Ints]:
    """Return the flows into the batteries in the inputs' only hour, and the closing levels."""
    flow, closing = np.zeros_like(inputs.net_wh), inputs.opening_mwh.copy()
    scratch = new_scratch(inputs.market)
    for number in range(len(groups.hour)):
        group = groups.member[groups.starts[number] : groups.starts[number + 1]]
        for member in group:
            scratch.level_mwh[member] = closing[0, member]
        for interval in range(flow.shape[1]):
            step(group, inputs.net_wh, inputs.fleet, inputs.market, 0, interval, scratch)
            for member in group:
                flow[0, interval, member] = scratch.flow_wh[member]
                closing[0, member] = scratch.level_mwh[member]
    return flow, closing
