"""Work out each member's amount for each hour: by schedule, by allocation, or by coalition."""

from dataclasses import replace

import numpy as np

from settlement.billing.hours.allotted import is_credited, settle_allotted
from settlement.billing.hours.bands import PricedFlows, band_columns, count_by_band
from settlement.billing.hours.billable import BillableHours
from settlement.billing.hours.control import ControlEffects
from settlement.billing.hours.items import (
    MEMBER_ITEMS,
    Items,
    Settled,
    by_member_only,
    member_items,
)
from settlement.billing.hours.scheduled import settle_scheduled
from settlement.dispatch.battery import fleet_of
from settlement.dispatch.controllers import market_of
from settlement.dispatch.groups import groups_of
from settlement.model.outputs import BY_PRICE
from settlement.numerics.arrays import Floats, Ints, usual_kernel
from settlement.numerics.rounding import apportion, nearest
from settlement.sharing.rules import PRICE
from settlement.splitting.agreement import sharing_terms_of
from settlement.splitting.flows import retail_micros
from settlement.splitting.hours import CoalitionSharing


def settle(billable: BillableHours) -> Settled:
    """Work out each member's amount and items for each hour, without issuing any bill."""
    config = billable.terms.config
    if config.vpp:
        settled = settle_scheduled(billable)
    elif config.sharing.by_meter:
        settled = settle_allotted(billable)
    else:
        settled = _settle_shared(billable)
    settled.figures.update(_as_metered(billable))
    if billable.rows["unseen"].size:
        settled.items.members[:, MEMBER_ITEMS.index("unseen")] = billable["unseen"].max(axis=1)
    if config.dispatch.owner_reward is None:
        return settled
    members = np.concatenate([settled.items.members, ControlEffects(billable).reward_items()], 1)
    return replace(settled, items=settled.items._replace(members=members))


def credits_of(billable: BillableHours) -> Floats:
    """Return the credits for batteries that the hours' amounts include, as [hour, member]."""
    credits = np.zeros(billable.rows["coalition"].shape)
    if billable.terms.config.sharing.by_meter:
        return ControlEffects(billable).credits() if is_credited(billable.terms) else credits
    sharing = sharing_of(billable)
    credits[sharing.groups.memberships] = sharing.credits()
    return credits


def items_as_booked(billable: BillableHours) -> Items:
    """Rebuild the items of format 1's hours from their booked amounts, without solving games."""
    if billable.terms.config.vpp:
        return settle_scheduled(billable).items
    sharing, amount = sharing_of(billable), billable.rows["booked"][:, 0]
    return _items(sharing, _figures(sharing, amount))


def _as_metered(billable: BillableHours) -> dict[str, Ints]:
    consumed, produced, forecast, battery = (
        billable.rows[name].sum(axis=1)
        for name in ("consumed_wh", "produced_wh", "forecast_wh", "battery_wh")
    )
    return {
        "consumed_wh": consumed,
        "produced_wh": produced,
        "forecast_wh": forecast,
        "forecast_error_wh": np.abs(forecast - consumed + produced),
        "battery_wh": battery,
        "battery_level_mwh": billable["closing_mwh"],
    }


def sharing_of(billable: BillableHours) -> CoalitionSharing:
    terms, market = billable.terms, market_of(billable.terms, billable.known)
    agreement = sharing_terms_of(terms, billable["hours"], billable["agreed"], market)
    groups = groups_of(billable["coalition"])
    return CoalitionSharing(agreement, groups, billable.energy, fleet_of(terms), market)


def _settle_shared(billable: BillableHours) -> Settled:
    sharing = sharing_of(billable)
    groups, energy, costs = sharing.groups, sharing.energy, sharing.grid_and_fees
    methods, games, (method, error) = [BY_PRICE], None, np.zeros((2, *costs.shape), np.int64)
    if sharing.agreement.rule == PRICE:
        amount = sharing.by_price()
    else:
        (exact, owed, splits, games), amount = sharing.by_rule(), np.empty_like(costs)
        memberships = sharing.flat_memberships
        amount.put(memberships, _amounts(exact, groups.starts, owed))
        assert not np.add.reduceat((amount - costs).take(memberships), groups.starts[:-1]).any()
        error.put(memberships, nearest(splits.error))
        method.put(memberships, splits.method.repeat(games.sizes))
        methods = splits.methods
    alone, overlap = energy.net_wh + energy.alone_battery_wh, energy.overlap_wh
    alone_in, alone_out = np.maximum(alone, 0) + overlap, np.maximum(-alone, 0) + overlap
    figures = _figures(sharing, amount) | {
        "alone_micros": nearest(retail_micros(alone_in, alone_out, sharing.market)),
        "solo_micros": nearest(sharing.solo + sharing.overlap_cost),
        "stored_micros": nearest(sharing.stored),
        "error_micros": error,
    }
    items = _items(sharing, figures)
    if band_columns(billable.terms):
        items = items._replace(bands=count_by_band(billable.terms, _priced_flows(sharing)))
    return Settled(figures, methods, method, items, games)


def _priced_flows(sharing: CoalitionSharing) -> PricedFlows:
    market, agreed = sharing.market, sharing.agreement
    received, supplied = (np.maximum(sign * sharing.shared, 0) for sign in (1, -1))
    return {
        "grid_import": (sharing.imported, market.import_price[..., market.tariff]),
        "grid_export": (sharing.exported, market.export_price[..., market.tariff]),
        "network_rebate": (received, agreed.rebate[..., None]),
        "received": (received, agreed.buying[..., None]),
        "supplied": (supplied, agreed.selling[..., None]),
    }


def _figures(sharing: CoalitionSharing, amount: Ints) -> dict[str, Ints]:
    """Return the bills' flows and amounts. A network rebate goes to the receiver alone."""
    flows = sharing.flows
    return flows._asdict() | {
        "grid_micros": flows.grid_micros + sharing.rebate,
        "transfer_micros": amount - flows.grid_micros - flows.fee_micros,
        "amount_micros": amount + sharing.rebate,
    }


def _items(sharing: CoalitionSharing, figures: dict[str, Ints]) -> Items:
    paid = sharing.value(1, sharing.agreement.buying) if sharing.splits_at_internal_price else None
    sold = retail_micros(0 * sharing.exported, sharing.exported, sharing.market)
    return by_member_only(member_items(figures, sold, sharing.rebate, paid))


@usual_kernel
def _amounts(exact: Floats, starts: Ints, costs: Ints) -> Ints:
    amounts = np.empty(len(exact), np.int64)
    for number in range(len(costs)):
        first, end = starts[number], starts[number + 1]
        amounts[first:end] = apportion(exact[first:end], costs[number])
    return amounts
