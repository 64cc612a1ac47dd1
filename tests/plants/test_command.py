import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from harness.alliances import check_agreement
from streams.inputs.delivery import open_delivery
from streams.studies.vpp import EXAMPLE, plan_day
from tests.cli.driver import CONFIG, wattpool, write

PAIR = CONFIG.replace('"b"', '"<b>"') + "[vpp]\n"
FORECASTS = "meter,start,issued_at,load_kwh,generation_kwh\n" + "".join(
    f"{meter},2026-03-02T{hour:02}:00,2026-03-01T12:00,{energy}\n"
    for hour in range(24)
    for meter, energy in (("a", "3,0"), ("<b>", "0,2"))
)


@pytest.mark.parametrize(("convex", "within"), [(True, 0.001), (False, 0.01)])
def test_the_example_by_both_solvers(convex, within):
    with open_delivery(EXAMPLE, [], [], []) as delivery:
        central, admm = (
            plan_day(delivery, date(2026, 6, 1), s, convex=convex) for s in ("central", "admm")
        )
    assert admm.agreement.total == pytest.approx(central.agreement.total, rel=within)
    for plan in (central, admm):
        check_agreement(plan.alliance, plan.agreement)
        found = plan.as_json()
        assert all(plant["alone"] - plant["cost"] > 0 for plant in found["plants"].values())
        for rule in plan.allocations:
            costs = [plant["costs"][rule] for plant in found["plants"].values()]
            assert sum(costs) == pytest.approx(found["total"])


def test_a_file_with_forecasts():
    arguments = ["plan", "vpp", write("c.toml", PAIR), "--forecasts", write("f.csv", FORECASTS)]
    found = json.loads(wattpool(*arguments, "--json", "--chart=day.html").out)
    assert (found["day"], found["converged"]) == ("2026-03-02", True)
    assert found["total"] == pytest.approx(24 * 0.2, rel=0.01)
    factors = np.array([np.e - 1, 1 - 1 / np.e])
    savings = [plant["alone"] - plant["cost"] for plant in found["plants"].values()]
    assert savings == pytest.approx(4.8 * factors / factors.sum(), rel=0.01)
    [trade] = found["trades"]
    assert trade["between"] == ["<b>", "a"] and "shapley" not in trade["prices"]
    page = Path("day.html").read_text(encoding="utf-8")
    assert "<b>" not in page and page.count("<figure>") == 5

    write("c.toml", f"{PAIR}max_iterations = 1\n")
    assert "no agreement in 1 iterations, so each trades with" in wattpool(*arguments).out
    assert (
        "'<b>' has no forecast for 2026-03-02T23"
        in wattpool(*arguments, "--day=2026-03-03").refusal
    )


def test_refusals():
    assert wattpool("plan", "vpp").refusal == "give either a file or --example"
    assert "has no [vpp] table" in wattpool("plan", "vpp", write("c.toml", CONFIG)).refusal
    wrong = EXAMPLE.read_text().replace("min_kw = 6", "min_kw = 600")
    assert (
        "turbines[1]: min_kw is above max_kw"
        in wattpool("plan", "vpp", write("c.toml", wrong)).refusal
    )
