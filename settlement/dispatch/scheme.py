"""The community's scheme as a real battery's plan sees it: what its meter's next Wh costs.

A plan has only each member's net need. So a legal key counts as one of two kinds: fixed shares, or
all export going to whoever may receive. That is exact for one meter a member and one round.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from settlement.dispatch.market import Market
from settlement.model.handoffs import EXPORT, IMPORT, Closed, Outlook
from settlement.model.sections.schemes import Round
from settlement.model.terms import MICROS, Terms
from settlement.numerics.arrays import Floats, Ints, leaf
from settlement.sharing.worth import agreed, with_incomes_and_levies, worth_of

POLICY, LIMITS, MODES = range(3)
IMPORTED, EXPORTED, RECEIVED, SUPPLIED = range(4)
_RANGE_PER_DEVIATION = 1.73  # of a uniform error


class Scheme(NamedTuple):
    """The terms over one hour's horizon, whose steps are its intervals and then the later hours."""

    worth: Floats  # [step, IMPORTED … SUPPLIED, member]
    share: Floats  # [step, member]; if not `fixed`, 1 for all who may receive
    participation: Floats  # [member]
    fixed: bool
    only_if_it_pays: bool  # a coalition shares nothing at a loss, but a key does


class Others(NamedTuple):
    """What the rest of a battery's coalition needs and offers in one step, in Wh."""

    need: float
    need_worth: float
    offer: float
    offer_worth: float
    spread: float  # the standard deviation of the difference
    shares: float  # of those in need


@lru_cache(maxsize=1024)
def accepts_of(terms: Terms) -> Ints:
    """Return what each member's device accepts: `POLICY`, `LIMITS` or `MODES`."""
    names = (m.battery.accepts if m.battery else "policy" for m in terms.members)
    return np.array([("policy", "limits", "modes").index(name) for name in names], np.int64)


@lru_cache(maxsize=1024)
def shares_all_it_can(terms: Terms) -> bool:
    """Tell whether any member's surplus may take the place of any other's import."""
    sharing = terms.config.sharing
    if not sharing.by_meter:
        return True
    whole = all(meter.participation == 1 for meter, _ in terms.meters)
    return whole and not sharing.virtual and any(key == "dynamic" for key in _keys(terms))


@lru_cache(maxsize=1024)
def plans_as_one(terms: Terms) -> bool:
    """Tell whether a coalition's real batteries can plan as one, as all Wh are alike to it."""
    config, sharing = terms.config, terms.config.sharing
    extras = sharing.incomes or sharing.network_rebate or config.billing.levies
    alike = len(terms.tariffs) == 1 and not (extras or accepts_of(terms).any())
    return not terms.rules.steers_by_worth or (alike and shares_all_it_can(terms))


def _keys(terms: Terms) -> list[str]:
    sharing = terms.config.sharing
    return [one.key or sharing.legal_key for one in sharing.rounds or [Round()]]


def scheme_of(terms: Terms, event: Closed | Outlook, hour: int, market: Market) -> Scheme:
    """Build the scheme for the horizon of one of an event's hours, counted from 0."""
    later, varying = event.later_price[hour], event.agreed
    buys = np.concatenate([event.import_price[hour], later[:, IMPORT]])
    sells = np.concatenate([event.export_price[hour], later[:, EXPORT]])
    if terms.varying:
        varying = np.concatenate([event.agreed[hour], event.later_agreed[hour]])
    worth = with_incomes_and_levies(
        worth_of(terms, buys, sells, varying, market.fee), terms, varying
    )
    participation, by_key = np.ones(len(terms.ids)), terms.config.sharing.by_meter
    for meter, place in reversed(terms.meters):
        participation[place] = meter.participation
    share: Floats = np.ones(worth.imported.shape)
    keys = set(_keys(terms))
    if by_key and "dynamic" not in keys:
        share = _shares(terms, varying, len(buys))
    fixed = by_key and keys == {"static"}
    share = share if fixed else (share > 0).astype(np.float64)
    return Scheme(np.stack(worth, axis=1), share, participation, fixed, not by_key)


def _shares(terms: Terms, varying: Ints, steps: int) -> Floats:
    """Return each member's part of all export over all rounds, as [step, member]."""
    usual = np.zeros((steps, len(terms.ids))) + [member.share or 0.0 for member in terms.members]
    for meter, place in terms.meters:
        if meter.share is not None:
            usual[:, place] += agreed(meter.share, terms, varying, (steps,)).clip(0) / MICROS
    if not any(member.has_share for member in terms.config.members):
        usual[:] = 1
    total, left = np.zeros_like(usual), np.zeros((steps, 1))
    for number, one in enumerate(terms.config.sharing.rounds or [Round()]):
        shares = usual
        if one.shares is not None:
            given = [one.shares.get(meter.id, 0.0) for meter, _ in terms.meters]
            shares = np.bincount(terms.holder, given, len(terms.ids))[None].astype(np.float64)
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
        pool = left + (float(number == 0) if one.part is None else one.part)
        total, left = total + pool * shares, pool * (1 - shares.sum(axis=1, keepdims=True))
    return total


@leaf
def others_of(
    owner: int, group: Ints, position: Floats, spread: Floats, scheme: Scheme, step: int
) -> Others:
    """Add up the meters of a coalition but for one. `position` and `spread` are by member."""
    need = need_worth = offer = offer_worth = variance = shares = 0.0
    for member in group:
        if member == owner:
            continue
        wh = position[member] * scheme.participation[member]
        variance += spread[member] * spread[member]
        if wh < 0:
            offer, offer_worth = offer - wh, offer_worth - wh * scheme.worth[step, SUPPLIED, member]
        elif wh > 0 and scheme.share[step, member] > 0:
            need, need_worth = need + wh, need_worth + wh * scheme.worth[step, RECEIVED, member]
            shares += scheme.share[step, member]
    # No error is larger than all the flows, so at night nobody is thought to have a surplus.
    deviation = min(np.sqrt(variance), (need + offer) / _RANGE_PER_DEVIATION)
    return Others(need, need_worth, offer, offer_worth, deviation, shares)


@leaf
def expected_cost(
    owner: int,
    own_wh: float,
    own_spread: float,
    others: Others,
    group: Ints,
    position: Floats,
    spread: Floats,
    scheme: Scheme,
    step: int,
) -> float:
    """Return the owner's retail cost less all that sharing saves, in Wh × micros per kWh."""
    exported = -_expected_least(own_wh, 0.0, own_spread)
    imported, worth = own_wh + exported, scheme.worth[step]
    cost = imported * worth[IMPORTED, owner] - exported * worth[EXPORTED, owner]
    wants = imported * scheme.participation[owner] * (scheme.share[step, owner] > 0)
    gives = exported * scheme.participation[owner]
    need, offer = others.need + wants, others.offer + gives
    if need <= 0 or offer <= 0:
        return float(cost)
    supplied = (others.offer_worth + gives * worth[SUPPLIED, owner]) / offer
    if not scheme.fixed:
        each = (others.need_worth + wants * worth[RECEIVED, owner]) / need + supplied
        each = max(each, 0.0) if scheme.only_if_it_pays else each
        return float(cost - max(_expected_least(need, offer, others.spread), 0.0) * each)
    cost -= min(wants, scheme.share[step, owner] * offer) * (worth[RECEIVED, owner] + supplied)
    for member in group:
        wh = position[member] * scheme.participation[member]
        if member != owner and wh > 0:
            deviation = min(spread[member], wh / _RANGE_PER_DEVIATION)
            received = _expected_least(wh, scheme.share[step, member] * offer, deviation)
            cost -= received * (worth[RECEIVED, member] + supplied)
    return float(cost)


@leaf
def _expected_least(one: float, other: float, deviation: float) -> float:
    """Return the mean of the lesser of two figures, whose difference has a uniform error."""
    reach = _RANGE_PER_DEVIATION * deviation
    overlap = reach - abs(one - other)
    return min(one, other) - (overlap * overlap / (4 * reach) if overlap > 0 else 0.0)
