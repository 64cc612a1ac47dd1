"""Settle hours whose energy is allotted to meters: at prices, or by dividing what it saves."""

from collections.abc import Iterable

import numpy as np

from settlement.billing.hours.allocation import (
    Allocation,
    allocation_of,
    by_holder,
    flow,
    key_allocation,
)
from settlement.billing.hours.allotted_games import AllottedGames
from settlement.billing.hours.bands import band_columns, count_by_band
from settlement.billing.hours.billable import BillableHours
from settlement.billing.hours.control import ControlEffects
from settlement.billing.hours.items import Items, Settled, member_items, no_bands
from settlement.dispatch.controllers import market_of
from settlement.dispatch.devices import has_devices
from settlement.dispatch.market import WH_PER_KWH, Market
from settlement.model.outputs import BY_PRICE, WITH_INCOME
from settlement.model.sections.schemes import Income
from settlement.model.sections.tariff import AgreedPrice
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.rounding import apportion, nearest
from settlement.sharing.games import Trades
from settlement.sharing.rules import PRICE, RULES
from settlement.sharing.worth import worth_of
from settlement.splitting.agreement import agreed_prices, mid_market_price
from settlement.splitting.flows import retail_micros
from settlement.splitting.pricing import energy_value_micros


def settle_allotted(billable: BillableHours) -> Settled:
    terms, sharing = billable.terms, billable.terms.config.sharing
    market, flows = market_of(terms, billable.known), allocation_of(billable)
    imported, exported, received, supplied = (
        by_holder(wh, terms) for wh in (*flows[:2], flows.received, flows.supplied)
    )
    left_in, left_out = imported - received, exported - supplied
    bought, sold = (imported, exported) if sharing.virtual else (left_in, left_out)
    rebate = -nearest(
        energy_value_micros(received, billable.agreed(sharing.network_rebate)[..., None])
    )
    fee_price = float(round(terms.config.tariff.sharing_fee * MICROS))
    alone = retail_micros(imported, exported, market)
    unshared_wh = billable["alone_battery_wh"] - billable["battery_wh"]  # had each served its home
    figures = {
        "grid_import_wh": left_in.sum(axis=1),
        "grid_export_wh": left_out.sum(axis=1),
        "shared_in_wh": received.sum(axis=1),
        "shared_out_wh": supplied.sum(axis=1),
        "grid_micros": nearest(retail_micros(bought, sold, market)) + rebate,
        "fee_micros": nearest(received.sum(axis=1) * fee_price / WH_PER_KWH),
        "alone_micros": nearest(alone + _retail_extra(imported - exported, unshared_wh, market)),
        "solo_micros": nearest(alone),
        "stored_micros": np.zeros_like(rebate),
        "error_micros": np.zeros_like(rebate),
    }
    cash, incomes = figures["grid_micros"] + figures["fee_micros"], _incomes(billable, flows)
    paid = earned = np.zeros_like(flows.received[:, 0])
    methods, method, priced = [BY_PRICE], np.zeros_like(rebate), None
    if sharing.rule in (PRICE, "mid-market"):
        buying, selling = meter_prices(billable, market)
        paid = nearest(energy_value_micros(flows.received, buying))
        earned = -nearest(energy_value_micros(flows.supplied, selling))
        transfer, priced = by_holder(paid + earned, terms), by_holder(paid * 1.0, terms)
    else:
        outside, saving = _savings(billable, market, flows, fee_price)
        owed, credits = cash.sum(axis=1) + nearest(outside.sum(axis=1)), np.zeros(cash.shape)
        played = flows
        if is_credited(terms):  # the rule splits the game in which no battery was steered
            credits = (effects := ControlEffects(billable)).credits()
            steered, played = key_allocation(billable), key_allocation(billable, effects.extra_wh)
            saving -= _savings(billable, market, steered, fee_price)[1]
            saving += _savings(billable, market, played, fee_price)[1]
            played = played._replace(need=flows.need + played.need - steered.need)
            alone = alone + _retail_extra(imported - exported, effects.extra_wh, market)
        need, offer = (nearest(by_holder(wh, terms)) for wh in (played.need, played.offer))
        total = owed + credits.sum(axis=1)
        games = AllottedGames(terms, billable["hours"], need, offer, saving, alone, total)
        trades = Trades(figures["shared_in_wh"].ravel(), figures["shared_out_wh"].ravel(), None)
        splits = RULES[sharing.rule].split(games.batch(trades))
        shares = zip(splits.shares.reshape(cash.shape) - credits, owed.tolist(), strict=True)
        transfer = np.array([apportion(exact, total) for exact, total in shares]) - cash
        figures["solo_micros"] = nearest(games.solo)
        figures["error_micros"] = nearest(splits.error).reshape(cash.shape)
        methods, method = splits.methods, method + splits.method[:, None]
    figures |= {"transfer_micros": transfer, "amount_micros": cash + transfer}

    marks = [sharing.allocation] + [WITH_INCOME] * any(not i.parts for i in sharing.incomes)
    of_meters = [wh.sum(axis=1) for wh in (flows.exported, flows.received, flows.supplied)]
    of_meters += [paid, earned, flow(billable, "lacking").max(axis=1)]
    of_meters += [nearest(micros.sum(axis=1)) for micros in incomes]
    of_members = member_items(figures, retail_micros(0 * sold, sold, market), rebate, priced)
    bands = no_bands(len(billable))
    if band_columns(terms):
        buying, selling = meter_prices(billable, market)
        bands = count_by_band(
            terms,
            {
                "grid_import": (bought, market.import_price[..., market.tariff]),
                "grid_export": (sold, market.export_price[..., market.tariff]),
                "network_rebate": (received, billable.agreed(sharing.network_rebate)[..., None]),
                "received": (flows.received, buying),
                "supplied": (flows.supplied, selling),
            },
        )
    items = Items(of_members, np.stack(of_meters, axis=1), bands)
    return Settled(figures, ["+".join([name, *marks]) for name in methods], method, items)


def is_credited(terms: Terms) -> bool:
    """Tell whether real batteries are credited before the rule splits an allocation's saving."""
    has_price = terms.config.sharing.rule in (PRICE, "mid-market")
    return terms.rules.steers_by_worth and has_devices(terms) and not has_price


def _retail_extra(net_wh: Ints, more_wh: Ints, market: Market) -> Floats:
    """Return how much more each member would pay its retailer, had it drawn so much more."""
    then, now = (
        retail_micros(np.maximum(wh, 0), np.maximum(-wh, 0), market)
        for wh in (net_wh + more_wh, net_wh)
    )
    return then - now


def meter_prices(billable: BillableHours, market: Market) -> tuple[Floats, Floats]:
    """Return each meter's buying and selling price, as [hour, interval, meter]."""
    meters = [meter for meter, _ in billable.terms.meters]
    buying, selling = agreed_prices(billable.terms, billable["agreed"], market)
    return (
        _by_meter(billable, buying, (meter.internal_price for meter in meters)),
        _by_meter(billable, selling, (meter.producer_price for meter in meters)),
    )


def meter_worth(billable: BillableHours, fee_price: float) -> tuple[Floats, Floats]:
    """Return what the members' energy bills save on a kWh that a meter receives, and supplies.

    In micros, as [hour, interval, meter]. Unlike `Worth`, it counts the community's own margin.
    """
    terms, market = billable.terms, market_of(billable.terms, billable.known)
    worth = worth_of(terms, market.import_price, market.export_price, billable["agreed"], fee_price)
    received, supplied = worth.received[..., terms.holder], worth.supplied[..., terms.holder]
    for income in terms.config.sharing.incomes:
        supplied = supplied + (1 - income.kept) * _income_prices(billable, income)
    if terms.config.sharing.rule != PRICE:
        return received, supplied
    buying, selling = meter_prices(billable, market)
    return received - buying, supplied + selling


def _by_meter(
    billable: BillableHours, usual: Floats, overrides: Iterable[AgreedPrice | None]
) -> Floats:
    prices = np.repeat(usual[..., None], len(billable.terms.meters), axis=2)
    for place, price in enumerate(overrides):
        if price is not None:
            prices[..., place] = billable.agreed(price)
    return prices


def _incomes(billable: BillableHours, flows: Allocation) -> list[Floats]:
    """Return each meter's earnings from each outside income, as [hour, interval, meter]."""
    incomes = billable.terms.config.sharing.incomes
    return [flows.supplied * _income_prices(billable, one) / WH_PER_KWH for one in incomes]


def _income_prices(billable: BillableHours, income: Income) -> Floats:
    overrides = (meter.income_prices.get(income.name) for meter, _ in billable.terms.meters)
    return _by_meter(billable, billable.agreed(income.price), overrides)


def _savings(
    billable: BillableHours, market: Market, flows: Allocation, fee_price: float
) -> tuple[Floats, Floats]:
    """Return what all members owe the community, and what they save, as [hour, interval]."""
    terms, sharing = billable.terms, billable.terms.config.sharing
    received, supplied = by_holder(flows.received, terms), by_holder(flows.supplied, terms)
    # An operator's received and supplied totals may differ. The community bears that at mid-market.
    outside = (received - supplied).sum(axis=2) * mid_market_price(market)
    outside = outside * (not sharing.virtual) / WH_PER_KWH
    for income, micros in zip(sharing.incomes, _incomes(billable, flows), strict=True):
        if income.parts is None:
            outside -= micros.sum(axis=2) * (1 - income.kept)
    worth = worth_of(terms, market.import_price, market.export_price, billable["agreed"], fee_price)
    saved = received * worth.received + supplied * worth.supplied
    return outside, saved.sum(axis=2) / WH_PER_KWH - outside
