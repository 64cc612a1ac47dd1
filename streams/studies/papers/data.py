"""What the experiments run on: homes' loads, sun, wind and prices, by the hour."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from settlement.model.clock import Clock
from settlement.model.config import Community
from settlement.numerics.arrays import Floats, Ints
from settlement.planning.shared_assets import HOURS_PER_YEAR
from streams.errors import InputError
from streams.inputs.delivery import open_delivery
from streams.inputs.generation_file import read_generation
from streams.inputs.hints import FileHints
from streams.studies.history import MeteredHistory, hints_without, read_history
from streams.studies.papers import generated

HOMES = 250  # the most that any of the papers has
WEEK = 7 * 24
_FEWEST_HOMES = 4
_FEES_AND_TAXES = 0.072 + 0.0645  # per kWh, from table 6 of Alonso Pedrero et al.


@dataclass(frozen=True)
class Data:
    community: Community
    history: MeteredHistory  # by the hour; no load is below zero
    sun: Floats  # kWh per kW
    wind: Floats
    origins: dict[str, str]  # of the loads, the sun, the wind and the prices, in words
    notes: Sequence[str] = ()  # what the readers left out or repaired


def generated_data() -> Data:
    names = [f"home-{number:03}" for number in range(1, HOMES + 1)]
    terms = {"id": "generated", "timezone": "Europe/Vienna", "currency": "EUR"}
    tariff = {"import_price": _FEES_AND_TAXES, "export_price": 0}
    members = [{"id": name} for name in names]
    community = Community.model_validate(
        terms | {"interval_minutes": 60, "tariff": tariff, "members": members}
    )
    clock = community.clock
    hours = clock.hour_of(datetime(2019, 1, 1)) + np.arange(HOURS_PER_YEAR)
    prices = generated.spot_prices(hours, clock) + _FEES_AND_TAXES, np.zeros(len(hours))
    history = MeteredHistory(
        clock, names, hours, generated.loads_wh(HOMES, hours, clock), *prices, []
    )
    origins = {
        "Loads": "generated",
        "Sun": "generated",
        "Wind": "generated",
        "Prices": f"generated spot prices, plus {_FEES_AND_TAXES:g}",
    }
    return Data(community, history, generated.sun(hours, clock), _wind(hours), origins)


def read_data(
    config: Path,
    files: Sequence[Path],
    prices: Sequence[Path],
    plants: dict[str, Path | None],
    hints: FileHints,
) -> Data:
    """Read a community's data. `plants` has the `Sun` and `Wind` files; None means generated."""
    rest = hints_without(hints, [path for path in plants.values() if path], [*files, *prices])
    with open_delivery(config, files, [], prices, rest) as delivery:
        community = delivery.config
        made = {
            name: read_generation(path, community.clock, hints.of(path))
            for name, path in plants.items()
            if path
        }
        metered = read_history(delivery)
    history, at = _hourly(metered, files[0])
    output = {
        "Sun": generated.sun(history.intervals, history.clock),
        "Wind": _wind(history.intervals),
    }
    output |= {
        name: one.during(metered.intervals[at].ravel()).reshape(at.shape).sum(axis=1)
        for name, one in made.items()
    }
    named = ", ".join(file.name for file in files[:3]) + " and others" * (len(files) > 3)
    origins = {
        "Loads": f"what the members import in {named}",
        **{name: path.name if path else "generated" for name, path in plants.items()},
        "Prices": f"the import price of {config.name}",
    }
    return Data(community, history, output["Sun"], output["Wind"], origins, delivery.notes)


def average_day(values: Floats, hour: Ints) -> Floats:
    day: Floats = np.bincount(hour, values, 24) / np.bincount(hour, minlength=24).clip(1)
    return day


def _hourly(metered: MeteredHistory, source: Path) -> tuple[MeteredHistory, Ints]:
    """Return the history of whole hours, and their intervals' indices as [hour, interval].

    Exports are dropped, since each paper brings generation of its own.
    """
    per_hour = metered.clock.intervals_per_hour
    hours, first, count = np.unique(
        metered.intervals // per_hour, return_index=True, return_counts=True
    )
    hours, at = hours[count == per_hour], first[count == per_hour, None] + np.arange(per_hour)
    if len(hours) < WEEK:
        raise InputError(f"{source}: the papers need {WEEK} hours of readings, not {len(hours)}")
    using = np.flatnonzero((metered.load_wh[:, at] > 0).any(axis=(1, 2)))
    if len(using) < _FEWEST_HOMES:
        raise InputError(
            f"{source}: the papers need {_FEWEST_HOMES} members who import energy, not {len(using)}"
        )
    chosen, warnings = using[:HOMES], list(metered.warnings)
    if len(chosen) < len(metered.members):
        warnings.append(
            f"the papers take the first {HOMES} members who import energy, which leaves out "
            f"{len(metered.members) - len(chosen):,} of {len(metered.members):,} members"
        )
    hourly = replace(
        metered,
        clock=Clock(metered.clock.timezone, 60),
        members=[metered.members[member] for member in chosen],
        intervals=hours,
        load_wh=metered.load_wh[chosen].clip(0)[:, at].sum(axis=2),
        import_price=metered.import_price[at].mean(axis=1),
        export_price=np.zeros(len(hours)),
        warnings=warnings,
    )
    return hourly, at


def _wind(hours: Ints) -> Floats:
    made: Floats = generated.wind(2 * len(hours)).reshape(-1, 2).sum(axis=1)
    return made
