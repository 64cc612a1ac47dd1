import json
from pathlib import Path

import pytest

from settlement.sharing.rules import RULES
from tests.cli.driver import CONFIG, HEADER, READINGS, run, statements, wattpool, write


def compare(*options, config=CONFIG, readings=READINGS):
    return wattpool("compare", write("c.toml", config), write("r.csv", readings), *options)


def test_every_rule_side_by_side():
    result = json.loads(compare("--json").out)
    assert result["left_out"] == {"price": "`price` needs sharing.internal_price"}
    assert {*result["rules"], "price"} == set(RULES) and result["alone"] == {"a": 1.2, "b": -0.4}
    assert result["rules"]["shapley"]["bills"] == {"a": 1.0, "b": -0.6}
    assert result["rules"]["equal"] == {
        "bills": {"a": 0.2, "b": 0.2},
        "worse_off": ["b"],
        "distance_from_shapley": pytest.approx(1.6 / 1.6),
    }


def test_a_rules_bills_are_those_of_a_run_under_it_whatever_the_file_says():
    change = '[[changes]]\nfrom = 2026-03-02T12:00:00\nsharing.rule = "equal"\n'
    result = json.loads(compare("--json", "--rule", "general-nash", config=CONFIG + change).out)
    run(config=CONFIG + '[sharing]\nrule = "general-nash"\n')
    assert list(result["rules"]) == ["shapley", "general-nash"]
    assert result["rules"]["general-nash"]["bills"] == {
        s["member"]: float(s["energy"]) for s in statements()
    }


@pytest.mark.parametrize(
    "more",
    [
        '[[members]]\nid = "roof"\nowners = { a = 1, NAME = 3 }\n',
        'tariff = "NAME"\n[tariffs.NAME]\nimport_price = 0.3\nexport_price = 0.05\n'
        '[[members]]\nid = "roof"\n',
    ],
    ids=["owner", "tariff"],
)
def test_an_id_may_be_the_name_of_a_price_that_a_rule_does_not_use(more):
    def bills(name):
        config = CONFIG.replace('"b"', '"NAME"') + more
        readings = READINGS.replace("\nb,", f"\n{name},") + "roof,2026-03-02T10:00Z,0,8\n"
        config = config.replace("NAME", name)
        result = compare("--json", "--rule", "equal", config=config, readings=readings)
        assert result.status == 0, result
        return json.loads(result.out)["rules"]["shapley"]["bills"][name]

    assert bills("producer_price") == bills("b")


def test_the_table_and_the_chart_mark_who_is_worse_off_and_keep_ids_as_text():
    name = "<i>[red]b"
    config, readings = CONFIG.replace('"b"', f'"{name}"'), READINGS.replace("\nb,", f"\n{name},")
    text = " ".join(compare("--rule", "equal", config=config, readings=readings).out.split())
    assert f"{name} -0.40 -0.60 0.20*" in text and "equal 0.40 1 100.0%" in text
    chart = Path("compare.html").read_text()
    assert chart.count('class="loses"') == 1 and "&lt;i&gt;[red]b" in chart and name not in chart


def test_a_rule_that_cannot_split_so_many_is_left_out_or_refused():
    config = CONFIG + "".join(f'[[members]]\nid = "m{n}"\n' for n in range(19))
    assert (
        "at most 20 members"
        in json.loads(compare("--json", config=config).out)["left_out"]["nucleolus"]
    )
    assert "at most 20 members" in compare("--rule", "nucleolus", config=config).refusal


def test_what_cannot_be_compared():
    assert "did you mean 'owen'" in compare("--rule", "owem").refusal
    assert compare("--chart", "r.csv").refusal.startswith("--chart: name an .html file")
    assert (
        "rejected: unknown_meter" in compare(readings=HEADER + "x,2026-03-02T10:00Z,1,0\n").refusal
    )
    assert (
        "has no price for" in compare(config=CONFIG.replace("0.20", '{ series = "spot" }')).refusal
    )
