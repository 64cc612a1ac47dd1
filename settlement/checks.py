"""Validates a configuration for faults that show only when its parts are read together."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from settlement.dispatch.controllers import CONTROLLERS
from settlement.formation.methods import METHODS, refusal
from settlement.formation.problem import ProblemSize
from settlement.model.base import MAX_METERS, ConfigError, Key
from settlement.model.clock import HOUR_S, Clock
from settlement.model.config import Community
from settlement.model.faults import CONFIG_FAULTS, as_config_error, first_fault, unknown_name
from settlement.model.sections.tariff import Times, minute_of_day
from settlement.model.terms import Terms, TermsSchedule
from settlement.plants.checks import check_alliance
from settlement.sharing import rules
from settlement.sharing.checks import agreed_bands, check_scheme, check_shares
from settlement.sharing.library import check_tree
from settlement.sharing.trading import at_internal_price


def checked_schedule(config: Community) -> TermsSchedule:
    """Return the schedule of terms; raise `ConfigError` if any hour could not be settled."""
    _check_ids(config)
    _check_names(config)
    changed = config
    for number, change in config.changes_in_order():
        try:
            changed = changed.changed_by(change)
            _check_names(changed)
        except CONFIG_FAULTS as error:
            fault = first_fault(error, Community)
            raise ConfigError(_in_change(fault.key, number, config), fault.cause) from None
    _check_dates(config)
    schedule = TermsSchedule(config.model_dump_json())
    if len(schedule.meter_ids) > MAX_METERS:
        raise ConfigError(("members",), f"a community has at most {MAX_METERS:,} meters")
    for epoch in range(len(schedule.starts)):
        _check_meters(schedule.terms(epoch))
        _check_sizes(schedule.terms(epoch))
        check_shares(schedule.terms(epoch))
    return schedule


def _in_change(key: Key, number: int, config: Community) -> Key:
    if key[:1] == ("members",) and len(key) > 1 and isinstance(key[1], int):
        updated = [update["id"] for update in config.changes[number].members]
        if (member := config.members[key[1]].id) in updated:
            key = ("members", updated.index(member), *key[2:])
    return ("changes", number, *key)


def _check_ids(config: Community) -> None:
    ids: set[str] = set()
    for number, member in enumerate(config.members):
        if member.id in ids:
            raise ConfigError(("members", number, "id"), f"{member.id!r} is listed twice")
        ids.add(member.id)
    for number, change in enumerate(config.changes):
        updated: set[str] = set()
        for place, update in enumerate(change.members):
            key = ("changes", number, "members", place, "id")
            if not isinstance(update.get("id"), str) or update["id"] not in ids:
                cause = "must name one of `members`; list a newcomer there, with `joined`"
                raise ConfigError(key, cause)
            if update["id"] in updated:
                raise ConfigError(key, f"{update['id']!r} is listed twice")
            updated.add(update["id"])


def _one_of(key: Key, name: str, names: Collection[str]) -> None:
    if name not in names:
        raise ConfigError(key, unknown_name(name, names))


def _check_names(config: Community) -> None:
    _one_of(("formation", "method"), config.formation.method, METHODS)
    _one_of(("dispatch", "controller"), config.dispatch.controller, CONTROLLERS)
    _one_of(("sharing", "rule"), config.sharing.rule, rules.RULES)
    _check_references(config)
    check_alliance(config)
    check_scheme(config)
    for key, agreed in agreed_bands(config):
        _check_times(agreed, key, config.clock)
    for name in sorted(config.areas.keys() - {member.area for member in config.members}):
        raise ConfigError(("areas", name), "is the `area` of no member")
    _check_batteries(config)
    for number, member in enumerate(config.members):
        if member.tariff:
            _one_of(("members", number, "tariff"), member.tariff, config.tariffs)
    for number, band in enumerate(config.tariff.bands):
        _check_times(band, ("tariff", "bands", number), config.clock)
    for name, tariff in config.tariffs.items():
        for number, band in enumerate(tariff.bands):
            _check_times(band, ("tariffs", name, "bands", number), config.clock)


def _check_batteries(config: Community) -> None:
    has_price = rules.RULES[config.sharing.rule].split is at_internal_price
    rewards = config.dispatch.owner_reward is not None
    if rewards and (config.vpp or not has_price):
        cause = (
            "needs a rule that has a price for energy; the others credit the owner by themselves"
        )
        raise ConfigError(("dispatch", "owner_reward"), cause)
    if config.dispatch.pay_wear and has_price and not rewards:
        cause = "needs a rule that has no price for energy, or else dispatch.owner_reward"
        raise ConfigError(("dispatch", "pay_wear"), cause)
    for number, member in enumerate(config.members):
        if (battery := member.battery) and battery.mode != "metered":
            name = "meter" if battery.meter else "accepts"
            if battery.meter or battery.accepts != "policy":
                raise ConfigError(("members", number, "battery", name), 'needs mode = "metered"')


def _check_times(band: Times, key: Key, clock: Clock) -> None:
    own = replace(clock, timezone=band.timezone or clock.timezone)
    for name, time in (("from", band.start), ("to", band.end)):
        if (60 * minute_of_day(time) + own.phase_s - clock.phase_s) % clock.interval_s:
            cause = f"{time} falls within an interval of {clock.interval_minutes} minutes"
            raise ConfigError((*key, name), cause)


def _check_references(config: Community) -> None:
    members = {member.id: member for member in config.members}
    tree = config.sharing.tree if isinstance(config.sharing.tree, list) else []
    with as_config_error("sharing", "tree"):
        check_tree(tree, list(members))
    for number, asset in enumerate(config.members):
        key = ("members", number, "owners")
        for owner in asset.owners:
            if owner not in members or members[owner].owners:
                raise ConfigError(key, f"{owner!r} must be a member, and not an asset itself")
        if asset.owners and not any(asset.owners.values()):
            raise ConfigError(key, "at least one owner needs a weight above 0")
    # Otherwise those without one would get the default, which may dwarf fractions such as 0.05.
    given = {member.share is None for member in config.members if not member.owners}
    if len(given) > 1 and not config.sharing.by_meter:
        number = next(n for n, m in enumerate(config.members) if m.share is None and not m.owners)
        raise ConfigError(
            ("members", number, "share"), "is missing; give every member one, or none"
        )


def _check_dates(config: Community) -> None:
    clock = config.clock
    for key, day in config.dates():
        if (clock.seconds(day) - clock.phase_s) % HOUR_S or day.microsecond:
            raise ConfigError(key, "terms change only on a whole hour of the community's clock")
        # A date alone is the day's beginning, even where clocks change at midnight.
        if day.hour and clock.seconds(day) != clock.seconds(day.replace(fold=1)):
            cause = f"the clocks of {config.timezone} skip or repeat it; add the UTC offset"
            raise ConfigError(key, cause)
    for key, member in config.tenures():
        spans = [((*key, "left"), member.joined, member.left)]
        for place, meter in enumerate(member.meters or []):
            spans.append(((*key, "meters", place, "until"), meter.start, meter.until))
        for end_key, start, end in spans:
            if start and end and clock.seconds(end) <= clock.seconds(start):
                raise ConfigError(end_key, "must be later than the start")


def _check_meters(terms: Terms) -> None:
    holders: dict[str, str] = {}
    for meter, place in terms.meters:
        if meter.id in holders:
            number = [member.id for member in terms.config.members].index(terms.ids[place])
            raise ConfigError(
                ("members", number, "meters"),
                f"{holders[meter.id]!r} holds the meter {meter.id!r} at the same time; "
                "hand it over with `until` and `from`",
            )
        holders[meter.id] = terms.ids[place]


def _check_sizes(terms: Terms) -> None:
    config, size = terms.config, terms.largest_coalition
    if config.sharing.by_meter:
        if cause := rules.refusal(config.sharing.rule, size):
            raise ConfigError(("sharing", "rule"), cause)
        return
    if not CONTROLLERS[config.dispatch.controller].shares:
        return
    largest_area = int(np.bincount(terms.area).max(initial=0))
    shape = ProblemSize(len(terms.members), size, largest_area, config.formation.search)
    if cause := refusal(config.formation.method, shape):
        raise ConfigError(("formation", "method"), cause)
    if cause := rules.refusal(config.sharing.rule, size):
        raise ConfigError(("sharing", "rule"), f"{cause}; set formation.max_size")
