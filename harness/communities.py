"""Made-up communities and their readings."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from settlement.model.config import Community
from settlement.model.messages import Reading

MONDAY = datetime.fromisoformat("2026-03-02T00:00:00Z")
BATTERY = {"capacity_kwh": 5, "power_kw": 2}


def at(moment):
    """An ISO stamp, or hours after `MONDAY`."""
    if isinstance(moment, str):
        return datetime.fromisoformat(moment)
    return moment if isinstance(moment, datetime) else MONDAY + timedelta(hours=moment)


def stamp(moment):
    return pd.Timestamp(at(moment)).tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")


def community(members="ab", **terms):
    """Hourly, in UTC, at 0.20 in and 0.10 out. A member is an id or a table."""
    return Community.model_validate(
        {
            "id": "test",
            "timezone": "UTC",
            "currency": "EUR",
            "interval_minutes": 60,
            "tariff": {"import_price": 0.2, "export_price": 0.1},
            "members": [{"id": m} if isinstance(m, str) else m for m in members],
        }
        | terms
    )


def reading(meter, moment, need_wh=None, **fields):
    """`need_wh` is negative for a surplus."""
    if need_wh is not None:
        fields |= {"import_wh": max(need_wh, 0), "export_wh": max(-need_wh, 0)}
    return Reading(meter=meter, start=at(moment), **fields)


def hours(span, **need_wh):
    """The same hourly reading from each meter, in order of time."""
    return [reading(meter, hour, need) for hour in span for meter, need in need_wh.items()]


def random_community(seed, **terms):
    """Four to seven members under randomly chosen terms. `twin-1` and `twin-2` are identical."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def member():
        battery = {
            "capacity_kwh": pick(0.7, 3, 9.8),
            "power_kw": pick(0.5, 2, 5),
            "charge_efficiency": pick(0.85, 0.95, 1),
            "discharge_efficiency": pick(0.9, 1),
            "reserve": pick(0, 0.15),
        }
        return {"battery": pick(None, battery), "tariff": pick(None, None, "other")}

    twin = member()
    members = [{"id": f"twin-{n}", **twin} for n in (1, 2)]
    members += [{"id": f"home-{n}", **member()} for n in range(random.integers(2, 6))]
    if random.random() < 0.3:
        members = [
            m | {"area": "north" if "twin" in m["id"] else pick("north", "south")} for m in members
        ]
    peak = {"from": "16:00", "to": "21:00", "import_price": 0.3517}
    chosen = {
        "interval_minutes": pick(15, 30, 60),
        "tariff": {
            "import_price": 0.2113,
            "export_price": pick(0.0871, -0.05, 0.25),
            "sharing_fee": pick(0, 0.0133),
            "bands": pick([], [peak]),
        },
        "tariffs": {"other": {"import_price": 0.2731, "export_price": 0.0597}},
        "formation": pick({}, {"method": "stable", "max_size": pick(2, 3)}),
        "dispatch": {
            "controller": pick("online-coalition", "lookahead", "pooled"),
            "horizon_hours": 5,
            "theta": pick(1, 0.5),
        },
        "sharing": {"rule": pick("equal", "proportional", "egalitarian", "nash", "shapley")},
    }
    return community(members, **(chosen | terms))


def random_readings(config, seed, span=range(30)):
    """Load and sunshine for each hour of `span`, in order of time."""
    random = np.random.default_rng(seed)
    intervals = config.clock.intervals_per_hour
    moments = np.arange(span.start * intervals, span.stop * intervals) / intervals
    sun = np.sin(np.pi * (moments % 24 - 6) / 12).clip(0)
    series = {}
    for member in sorted(config.members, key=lambda member: member.id):
        load = random.integers(0, 2000 // intervals, len(moments))
        generation = (
            sun * random.choice([0, 2500, 7000]) * random.random(len(moments))
        ) // intervals
        own = (load.tolist(), generation.astype(int).tolist())
        series[member.id] = series["twin-1"] if member.id == "twin-2" else own
    return [
        reading(meter, float(moment), load_wh=load[row], generation_wh=generation[row])
        for row, moment in enumerate(moments)
        for meter, (load, generation) in series.items()
    ]
