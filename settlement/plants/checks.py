"""Validates the configuration of an alliance of plants."""

import math

from settlement.model.base import ConfigError, Key
from settlement.model.config import Community
from settlement.model.sections.plants import MAX_PLANTS, Plant, VppSettings
from settlement.model.sections.tariff import minute_of_day
from settlement.plants.network import fees_between

MAX_TRADES = 10_000  # ordered pairs × intervals of a day


def check_alliance(config: Community) -> None:
    for number, member in enumerate(config.members):
        if member.plant and not config.vpp:
            raise ConfigError(("members", number, "plant"), "needs a [vpp] table")
        for name in ("battery", "area", "owners") if config.vpp else ():
            if getattr(member, name):
                cause = "is not for plants, which have `plant.storage` and `vpp.lines`"
                raise ConfigError(("members", number, name), cause)
        if member.plant:
            check_plant(("members", number, "plant"), member.plant, config.interval_minutes)
        if member.plant and member.plant.external and config.vpp:
            _check_external(("members", number, "plant"), member.plant, config.vpp)
    if config.vpp:
        _check_size(len(config.members), config.interval_minutes)
        _check_network(config, config.vpp)
        if config.tariff.sharing_fee:
            raise ConfigError(("tariff", "sharing_fee"), "plants pay `vpp.distance_fee` instead")


def _check_size(plants: int, step: int) -> None:
    most = min(MAX_PLANTS, int(0.5 + math.sqrt(0.25 + MAX_TRADES * step / 1440)))
    if plants > most:
        raise ConfigError(("members",), f"at {step} minutes, an alliance has at most {most} plants")


def _check_external(key: Key, plant: Plant, settings: VppSettings) -> None:
    if settings.solver == "central":
        raise ConfigError(
            (*key, "external"), "needs `vpp.solver = 'admm'` to keep its data private"
        )
    for name in sorted(plant.model_dump(exclude_defaults=True).keys() - {"external", "node"}):
        raise ConfigError(
            (*key, name), "belongs in the external plant's own file, as all can read this one"
        )


def check_plant(key: Key, plant: Plant, step: int) -> None:
    for name, profile in (("load_kw", plant.load_kw), ("renewable_kw", plant.renewable_kw)):
        if profile and 1440 % len(profile):
            raise ConfigError((*key, name), f"its {len(profile)} values do not divide a day evenly")
    if plant.renewable_kw and not plant.load_kw:
        raise ConfigError((*key, "renewable_kw"), "needs `load_kw` too, which may be [0]")
    for number, session in enumerate(plant.sessions):
        arrives = minute_of_day(session.arrives)
        most = max(session.stay_minutes - -arrives % step, 0) // step * step / 60 * session.power_kw
        if session.energy_kwh > most * (1 + 1e-12):
            cause = f"the whole intervals of its stay give at most {most:g} kWh"
            raise ConfigError((*key, "sessions", number, "energy_kwh"), cause)


def _check_network(config: Community, settings: VppSettings) -> None:
    ids, seen = {member.id for member in config.members}, set()
    for number, given in enumerate(settings.distances):
        pair = frozenset(given.between)
        if len(pair & ids) != 2 or pair in seen:
            cause = "must name two different members, and each pair only once"
            raise ConfigError(("vpp", "distances", number, "between"), cause)
        seen.add(pair)
    for number, line in enumerate(settings.lines):
        if len(set(line.between)) != 2 or max(line.resistance, line.reactance) < 1e-6:
            cause = "must join two different nodes, with an impedance of at least 0.000001"
            raise ConfigError(("vpp", "lines", number), cause)
    fees_between(config.members, settings)
