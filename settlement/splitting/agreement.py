"""What a community has agreed about splitting its coalitions' costs."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from settlement.dispatch.market import Market
from settlement.model.terms import Terms
from settlement.numerics.arrays import Bools, Floats, Ints
from settlement.sharing.worth import agreed


@dataclass(frozen=True)
class SharingTerms:
    """The sharing rule, its parameters and the agreed prices for a block of hours."""

    rule: str
    samples: int | None
    pay_wear: bool
    tree: list[object] | None
    ids: list[str]  # of the whole community; `place` indexes it
    place: Ints  # [member]: its index in the community
    shares: Floats  # [member]
    is_asset: Bools
    seeds: list[int]  # [hour]
    buying: Floats  # [hour, interval]: what receivers pay, where energy has a price
    selling: Floats
    rebate: Floats

    def among(self, hour: int, member: Ints) -> Self:
        """Return the terms for one hour and the given members, who may be repeated."""
        this = slice(hour, hour + 1)
        return replace(
            self,
            place=self.place[member],
            shares=self.shares[member],
            is_asset=self.is_asset[member],
            seeds=self.seeds[this],
            buying=self.buying[this],
            selling=self.selling[this],
            rebate=self.rebate[this],
        )


def sharing_terms_of(terms: Terms, hours: Ints, varying: Ints, market: Market) -> SharingTerms:
    """Build the hours' sharing terms. `varying` is [hour, interval, `Terms.varying`]."""
    sharing, shape = terms.config.sharing, market.import_price.shape[:2]
    buying, selling = agreed_prices(terms, varying, market)
    return SharingTerms(
        rule=sharing.rule,
        samples=sharing.samples,
        pay_wear=terms.config.dispatch.pay_wear,
        tree=named_tree(terms),
        ids=terms.ids,
        place=np.arange(len(terms.ids)),
        shares=terms.shares,
        is_asset=terms.is_asset,
        seeds=terms.seeds(hours),
        buying=buying,
        selling=selling,
        rebate=agreed(sharing.network_rebate, terms, varying, shape),
    )


def default_terms(rule: str, seeds: list[int], market: Market) -> SharingTerms:
    """Build sharing terms from a rule's name alone, with defaults for everything else."""
    members, price = len(market.area), mid_market_price(market)
    return SharingTerms(
        rule=rule,
        samples=None,
        pay_wear=False,
        tree=None,
        ids=[],
        place=np.arange(members),
        shares=np.ones(members),
        is_asset=np.zeros(members, np.bool_),
        seeds=seeds,
        buying=price,
        selling=price,
        rebate=np.zeros_like(price),
    )


def mid_market_price(market: Market) -> Floats:
    """Return the midpoint of the members' mean import and export price, as [hour, interval]."""
    on_tariff = np.bincount(market.tariff, minlength=market.import_price.shape[2])
    both = ((market.import_price + market.export_price) * on_tariff).sum(axis=2)
    price: Floats = both / on_tariff.sum() / 2
    return price


def agreed_prices(terms: Terms, varying: Ints, market: Market) -> tuple[Floats, Floats]:
    """Return the prices that receivers pay and that suppliers get, as [hour, interval]."""
    sharing = terms.config.sharing
    buying = mid_market_price(market) * (not sharing.virtual)
    if sharing.internal_price is not None and sharing.rule != "mid-market":
        buying = agreed(sharing.internal_price, terms, varying, buying.shape)
    if sharing.producer_price is None:
        return buying, buying
    return buying, agreed(sharing.producer_price, terms, varying, buying.shape)


def named_tree(terms: Terms) -> list[object] | None:
    """Return the tree of member ids, or None if it is to be clustered from the readings."""
    tree = terms.config.sharing.tree
    if isinstance(tree, list):
        return tree
    buildings = defaultdict(list)
    for member in terms.members:
        if member.building and tree != "k-means":
            buildings[member.building].append(member.id)
    return list(buildings.values()) or ([] if tree == "buildings" else None)
