"""Each variant's figures are those of a run of its terms, written out by hand."""

import json
import tomllib
from collections import Counter
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wattpool as library
from streams.documents.variants import shares_toml
from streams.studies.coefficients import coefficient_file
from tests.cli.driver import CONFIG, READINGS, in_empty_folder, run, statements, wattpool, write  # noqa: F401

HEAD = CONFIG.partition("[[members]]")[0] + "[billing]\nmonthly_fee = 1\nvat_rate = 0.2\n"
PRICED = 'rule = "price"\ninternal_price = 0.15\n'
OWNERS = "owners = { a = 1, b = 1, c = 1 }\n"
STORE = f'[[members]]\nid = "new-battery"\n{OWNERS}battery = {{ capacity_kwh = 8, power_kw = 4 }}\n'
ROOF = f'[[members]]\nid = "new-solar"\n{OWNERS}'
BATTERY = "battery = { capacity_kwh = 8, power_kw = 4, cost = 900, yearly_cost = 10 }\n"


def terms(sharing='allocation = "dynamic"\n' + PRICED, more=""):
    members = "".join(f'[[members]]\nid = "{member}"\n' for member in "abc")
    return f"{HEAD}[sharing]\n{sharing}{members}{more}"


def readings(roof=False):
    """Four days across the end of a month. c has solar, and the new roof twice as much."""
    starts = pd.date_range("2026-05-30", periods=96, freq="h", tz="Europe/Vienna")
    random, sun = np.random.default_rng(3), np.sin((starts.hour - 6) / 12 * np.pi).to_numpy()
    made = (sun.clip(0) * random.uniform(2, 6, 96)).round(2)
    energy = {m: (random.uniform(0, most, 96).round(2), 0) for m, most in (("a", 4), ("b", 1))}
    energy |= {"c": (0.3, made)} | ({"new-solar": (0, 2 * made)} if roof else {})
    return pd.concat(
        pd.DataFrame({"meter": meter, "start": starts, "load_kwh": load, "generation_kwh": own})
        for meter, (load, own) in energy.items()
    )


def ran(config, roof=False, column="amount"):
    out = f"out-{len(list(Path().glob('out-*')))}"
    assert (result := run(readings(roof).to_csv(index=False), config, out)).status == 0, result
    total = Counter()
    for row in statements(out):
        total[row["member"]] += Decimal(row[column])
    return {member: float(amount) for member, amount in total.items()}


def compare(variants, *options, config=None):
    files = write("c.toml", config or terms()), write("r.csv", readings().to_csv(index=False))
    return wattpool("compare", *files, "--variants", write("v.toml", variants), *options)


def figures(keys, config=None):
    result = compare(f'[[variants]]\nname = "v"\n{keys}', "--json", config=config)
    assert result.status == 0, result
    return {
        k: [r for r in rows if r["variant"] == "v"] for k, rows in json.loads(result.out).items()
    }


def by_member(found, column):
    return {row["member"]: row[column] for row in found["members"]}


@pytest.mark.parametrize(
    ("keys", "written"),
    [
        ('sharing.rule = "shapley"', terms('allocation = "dynamic"\nrule = "shapley"\n')),
        ("sharing.internal_price = 0.25", terms().replace("0.15", "0.25")),
        (
            'sharing.allocation = "static"\nmembers = [{ id = "b", share = 0.4 }]',
            terms().replace("dynamic", "static").replace('"b"\n', '"b"\nshare = 0.4\n'),
        ),
        ('sharing.allocation = "coalitions"\n' + BATTERY, terms(PRICED, STORE)),
        ('solar = { kw = 12, like = "c", like_kw = 6, cost = 9000 }', terms(more=ROOF)),
    ],
    ids=["rule", "price", "shares", "battery", "solar"],
)
def test_a_variant_equals_a_run_of_its_terms(keys, written):
    found, roof = figures(keys), "new-solar" in written
    assert by_member(found, "bill") == ran(written, roof) != ran(terms())
    assert by_member(found, "saving") == ran(written, roof, "net_saving")


def test_a_battery_under_a_key_is_behind_the_new_solars_meter_or_has_its_own():
    solar = 'solar = { kw = 12, like = "c", like_kw = 6, cost = 9000 }\n'
    asset = STORE.replace("new-battery", "new-solar") + 'meters = ["new-solar"]\n'
    written = terms(more=asset + '[dispatch]\ncontroller = "pooled"\n')
    both = figures(solar + BATTERY)
    assert by_member(both, "bill") == ran(written, roof=True)
    assert both["variants"][0]["bills"] < figures(solar)["variants"][0]["bills"]
    assert figures(BATTERY)["variants"][0]["yearly_gain"] > 0


def test_spains_file_takes_the_shares_as_they_are_written():
    cups = {"a": "ES0000000000000001AA0F", "b": "ES0000000000000002AA0F"}
    config = CONFIG.replace('"a"', f'"{cups["a"]}"').replace('"b"', f'"{cups["b"]}"')
    write("c.toml", f"{config}[sharing]\n{shares_toml({cups['a']: 0.25, cups['b']: 0.75})}")
    text = coefficient_file(Path("c.toml"), [], 2026)
    assert text.split() == [f"{cups['a']};0,250000", f"{cups['b']};0,750000"]


def test_a_key_drops_what_only_coalitions_use():
    capped = terms(PRICED, "[formation]\nmax_size = 2\n")
    assert by_member(figures('sharing.allocation = "dynamic"', capped), "bill") == ran(terms())


def test_a_tariff_may_have_the_name_of_a_key_that_a_variant_drops():
    own = 'tariff = "island"\n[tariffs.island]\nimport_price = 0.3\nexport_price = 0.05\n'
    found = figures("sharing.internal_price = 0.25", config=terms(more=own))
    assert by_member(found, "bill") == ran(terms(more=own).replace("0.15", "0.25"))


def test_a_variant_overrides_dated_changes_of_its_own_keys_only():
    change = "[[changes]]\nfrom = 2026-06-01\ntariff.import_price = 0.3\n"
    found = figures(
        "sharing.internal_price = 0.12", terms(more=change + "sharing.internal_price = 0.2\n")
    )
    assert by_member(found, "bill") == ran(terms(more=change).replace("0.15", "0.12"))


def test_nobody_loses_at_the_ends_of_the_range_and_somebody_does_just_outside():
    [summary] = figures("")["variants"]
    low, high = summary["lowest_price"], summary["highest_price"]

    def least_saving(price):
        return min(ran(terms().replace("0.15", f"{price:.4f}"), column="net_saving").values())

    assert 0.10 < low < high < 0.20  # the fee narrows it
    assert least_saving(low) >= 0 > least_saving(low - 0.002)
    assert least_saving(high) >= 0 > least_saving(high + 0.002)
    assert figures("billing.monthly_fee = 500")["variants"][0]["lowest_price"] is None


def test_no_range_is_claimed_where_the_price_steers_the_coalitions():
    out = compare('[[variants]]\nname = "v"\nformation.method = "stable"', config=terms("")).out
    assert out.count("no range can be worked out") == 1


def test_the_payback_time_by_hand():
    """a lacks 1 kWh each hour, which 2 kW at half power cover: 0.20 an hour, 1,752 a year."""
    hours = pd.to_datetime(["2026-03-02T10:00Z", "2026-03-02T11:00Z"])
    variant = {"name": "roof", "solar": {"kw": 2, "cost": 3000, "yearly_cost": 252}}
    found = library.compare(
        write("c.toml", CONFIG),
        write("r.csv", READINGS),
        [variant],
        generation=pd.DataFrame({"start": hours, "kwh_per_kw": 0.5}),
    )
    assert found.variants.loc["roof", "payback_years"] == pytest.approx(2)
    assert found.members.groupby("variant")["change"].sum()["roof"] == pytest.approx(-0.4)
    assert "less than a year" in found.notes[-1]


def test_fitted_shares_are_pasted_into_the_terms_and_judged_on_a_later_month():
    out = compare('[[variants]]\nname = "v"\nshares = "fitted"\n').out
    pasted = out.partition("[sharing]\n")[2].partition("\nEach member")[0]
    found, equal = figures('shares = "fitted"'), figures('shares = "equal"')
    assert by_member(found, "bill") == ran(terms(PRICED + pasted))
    assert found["variants"][0]["shared_kwh"] > equal["variants"][0]["shared_kwh"]
    assert "fitted to May 2026 alone" in out and "less than a year" in out

    net = readings().eval("net = load_kwh - generation_kwh").pivot(index="start", columns="meter")
    june = net["net"].to_numpy()[48:]
    by_hand = np.minimum(june.clip(0), -june.clip(None, 0).sum(axis=1, keepdims=True) / 3).sum()
    assert found["variants"][0]["held_out_equal_kwh"] == pytest.approx(by_hand, abs=0.001)
    assert sum(tomllib.loads(pasted)["sharing"]["rounds"][0]["shares"].values()) == pytest.approx(1)


def test_the_page_names_who_loses_and_keeps_names_as_text():
    compare('[[variants]]\nname = "<i>dear"\nsharing.internal_price = 0.3\n')
    page = Path("compare.html").read_text(encoding="utf-8")
    assert (
        "more than alone:</strong> a, b" in page and "&lt;i&gt;dear" in page and "<i>d" not in page
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('sharing.rule = "shaply"', "v.toml:3: variants[1].sharing.rule: 'shaply' is unknown"),
        ("sharing.internal_prize = 1", "did you mean internal_price?"),
        ('members = [{ id = "x" }]', "v.toml:3: variants[1].members[1].id: 'x' is unknown"),
        ('shares = "equal"\n' + BATTERY, "v.toml:4: variants[1].battery: it has no share"),
        ("solar = { kw = 3, cost = 1 }", "needs a meter that it is `like`"),
        ('solar = { kw = 3, cost = 1, like = "a", like_kw = 1 }', "'a' generates nothing"),
        ('[[variants]]\nname = "v"', "is the name of another variant"),
    ],
)
def test_what_is_refused(keys, message):
    assert message in compare(f'[[variants]]\nname = "v"\n{keys}').refusal
