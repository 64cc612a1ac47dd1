"""What a kWh is worth to a community, under its tariffs, its scheme and its outside incomes.

The members' costs add up to what they import and export at their retail prices, less the worth of
what they receive from and supply to each other. What they pay each other cancels out. Billing,
control and the studies all take these four prices from here.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from settlement.model.sections.tariff import AgreedPrice
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints


class Worth(NamedTuple):
    """Micros per kWh, as [hour, interval, member]."""

    imported: Floats  # what it costs
    exported: Floats  # what it earns
    received: Floats  # what is saved where an imported kWh comes from the community
    supplied: Floats  # what is gained where an exported one goes to it; mostly negative


def worth_of(
    terms: Terms, import_price: Ints, export_price: Ints, varying: Ints, fee: float
) -> Worth:
    """Return the worth by retail prices, given by tariff, the network rebate and a sharing fee."""
    buys, sells = (
        price[..., terms.tariff].astype(np.float64) for price in (import_price, export_price)
    )
    sharing, real = terms.config.sharing, not terms.config.sharing.virtual
    rebate = agreed(sharing.network_rebate, terms, varying, buys.shape[:-1])[..., None]
    return Worth(buys, sells, buys * real + rebate - fee, -sells * real)


def with_incomes_and_levies(worth: Worth, terms: Terms, varying: Ints) -> Worth:
    """Add what is billed by the month: the members' part of outside incomes, and the levies."""
    imported, exported, received, supplied = worth
    for income in terms.config.sharing.incomes:
        usual = agreed(income.price, terms, varying, imported.shape[:-1])
        own = (meter.income_prices.get(income.name) for meter, _ in terms.meters)
        supplied = supplied + (1 - income.kept) * by_member(usual, own, terms, varying)
    for levy in terms.config.billing.levies:
        price = round(levy.price * MICROS)
        imported = imported + price * (levy.on != "received")
        received = received + price * {"received": -1, "grid": 1, "import": 0}[levy.on]
    return Worth(imported, exported, received, supplied)


def by_member(
    usual: Floats, by_meter: Iterable[AgreedPrice | None], terms: Terms, varying: Ints
) -> Floats:
    """Return a price for each member: that of its first meter that has one, or the usual."""
    prices = np.repeat(usual[..., None], len(terms.members), axis=-1)
    for price, place in reversed(list(zip(by_meter, terms.holder.tolist(), strict=True))):
        if price is not None:
            prices[..., place] = agreed(price, terms, varying, usual.shape)
    return prices


def agreed(price: AgreedPrice, terms: Terms, varying: Ints, shape: tuple[int, ...]) -> Floats:
    """Return an agreed price or share in millionths, as [hour, interval]."""
    if isinstance(price, int | float):
        return np.full(shape, float(round(price * MICROS)))
    column = list(terms.varying).index(price.model_dump_json())
    return varying[..., column].astype(np.float64)
