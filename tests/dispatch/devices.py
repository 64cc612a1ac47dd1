"""Bills worked out apart from the product, and a loop that joins inverters to a stream."""

from collections import defaultdict

import numpy as np

from harness.devices import Inverter, wanted_wh
from tests.scenario import Pipeline, reading, stamp


def cost(net_wh, buys, sells):
    return np.where(net_wh > 0, net_wh * buys, net_wh * sells) / 1000


def metered(member, **battery):
    efficiencies = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    given = {"capacity_kwh": 6, "power_kw": 3, "mode": "metered"} | efficiencies | battery
    return {"id": member, "battery": given}


class Loop:
    """Hourly messages, each made by what the devices did with the setpoint before."""

    def __init__(self, config, *, rogues=None, reports="level"):
        """`rogues` says, by member, what its device wants from its need and its setpoint."""
        self.run, self.rogues, self.reports = Pipeline(config), rogues or {}, reports
        self.real, self.shadow = (
            {
                m.id: Inverter(b.capacity_kwh * 1000, b.power_kw * 1000, b.charge_efficiency)
                for m in config.members
                if (b := m.battery)
            }
            for _ in range(2)
        )
        self.net, self.alone, self.flow, self.levels = (defaultdict(list) for _ in range(4))

    def play(self, need_wh):
        """`need_wh` is by member and hour."""
        for hour in range(len(next(iter(need_wh.values())))):
            latest = self.run.records["setpoints"][-len(self.real) :]
            told = {s["member"]: s for s in latest if s["start"] == stamp(hour)}
            homes = (self._home(m, hour, int(n[hour]), told.get(m)) for m, n in need_wh.items())
            self.run.read([row for rows in homes for row in rows])
        return self

    def _home(self, member, hour, need, setpoint):
        flow, alone, fields, more = 0, 0, {}, []
        if member in self.real:
            wanted = self.rogues.get(member, wanted_wh)(need, setpoint)
            flow, alone = int(self.real[member].run(wanted)), int(self.shadow[member].run(-need))
            self.levels[member].append(round(float(self.real[member].level)))
            if self.reports == "level":
                fields = {"battery_level_wh": self.levels[member][-1]}
            elif self.reports == "meter":
                more = [reading(f"{member}-battery", hour, flow)]
        self.net[member].append(need + flow)
        self.alone[member].append(need + alone)
        self.flow[member].append(flow)
        return [reading(member, hour, need + flow, **fields), *more]


def ignoring(need, setpoint):
    return -need


def homes(seed, days, sunny="ab", shady="cd"):
    """Generated needs in Wh, by member and hour, with clouds that all share and evening peaks."""
    random, hour = np.random.default_rng(seed), np.arange(24 * days) % 24
    sun = np.sin(np.pi * (hour - 6) / 12).clip(0) * random.uniform(0.5, 1, days).repeat(24)
    usual = 400 + 900 * ((hour >= 17) & (hour < 21))
    return {
        m: (usual * random.uniform(0.4, 1.6, len(hour)) - 3000 * sun * (m in sunny)).astype(int)
        for m in sunny + shady
    }
