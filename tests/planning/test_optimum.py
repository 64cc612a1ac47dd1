"""The offline optimum, against the paper's programme in full, and against the controllers."""

import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from settlement.model.terms import TermsSchedule
from settlement.planning.optimum import BatteryLimits, Homes, least_cost
from settlement.planning.study import study
from tests.cli.driver import CONFIG, HEADER, READINGS, run, wattpool, write
from tests.scenario import Pipeline, random_community, random_readings
from tests.shared_data import expected

BATTERY = "battery = { capacity_kwh = 2, power_kw = 2, "
BATTERY += "charge_efficiency = 1, discharge_efficiency = 0.5 }\n"


def in_turn(solve, tasks):
    return [solve(task) for task in tasks]


def random_homes(seed, members=4, intervals=8):
    random = np.random.default_rng(seed)
    buys = random.uniform(-0.05 if seed % 2 else 0.15, 0.4, (2, intervals))
    sells = random.uniform(-0.1, 0.3 if seed % 3 == 0 else 0.15, (2, intervals))
    kinds = [None, BatteryLimits(3, 0, 1.5, 0.9, 0.95), BatteryLimits(1, 0, 2, 1, 0.8)]
    return Homes(
        ids=list("abcdefgh"[:members]),
        need=random.uniform(-2, 2, (members, intervals)) + random.normal(size=(members, 1)),
        overlap=np.zeros((members, intervals)),
        prices=np.stack([buys, sells], axis=1),
        tariff=random.integers(0, 1 + (seed % 5 == 0), members),
        area=np.zeros(members, int),
        batteries=[kinds[n] for n in random.integers(0, 3, members)],
        fee=0.02 * (seed % 4 == 1),
        crossing=1.0,
    )


def as_printed(homes, group):
    """Equations 10 to 19, with the paper's variables."""
    names = ["b", "da", "dg", "ra", "rb", "rg", "ga", "gb", "g+", "g-", "s+", "s-"]
    shape = (len(names), len(group), homes.need.shape[1])
    x = dict(zip(names, np.eye(np.prod(shape)).reshape(*shape, -1), strict=True))
    cost, equal, within = 0, [], []
    for i, member in enumerate(group):
        size, _, rate, into, out = homes.batteries[member] or (0, 0, 0, 1, 1)
        for t, need in enumerate(homes.need[member]):
            v = {name: x[name][i, t] for name in names}
            buys, sells = homes.prices[homes.tariff[member], :, t]
            cost = cost + buys * v["g+"] - sells * v["g-"] + homes.fee * v["s+"]
            gained = into * (v["rb"] + v["gb"]) - (v["da"] + v["dg"]) / out
            equal += [
                (v["b"] - (x["b"][i, t - 1] if t else 0) - gained, 0),
                (v["da"] + v["ga"] + v["ra"], max(need, 0)),
                (v["ra"] + v["rb"] + v["rg"], max(-need, 0)),
                (v["ga"] + v["gb"] - v["g+"] - v["s+"], 0),
                (v["dg"] + v["rg"] - v["g-"] - v["s-"], 0),
                ((x["s+"] - x["s-"])[:, t].sum(axis=0) if len(group) > 1 else v["s+"] + v["s-"], 0),
            ]
            within += [(v["b"], size), (v["gb"] + v["rb"], rate), (v["da"] + v["dg"], rate)]
    return linprog(cost, *zip(*within, strict=True), *zip(*equal, strict=True)).fun


@pytest.mark.parametrize("seed", range(30))
def test_it_equals_the_papers_programme(seed):
    homes = random_homes(seed)
    for group in ([0], [1], [0, 1, 2, 3]):
        assert least_cost(homes, np.array(group)) == pytest.approx(as_printed(homes, group))


@pytest.mark.parametrize("name", ["fontana", "fontana-tou"])
def test_real_years(case, name):
    files = [case(name) / file for file in ("community.toml", "readings.csv")]
    found = json.loads(wattpool("optimum", *files, "--json").out)
    for total in ("alone_total", "grand_total"):
        assert found[total] == pytest.approx(expected(name)[f"offline_optimum_{total}"], rel=1e-4)


def as_files(config, readings):
    """Through the command, as a user would."""
    keys = config.model_dump(mode="json", by_alias=True, exclude_none=True, exclude_unset=True)

    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {toml(part)}" for key, part in value.items()) + "}"
        return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)

    rows = (f"{r.meter},{r.start},{r.load_wh / 1000},{r.generation_wh / 1000}\n" for r in readings)
    text = "".join(f"{key} = {toml(value)}\n" for key, value in keys.items())
    return write("c.toml", text), write("r.csv", HEADER + "".join(rows))


@pytest.mark.parametrize("seed", range(16))
def test_no_controller_beats_it(seed):
    for controller in ("online-coalition", "lookahead", "pooled"):
        config = random_community(seed, dispatch={"controller": controller, "horizon_hours": 8})
        readings = random_readings(config, seed, range(54))
        best = json.loads(wattpool("optimum", *as_files(config, readings), "--json").out)
        bills = Pipeline(config).read(readings).flush().bills
        # A Wh that rounding loses between areas is a gain where export costs money.
        slack = 0.01 if TermsSchedule(config.model_dump_json()).terms(0).area.any() else 1e-4
        assert bills.amount_micros.sum() / 1e6 >= best["grand_total"] - slack
        for member, micros in bills.groupby("member").alone_micros.sum().items():
            assert micros / 1e6 >= best["alone"][member] - 1e-4


@pytest.mark.parametrize("seed", [2, 4, 14])
def test_long_term_pairs_against_brute_force(seed):
    homes = random_homes(seed, members=6)
    found = study(homes, 2, in_turn).structures
    alone = [as_printed(homes, [m]) for m in range(6)]
    saved = {
        (a, b): alone[a] + alone[b] - as_printed(homes, [a, b]) for a in range(6) for b in range(a)
    }
    saved |= {(b, a): saving for (a, b), saving in saved.items()}
    best = max(saved[p[:2]] + saved[p[2:4]] + saved[p[4:]] for p in permutations(range(6)))
    assert found["optimal"].saving == pytest.approx(best)
    assert best / 2 <= found["egalitarian"].saving <= best + 1e-9
    pairs = [tuple(map(homes.ids.index, names)) for names in found["egalitarian"].coalitions]
    gets = {member: saved.get(pair, 0) / 2 for pair in pairs for member in pair}
    assert not any(saving / 2 > max(gets[a], gets[b]) + 1e-6 for (a, b), saving in saved.items())


def test_how_the_saving_moves():
    """b's 2 kWh an hour save the spread less the fee. With a battery, a buys ahead of the peak."""
    peak = '[[tariff.bands]]\nfrom = "12:00"\nto = "13:00"\nimport_price = 1.0\n'
    config = CONFIG.replace('id = "a"\n', f'id = "a"\n{BATTERY}') + peak
    files = write("c.toml", config), write("r.csv", READINGS)
    vary = ["--vary=battery_kwh=0,1", "--vary=sharing_fee=0.05,2", "--vary=import_price=0.3"]
    found = json.loads(wattpool("optimum", *files, *vary, "--max-size=2", "--json").out)
    totals = [
        x[key] for x in (found, *found["variations"]) for key in ("alone_total", "grand_total")
    ]
    assert totals == pytest.approx([2.6, 0.6, 3.2, 1.2, 2.9, 0.9, 2.6, 0.8, 2.6, 2.6, 1.4, 0.6])
    assert found["structures"]["optimal"] == {
        "saving": pytest.approx(2),
        "coalitions": [["a", "b"]],
    }
    assert found["variations"][3]["structures"]["optimal"]["coalitions"] == [["a"], ["b"]]
    assert wattpool("optimum", *files, "--max-size=2").out.endswith(" a+b\n")
    # b earns money alone, so it would not pay half of the pair's cost.
    assert found["worst_case"]["equal"] == {
        "worst_saving": 0,
        "by_saving": None,
        "by_cost": 4.333333,
    }
    assert found["worst_case"]["egalitarian"] == {"worst_saving": 2, "by_saving": 1, "by_cost": 1}

    run(config=config)
    assert wattpool("optimum", *files, "--report=out").status == 0
    assert "<strong>0.60 EUR</strong> was left on" in Path("out/report.html").read_text()
    shorter = write("r.csv", "".join(READINGS.splitlines(True)[:3]))
    assert "has other hours" in wattpool("optimum", files[0], shorter, "--report=out").refusal


@pytest.mark.parametrize(
    ("added", "option", "message"),
    [
        ("", "--vary=size=1", "--vary: "),
        ("", "--vary=sharing_fee=0,nan", "numbers from 0 to"),
        ("", "--vary=battery_kwh=5", "has a simulated battery"),
        (f"{BATTERY}joined = 2026-03-02T12:00:00\n", "--json", "the battery of 'b' changes"),
        ("".join(f'[[members]]\nid = "m{n}"\n' for n in range(40)), "--max-size=9", "20,000 prog"),
    ],
    ids=range(5),
)
def test_refusals(added, option, message):
    result = wattpool("optimum", write("c.toml", CONFIG + added), write("r.csv", READINGS), option)
    assert result.status == 2 and message in result.err
