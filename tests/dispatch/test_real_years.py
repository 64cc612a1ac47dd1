"""Control in a closed loop over real communities' years, against a truth worked out here."""

import tomllib
from functools import cache

import numpy as np
import pandas as pd
import pytest

from harness.devices import Inverter
from settlement.planning.inverters import InverterFaults
from streams.inputs.delivery import open_delivery
from streams.studies.closed_loop import ReplayedHandoffs
from tests.dispatch.devices import cost

CASES = ["fontana", "fontana-tou", pytest.param("london", marks=pytest.mark.soak)]


class Year:
    """A case under one controller. Arrays are by interval and member."""

    def __init__(self, folder, controller, tariff=""):
        text = (folder / "community.toml").read_text().replace("[tariff]\n", f"[tariff]\n{tariff}")
        config = folder / f"{controller}-{len(tariff)}.toml"
        config.write_text(f'{text}\n[dispatch]\ncontroller = "{controller}"\n')
        with open_delivery(config, [folder / "readings.csv"], [], []) as delivery:
            self.history = ReplayedHandoffs(delivery)
        terms = tomllib.loads(text)
        members = sorted(terms["members"], key=lambda member: member["id"])
        self.ids = [member["id"] for member in members]
        self.need = self._need(folder, terms)
        peak = (self.need.index.hour >= 16) & (self.need.index.hour < 21)
        prices = terms["tariff"]
        dear = prices.get("bands", [prices])[0]["import_price"]
        self.buys, self.sells = np.where(peak, dear, prices["import_price"]), prices["export_price"]
        capacity = np.array([m.get("battery", {}).get("capacity_kwh", 0) * 1000 for m in members])
        inverters = Inverter(capacity, 5000 * terms["interval_minutes"] / 60, 0.95)
        self.alone = self.need + np.array([inverters.run(-row) for row in self.need.to_numpy()])

    def _need(self, folder, terms):
        """Where a meter has a gap, nobody knows the truth, so the product's estimate stands in."""
        rows = pd.read_csv(folder / "readings.csv", dtype={"start": "category"})
        rows["wh"] = ((rows.load_kwh - rows.generation_kwh) * 1000).round()
        table = rows.pivot(index="start", columns="meter", values="wh")[self.ids]
        table.index = pd.to_datetime(table.index.astype(str), utc=True).tz_convert(
            terms["timezone"]
        )
        blocks = self.history.taken.blocks
        return table.fillna(pd.DataFrame(nets(blocks), table.index, self.ids))

    def together(self, net_wh):
        return cost(np.asarray(net_wh).sum(axis=1), self.buys, self.sells).sum()

    def each_alone(self):
        costs = pd.DataFrame(cost(self.alone, self.buys[:, None], self.sells), columns=self.ids)
        return costs.groupby(self.need.index.strftime("%Y-%m").to_numpy()).sum()


def nets(blocks):
    return np.concatenate([block.net_wh[block.closing] for block in blocks])


def total(statements, field="energy_micros"):
    return sum(getattr(statement, field) for statement in statements) / 1e6


@pytest.fixture(scope="module")
def year(case):
    return cache(lambda name, controller, tariff="": Year(case(name), controller, tariff))


@pytest.mark.parametrize("name", CASES)
def test_lookahead_realises_nine_tenths_of_its_simulated_saving_and_reports_the_truth(year, name):
    case = year(name, "lookahead")
    statements, metered = case.history.in_the_loop(InverterFaults())
    each, real = case.each_alone(), case.together(nets(metered))
    alone, simulated = each.to_numpy().sum(), total(case.history.simulated())
    assert alone - real >= 0.9 * (alone - simulated)
    assert real < case.together(case.alone)
    assert total(statements, "saving_micros") == pytest.approx(alone - real, rel=0.02)
    for statement in statements:
        assert statement.energy_micros / 1e6 <= each[statement.member][statement.period] + 0.01


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("controller", ["online-coalition", "pooled", "online-standalone"])
def test_obeying_a_greedy_controller_costs_no_more_than_ignoring_it(year, name, controller):
    case = year(name, controller)
    statements, metered = case.history.in_the_loop(InverterFaults())
    alone = case.each_alone().to_numpy().sum()
    if controller == "online-standalone":  # nobody shares, and the policy is the inverter's own
        assert total(statements) == pytest.approx(alone, rel=1e-4)
        return
    real = case.together(nets(metered))
    assert real <= case.together(case.alone)
    assert total(statements, "saving_micros") == pytest.approx(alone - real, rel=0.02)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.soak
def test_an_owner_does_not_gain_by_a_device_that_ignores_its_setpoints(year, name):
    case = year(name, "lookahead")
    rogue = case.ids[0]
    obedient, disobedient = (
        total(s for s in case.history.in_the_loop(faults)[0] if s.member == rogue)
        for faults in (InverterFaults(), InverterFaults(disobedient=frozenset([rogue])))
    )
    assert obedient < disobedient <= case.each_alone()[rogue].sum()


@pytest.mark.soak
@pytest.mark.parametrize(("name", "part"), [("fontana", 0.25), ("fontana-tou", 0.6)])
def test_with_a_peak_charge_lookahead_closes_part_of_the_gap_to_the_optimum(year, name, part):
    case = year(name, "lookahead", "peak_price = 4.5\npeak_floor_kw = 2.5\n")

    def with_peaks(net_wh):
        by_month = pd.DataFrame(np.asarray(net_wh)).groupby(case.need.index.month.to_numpy())
        return case.together(net_wh) + 4.5 * (by_month.max() / 1000).clip(2.5).to_numpy().sum()

    statements, metered = case.history.in_the_loop(InverterFaults())
    real, uncontrolled = with_peaks(nets(metered)), with_peaks(case.alone)
    assert total(statements) == pytest.approx(real, abs=2)
    assert part <= (uncontrolled - real) / (uncontrolled - case.history.optimum() / 1e6) <= 1
