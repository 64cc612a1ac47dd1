"""Validates a sharing scheme, above all for settings that would be silently ignored."""

from collections.abc import Iterator

from settlement.model.base import ConfigError, Key
from settlement.model.config import Community
from settlement.model.faults import unknown_name
from settlement.model.sections.members import Meter
from settlement.model.sections.schemes import ROUNDING_OF_PARTS
from settlement.model.sections.tariff import AgreedBand, BandedPrice
from settlement.model.terms import Terms
from settlement.sharing.rules import PRICE, RULES

_NEEDS_ALLOCATION = "needs a sharing.allocation other than `coalitions`"
_NEEDS_PRICE = 'needs sharing.rule = "price"'
_OF_A_METER = ("share", "participation", "internal_price", "producer_price", "income_prices")


def check_scheme(config: Community) -> None:
    sharing, meters = config.sharing, list(_meters(config))
    for key, meter in meters:
        _check_meter(key, meter, config)
    _check_nesting(meters)
    if sharing.rule != PRICE and sharing.producer_price is not None:
        raise ConfigError(("sharing", "producer_price"), _NEEDS_PRICE)
    for number, member in enumerate(config.members):
        if member.reverse_charge and member.sales_vat_rate:
            cause = "must be left out with `reverse_charge`"
            raise ConfigError(("members", number, "sales_vat_rate"), cause)
    if config.vpp and (sharing.by_meter or sharing.network_rebate or sharing.rule == PRICE):
        raise ConfigError(("sharing",), "the trades of plants follow `vpp.allocation`")
    if sharing.by_meter:
        _check_allocation(config)
        _check_rounds(config, {meter.id for _, meter in meters})
        return
    for name in ("virtual", "rounds", "incomes"):
        if getattr(sharing, name):
            raise ConfigError(("sharing", name), _NEEDS_ALLOCATION)


def check_shares(terms: Terms) -> None:
    """Raise `ConfigError` if the static key's shares under these terms add up to more than 1."""
    sharing = terms.config.sharing
    given = [m.share for m, _ in terms.meters] + [member.share for member in terms.members]
    total = sum(share for share in given if isinstance(share, float))
    if sharing.legal_key == "static" and sharing.by_meter and total > 1 + ROUNDING_OF_PARTS:
        cause = f"the shares add up to {total:g}; write parts of 1, such as 0.25 for 25 %"
        raise ConfigError(("members",), cause)


def agreed_bands(config: Community) -> Iterator[tuple[Key, AgreedBand]]:
    sharing = config.sharing
    tables: list[tuple[Key, object]] = [(("sharing",), sharing), *_meters(config)]
    tables += [(("sharing", "incomes", n), income) for n, income in enumerate(sharing.incomes)]
    for key, table in tables:
        for name, price in (vars(table) | getattr(table, "income_prices", {})).items():
            if isinstance(price, BandedPrice):
                yield from (((*key, name, "bands", n), b) for n, b in enumerate(price.bands))


def _meters(config: Community) -> Iterator[tuple[Key, Meter]]:
    for number, member in enumerate(config.members):
        for place, meter in enumerate(member.all_meters):
            yield ("members", number, "meters", place), meter


def _check_meter(key: Key, meter: Meter, config: Community) -> None:
    sharing = config.sharing
    for name in _OF_A_METER:
        if getattr(meter, name) == Meter.model_fields[name].default:
            continue
        if not sharing.by_meter:
            raise ConfigError((*key, name), _NEEDS_ALLOCATION)
        if name == "share" and sharing.legal_key == "dynamic" and not sharing.rounds:
            raise ConfigError((*key, name), "the dynamic key has no shares")
        if name.endswith("_price") and sharing.rule != PRICE:
            raise ConfigError((*key, name), _NEEDS_PRICE)
    incomes = [income.name for income in sharing.incomes]
    for name in meter.income_prices.keys() - incomes:
        raise ConfigError((*key, "income_prices", name), "is not a name in sharing.incomes")


def _check_nesting(meters: list[tuple[Key, Meter]]) -> None:
    outer = {meter.id: meter.behind for _, meter in meters}
    for key, meter in meters:
        name, seen = meter.behind, {meter.id}
        while name:
            if name not in outer:
                raise ConfigError((*key, "behind"), unknown_name(name, outer))
            if name in seen:
                raise ConfigError((*key, "behind"), "a meter cannot lie behind itself")
            seen.add(name)
            name = outer[name]


def _check_allocation(config: Community) -> None:
    sharing = config.sharing
    if RULES[sharing.rule].key:
        cause = f'`{sharing.rule}` has a key of its own; with an allocation, write "price"'
        raise ConfigError(("sharing", "rule"), cause)
    if sharing.rule != PRICE and sharing.internal_price is not None:
        raise ConfigError(("sharing", "internal_price"), _NEEDS_PRICE)
    for name in ("max_size", "island"):
        if getattr(config.formation, name):
            raise ConfigError(("formation", name), 'needs sharing.allocation = "coalitions"')
    for number, member in enumerate(config.members):
        if member.battery and member.battery.mode == "simulated":
            if sharing.allocation == "operator":
                cause = 'the operator allots the flows as they were metered; write mode = "metered"'
                raise ConfigError(("members", number, "battery"), cause)
            if not member.all_meters:
                cause = "is missing: a key allots to meters, so name the one the battery is behind"
                raise ConfigError(("members", number, "meters"), cause)
        if member.share and any(meter.share is not None for meter in member.all_meters):
            raise ConfigError(("members", number, "share"), "give it here or by meter, not both")
    for number, income in enumerate(sharing.incomes):
        if [other.name for other in sharing.incomes].count(income.name) > 1:
            raise ConfigError(("sharing", "incomes", number, "name"), "is listed twice")
        if income.parts is None and sharing.rule in (PRICE, "mid-market"):
            cause = f"is missing, and the rule `{sharing.rule}` divides no income"
            raise ConfigError(("sharing", "incomes", number, "parts"), cause)


def _check_rounds(config: Community, meters: set[str]) -> None:
    sharing, key = config.sharing, ("sharing", "rounds")
    shared = any(member.has_share for member in config.members)
    if not shared and not sharing.rounds and sharing.legal_key == "static":
        raise ConfigError(("members",), "the static key needs a `share` for each receiving meter")
    parts = (number == 0 if r.part is None else r.part for number, r in enumerate(sharing.rounds))
    if sum(parts) > 1 + ROUNDING_OF_PARTS:
        raise ConfigError(key, "the parts add up to more than 1; the first round's default is 1")
    for number, one in enumerate(sharing.rounds):
        for name in sorted((one.shares or {}).keys() - meters):
            raise ConfigError((*key, number, "shares", name), unknown_name(name, meters))
        if (one.key or sharing.legal_key) != "static":
            continue
        if one.shares is None and not shared:
            raise ConfigError((*key, number, "shares"), "is missing, and no meter has a `share`")
        if sum((one.shares or {}).values()) > 1 + ROUNDING_OF_PARTS:
            raise ConfigError((*key, number, "shares"), "the shares add up to more than 1")
