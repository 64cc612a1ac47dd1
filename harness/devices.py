"""Inverters that are simulated apart from the product, and a live loop that joins them to it."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import wattpool

OPERATORS_HOUR = 8  # when yesterday's late data come


class Inverter:
    """It starts empty. Its settings may be arrays, which makes it one for each home."""

    def __init__(self, capacity_wh, power_wh, efficiency):
        self.capacity, self.power, self.efficiency = capacity_wh, power_wh, efficiency
        self.level = 0.0 * capacity_wh

    def run(self, wanted_wh):
        gives = np.minimum(self.power, self.level * self.efficiency)
        takes = np.minimum(self.power, (self.capacity - self.level) / self.efficiency)
        flow = np.trunc(np.clip(wanted_wh, -gives, takes))
        self.level += np.where(flow > 0, flow * self.efficiency, flow / self.efficiency)
        return flow


def wanted_wh(need, setpoint, accepts="policy"):
    """Return the flow that a device aims at, using only the part of a setpoint that it accepts."""
    if setpoint is None:
        return -need
    if accepts == "modes":
        return {"normal": -need, "hold": max(-need, 0), "charge": np.inf}[setpoint["mode"]]
    least, most = setpoint["min_charge_wh"], setpoint["max_charge_wh"]
    if accepts == "limits":
        return min(max(-need, min(least, 0)), max(most, 0))
    return min(max(setpoint["grid_target_wh"] - need, least), most)


@dataclass(frozen=True)
class Delays:
    """How the data of the homes without a battery come. An operator's shares come next morning."""

    dead: dict[str, int] = field(default_factory=dict)  # the first interval that a meter misses
    late: str | None = None  # "D" or "M": on the morning after each day, or each month


@dataclass
class LiveRun:
    terms: dict
    readings: pd.DataFrame  # what the meters really measured
    prices: list
    in_time: float  # the part of the setpoints that had come when their interval began
    records: dict[str, list]

    def true_costs(self):
        """Return each member's cost, as billed once every reading has come."""
        books = wattpool.settle(self.terms, self.readings, prices=self.prices)
        assert books.rejected.empty
        return books.statements.groupby("member")["amount"].sum()


def run_live(terms, need_wh, delays=None, *, disobedient=(), spot=None):
    """Send each interval's readings as one message, made by what the devices did.

    `need_wh` has a column for each member and a row for each interval, and `spot` is a series of
    hourly prices per kWh. If all owners are `disobedient`, only the readings are worked out.
    """
    delays, per_hour = delays or Delays(), 60 // terms["interval_minutes"]
    batteries = {m["id"]: m["battery"] for m in terms["members"] if "battery" in m}
    inverters = {
        name: Inverter(b["capacity_kwh"] * 1000, b["power_kw"] * 1000 // per_hour, 0.95)
        for name, b in batteries.items()
    }
    steered = bool(batteries.keys() - set(disobedient))
    stream, records, prices = wattpool.Stream(terms), defaultdict(list), _points(spot)
    setpoints, measured, waiting, in_time = {}, [], [], 0

    def send(topic, message):
        for name, record in stream.send(topic, message) if steered else ():
            records[name].append(record)
            if name == "setpoints":
                setpoints[record["start"], record["member"]] = record

    def send_rows(rows):
        for first in range(0, len(rows), 4000):
            send(
                "readings",
                {"readings": rows[first : first + 4000], "more": first + 4000 < len(rows)},
            )

    for first in range(0, len(prices), 4000):
        send(
            "control", {"type": "prices", "series": "spot", "prices": prices[first : first + 4000]}
        )
    for number, (moment, needs) in enumerate(
        zip(need_wh.index, need_wh.to_dict("records"), strict=True)
    ):
        start, rows = moment.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"), []
        for name, need in needs.items():
            row, flow = {"meter": name, "start": start}, 0
            if name in inverters:
                in_time += (start, name) in setpoints
                told = None if name in disobedient else setpoints.get((start, name))
                flow = inverters[name].run(
                    wanted_wh(need, told, batteries[name].get("accepts", "policy"))
                )
                row["battery_level_wh"] = round(float(inverters[name].level))
            net = int(need + flow)
            rows.append(row | {"import_wh": max(net, 0), "export_wh": max(-net, 0)})
        shares = (
            _operators_shares(rows)
            if terms.get("sharing", {}).get("allocation") == "operator"
            else []
        )
        measured += [row | own for row, own in zip(rows, shares or [{}] * len(rows), strict=True)]
        rows = [row for row in rows if number < delays.dead.get(row["meter"], np.inf)]
        late = [row for row in rows if delays.late and row["meter"] not in inverters]
        send_rows([row for row in rows if not delays.late or row["meter"] in inverters])
        waiting += [(moment, row) for row in late + shares]
        if (moment.hour, moment.minute) == (OPERATORS_HOUR, 0) and (
            delays.late != "M" or moment.day == 1
        ):
            due = [row for then, row in waiting if then < moment.normalize()]
            waiting = waiting[len(due) :]
            send_rows(due)
    send_rows([row for _, row in waiting])
    send("readings", {"type": "flush"})
    part = in_time / (len(need_wh) * len(batteries))
    table = [pd.DataFrame(prices).rename(columns={"price": "spot"})] if prices else []
    return LiveRun(terms, pd.DataFrame(measured), table, part, records)


def _points(spot):
    if spot is None:
        return []
    hour = pd.Timedelta("1h")
    return [
        {"start": start.isoformat(), "end": (start + hour).isoformat(), "price": round(price, 6)}
        for start, price in spot.items()
    ]


def _operators_shares(rows):
    """Return the dynamic key's figures, rounded down, for one interval's readings."""
    needed, offered = (sum(row[name] for row in rows) for name in ("import_wh", "export_wh"))
    shared = min(needed, offered)
    return [
        {
            "meter": row["meter"],
            "start": row["start"],
            "shared_in_wh": row["import_wh"] * shared // max(needed, 1),
            "shared_out_wh": row["export_wh"] * shared // max(offered, 1),
        }
        for row in rows
    ]
