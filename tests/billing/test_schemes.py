"""Worked numbers from other billing systems and from statutes, and the example configurations."""

import json
import tomllib
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest

from settlement.model.config import Community
from settlement.model.records import StatementRecord
from settlement.numerics.rounding import as_written, to_unit
from streams.ledger.reports.account import accounts_of
from tests.cli.driver import in_empty_folder, statements, wattpool, write  # noqa: F401
from tests.scenario import Pipeline, community, reading
from tests.shared_data import shared
from tests.test_books import file, hours

EXAMPLES = Path(__file__).parents[2] / "examples/schemes"


def case(name):
    cases = json.loads(shared("cases/schemes.json").read_text())["cases"]
    return next((one["inputs"], one["expected"]) for one in cases if one["id"] == name)


def micros(text):
    return int(Decimal(str(text)) * 1_000_000)


def settle(members, kwh, sharing, first=0, series=(), **terms):
    """`kwh` has each meter's hours; an export is negative."""
    terms |= {"intake": {"max_power_kw": 10_000}}
    config = community(
        members, sharing={"allocation": "dynamic", "rule": "price"} | sharing, **terms
    )
    stream = Pipeline(config)
    for name, prices in dict(series).items():
        stream.price(name, *((first + n, first + n + 1, price) for n, price in enumerate(prices)))
    count = max(map(len, kwh.values()))
    rows = [
        reading(meter, first + n, round(1000 * float(own[n])))
        for n in range(count)
        for meter, own in kwh.items()
    ]
    return stream.deliver(rows)


def stated(stream):
    return {member: statement for (_, member), statement in stream.statements.items()}


def total(stream, member, kind, field="micros", **wanted):
    lines = (line for line in stated(stream)[member]["lines"] if line["kind"] == kind)
    return sum(line[field] for line in lines if wanted.items() <= line.items())


def kwh(stream, name, members):
    return [stated(stream)[member][f"{name}_wh"] / 1000 for member in members]


def account(stream):
    [one] = accounts_of(map(StatementRecord.model_validate, stated(stream).values()))
    return one


def zev(members, flows, local, grid, feed_in=0):
    tariff = {"import_price": float(grid), "export_price": float(feed_in)}
    sharing, billing = {"internal_price": float(local)}, {"collects": "everything"}
    return settle(members, flows, sharing, tariff=tariff, billing=billing)


def test_a_zev_over_two_intervals():
    given, right = case("ch-zev-two-intervals")
    flows = {"pv": [-n for n in given["production"]], "alice": given["alice"], "bob": given["bob"]}
    stream = zev(flows, flows, given["local_price"], given["grid_price"])
    assert kwh(stream, "shared_in", right) == [own["local"] for own in right.values()]
    assert kwh(stream, "grid_import", right) == [own["grid"] for own in right.values()]
    assert stated(stream)["alice"]["due_micros"] == micros(right["alice"]["amount"])


def test_a_zev_in_one_interval():
    given, right = case("ch-zev-one-interval")
    flows = {"pv": [-given["production"]], "alice": [given["alice"]], "bob": [given["bob"]]}
    stream = zev(flows, flows, 0.1, 0.3)
    assert kwh(stream, "shared_in", right["local"]) == list(right["local"].values())
    assert kwh(stream, "grid_import", right["grid"]) == list(right["grid"].values())


def test_a_zev_with_two_producers():
    given, right = case("ch-zev-two-producers")
    flows = {m: [-n] for m, n in given["export"].items()} | {"bob": [given["import"]["bob"]]}
    stream = zev(flows, flows, **given["prices"])
    for member, amount in right["local_amount"].items():
        local = total(stream, member, "received") + total(stream, member, "supplied")
        assert local == micros(amount)
    for member, amount in right["feed_in_amount"].items():
        assert total(stream, member, "grid_export") == micros(amount)
        assert total(stream, member, "grid_export", "wh") == 1000 * right["feed_in_kwh"][member]


def test_a_members_own_meters_are_not_netted():
    given, right = case("ch-zev-one-holder-two-meters")
    flows = {"use": [given["consumption_meter"]], "pv": [-given["production_meter"]]}
    stream = zev([{"id": "a", "meters": list(flows)}], flows, **given["prices"])
    figures = [kwh(stream, name, "a")[0] for name in ("shared_in", "grid_import", "grid_export")]
    assert figures == [right[f"{name}_kwh"] for name in ("local", "grid", "feed_in")]
    assert stated(stream)["a"]["due_micros"] == micros(right["total"])


def test_nor_are_a_meters_two_directions():
    given, right = case("ch-leg-no-netting")
    flows = zip("abc", given["import"], given["export"], strict=True)
    rows = [reading(m, 0, import_wh=1000 * c, export_wh=1000 * g) for m, c, g in flows]
    stream = Pipeline(community("abc", sharing={"allocation": "dynamic"})).deliver(rows)
    assert kwh(stream, "shared_in", "abc") == right["received_3dp"]
    assert kwh(stream, "shared_out", "abc") == right["supplied"]


def test_a_fixed_key():
    given, right = case("be-fixed-key")
    members = [{"id": m, "share": share} for m, share in zip("abc", given["key"], strict=True)]
    flows = dict(zip("abc", ([n] for n in given["consumption"]), strict=True))
    stream = settle(
        [*members, "p"], flows | {"p": [-given["production"]]}, {"allocation": "static"}
    )
    assert kwh(stream, "shared_in", "abc") == right["received"]
    assert kwh(stream, "shared_out", "p") == [right["total"]]
    assert kwh(stream, "grid_export", "p") == [right["surplus"]]
    assert sum(kwh(stream, "grid_import", "abc")) == right["residual"]


def test_pro_rata():
    given, right = case("be-prorata")
    flows = {"a": given["consumption"][:1], "b": given["consumption"][1:]}
    stream = settle("abp", flows | {"p": [-given["production"]]}, {})
    assert sum(kwh(stream, "shared_in", "ab")) == right["received_total"]


def test_shares_that_add_up_to_less_than_one():
    given, right = case("be-partial-key")
    members, made = [{"id": "a", "share": given["key"][0]}, "p"], [-n for n in given["production"]]
    for need, received in ((given["consumption"], right["received_total"]), ([999, 999], 450)):
        stream = settle(members, {"a": need, "p": made}, {"allocation": "static"})
        assert kwh(stream, "shared_in", "a") == [received]
    assert sum(right["offered"]) == 450


def test_a_round_hands_on_what_is_left():
    given, right = case("be-two-rounds")
    first, second = ({"part": r["part"], "shares": {"a": r["key"][0]}} for r in given["rounds"])
    flows = {"a": given["consumption"], "b": [5000], "p": [-given["production"]]}
    stream = settle("abp", flows, {"allocation": "static", "rounds": [first, second]})
    assert kwh(stream, "shared_in", "ab") == [right["received_total"], 0]
    assert kwh(stream, "grid_export", "p") == [right["surplus"]]
    rounds = [first, second | {"shares": {"b": 1.0}}]
    stream = settle("abp", flows, {"allocation": "static", "rounds": rounds})
    assert kwh(stream, "shared_in", "b") == right["offered_by_round"][1:]


def test_a_belgian_bill():
    given, right = case("be-invoice")
    buyer, seller = given["consumer"], given["producer"]
    flows = {"a": [buyer["kwh"]], "p": [-seller["kwh"]], "q": [seller["kwh"] - buyer["kwh"]]}
    prices = {"internal_price": float(buyer["price"]), "producer_price": float(seller["price"])}
    stream = settle("apq", flows, prices, billing={"vat_rate": float(given["vat"])})
    figures = total(stream, "a", "received"), total(stream, "a", "vat")
    assert [*figures, stated(stream)["a"]["due_micros"]] == list(
        map(micros, right["consumer"].values())
    )
    assert total(stream, "p", "supplied") == -micros(right["producer_net"])


def test_halves_are_rounded_away_from_zero():
    given, right = case("be-rounding")
    assert [to_unit(micros(n), 10_000) for n in given["round"]] == list(map(micros, right["round"]))
    assert to_unit(micros(given["vat"][0]) * as_written(0.21), 10_000) == micros(right["vat"])
    energy, price = map(float, given["line"])
    stream = settle("ap", {"a": [energy], "p": [-200]}, {"internal_price": price})
    assert total(stream, "a", "received") == micros(right["line"])


def test_the_published_prices_of_brussels():
    given, right = case("be-brussels-published-prices")
    config = Community.model_validate(tomllib.loads((EXAMPLES / "belgium.toml").read_text("utf-8")))
    flows = {"roof": -100_000, "flat": 100_000, "office": 0}
    stream = Pipeline(config).deliver([reading(meter, 0, wh) for meter, wh in flows.items()])
    assert total(stream, "flat", "received") == micros(right["consumer_ct"])
    assert total(stream, "roof", "supplied") == -micros(given["producer_ct"])
    assert account(stream).entries["margin"] == micros(given["margin_ct"])
    assert total(stream, "flat", "levy", name="federal tax") == micros(right["federal_tax_ct"])
    assert total(stream, "flat", "levy", name="network") == 9_580_000  # 9.575, to the cent


def premium(base, cap, zone=0):
    """Per kWh: min(cap, base + max(0, 180 − zonal price)) + zone, all per MWh."""
    low, high, markup = ((figure + zone) / 1000 for figure in (base, cap, base + 180))
    return {"series": "zonal", "factor": -1, "markup": markup, "floor": low, "cap": high}


def italy(members, flows, zonal, refund, usual, first=0, excess=None, terms=(), **division):
    incomes = [
        {"name": "premium", "price": usual, "excess_above": excess, **division},
        {"name": "refund", "price": float(refund) / 1000, **division},
    ]
    sharing = {"virtual": True, "incomes": incomes, "guarantee": False}
    sharing["rule"] = "price" if division else "shapley"
    series = {"zonal": [price / 1000 for price in zonal]}
    return settle(members, flows, sharing, first, series, **dict(terms))


def test_two_italian_plants():
    given, right = case("it-two-plants")
    hydro = {
        "id": "hydro",
        "meters": [{"id": "hydro", "income_prices": {"premium": premium(70, 110)}}],
    }
    made = {"pv": given["pv_100kw_north"], "hydro": given["hydro_300kw"]}
    flows = {"a": given["withdrawal"]} | {m: [-n for n in own] for m, own in made.items()}
    zonal, refund = given["zonal_price_per_mwh"], given["arera_per_mwh"]
    stream = italy(["a", "pv", hydro], flows, zonal, refund, premium(80, 120, 10))
    bills = stream.bills.groupby("member")
    assert list(bills.get_group("a").shared_in_wh / 1000) == right["shared"]
    for plant in made:
        assert list(bills.get_group(plant).shared_out_wh / 1000) == right[plant]["kwh"]
        for name, key in (("premium", "premium"), ("refund", "arera")):
            earned = total(stream, plant, "earned", "base_micros", name=name)
            assert earned == to_unit(micros(right[plant][key]), 10_000)
    assert stream.bills.transfer_micros.sum() == -micros(right["total"])
    assert (stream.bills.grid_micros == stream.bills.alone_micros).all()


@pytest.mark.parametrize(("place", "midnight"), [(0, 27 * 24 - 1), (1, 237 * 24 - 2)])
def test_an_italian_day_on_which_the_clocks_change(place, midnight):
    given, right = case("it-clock-change")
    count, zonal = given["hours"][place], given["zonal_price_per_mwh"]
    flows = {
        "a": [given["withdrawal_each_hour"]] * count,
        "p": [-given["injection_each_hour"]] * count,
    }
    arguments = [zonal] * count, given["arera_per_mwh"], premium(70, 110), midnight
    stream = italy("ap", flows, *arguments, terms={"timezone": "Europe/Rome"})
    local = stream.bills.window_start.astype("datetime64[ns, UTC]").dt.tz_convert("Europe/Rome")
    assert local.dt.date.nunique() == 1
    assert stream.bills.transfer_micros.sum() == -micros(right["total"][place])


def test_an_italian_payout_by_agreed_parts():
    given, right = case("it-prosumer-payout")
    members = [{"id": "PS", "meters": ["PS", "pv"]}, "C1", {"id": "C2", "business": True}]
    flows = given["withdrawal"] | {"pv": [-n for n in given["pv_50kw_north_of_PS"]]}
    stream = italy(
        *(members, flows, given["zonal_price_per_mwh"], given["arera_per_mwh"]),
        premium(80, 120, 10),
        excess=float(given["threshold"]),
        kept=float(given["fund"]),
        parts={name: float(given[name]) for name in ("producers", "consumers")},
    )
    for member in given["withdrawal"]:
        lines = (line for line in stated(stream)[member]["lines"] if line["kind"] == "income")
        cents = {line["name"].replace("ers", "er"): -line["micros"] // 10_000 for line in lines}
        assert cents == right["cents"][member]
        assert stated(stream)[member]["due_micros"] == -10_000 * sum(cents.values())
    assert account(stream).income_micros == 10_000 * right["cents"]["total"]
    assert account(stream).result_micros == 10_000 * right["cents"]["fund"]


HOME, SHOP = "ES0000000000000001AA0F", "ES0000000000000002BB0F"


def spanish(series=False):
    text = (EXAMPLES / "spain.toml").read_text("utf-8")
    for cups, share, other in ((HOME, 0.4, 0.135464), (SHOP, 0.6, 0.864536)):
        written = f'{{ series = "{cups}" }}' if series else other
        text = text.replace(f"share = {share}", f"share = {written}")
    return write("c.toml", text)


def test_spains_fixed_coefficients_are_written_and_read():
    _, right = case("es-coefficient-file")
    assert wattpool("coefficients", spanish(), "--cau", "CAU1", "--year", 2026).status == 0
    rows = Path("CAU1_2026.txt").read_text().splitlines()
    assert rows == [right["fixed_row"].replace("<CUPS>", HOME), f"{SHOP};0,864536"]
    readings = file(
        "r.csv",
        hours(f"{HOME} {SHOP}", "2026-06-01", 1, "900,0"),
        hours("plant", "2026-06-01", 1, "0,1000"),
    )
    arguments = spanish(series=True), readings, "--prices", "CAU1_2026.txt", "--out", "out"
    assert wattpool("run", *arguments).status == 0
    assert [row["shared_in_kwh"] for row in statements()] == ["135.464", "864.536"]


@pytest.mark.parametrize("year", [2026, 2028])
def test_spains_hourly_coefficients_are_read_and_written(year):
    given, right = case("es-coefficient-file")
    rows = "".join(
        f"{cups};{hour:04};{special if hour in (given['hour'], 8760) else '0,500000'}\n"
        for cups, special in ((HOME, "0,135464"), (SHOP, "0,864536"))
        for hour in range(1, 8761)
    )
    assert right["hourly_row_by_peer"].replace("<CUPS>", HOME) in rows
    terms = spanish(series=True), "--prices", write(f"old_{year}.txt", rows)
    assert wattpool("coefficients", *terms, "--cau", "new", "--year", year).status == 0
    assert Path(f"new_{year}.txt").read_text() == rows
    # Hour 523 begins at 18:00 on 22 January, on Madrid's clock.
    for start in (f"{year}-01-22T16:00", f"{year}-12-31T21:00"):
        readings = file(
            "r.csv", hours(f"{HOME} {SHOP}", start, 2, "900,0"), hours("plant", start, 2, "0,1000")
        )
        assert wattpool("run", *terms, readings, "--out", start[:10]).status == 0
        assert statements(start[:10])[0]["shared_in_kwh"] == "635.464"


@pytest.mark.parametrize(
    ("name", "rows", "fault"),
    [
        ("cau.txt", f"{HOME};0,5\n", "only its name gives its year"),
        ("c_2026.txt", f"{HOME};0,5\n{SHOP};0,6\n", "add up to 1.1"),
        ("c_2026.txt", f"{HOME};0,5\n{HOME};0,5\n", "c_2026.txt:2: ES0"),
        ("c_2026.txt", f"{HOME};0001;0,5\n", "has no share for hour 2"),
        ("c_2026.txt", f"{HOME};8761;0,5\n", "c_2026.txt:1: write"),
        ("c_2026.txt", "ES0000000000000003CC0F;0,5\n", "no share follows"),
    ],
)
def test_a_faulty_coefficient_file_is_refused(name, rows, fault):
    readings = file("r.csv", hours(HOME, "2026-06-01", 1))
    arguments = spanish(series=True), readings, "--prices", write(name, rows), "--out", "out"
    assert fault in wattpool("run", *arguments).refusal


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_bills_shared_energy(path):
    config = Community.model_validate(tomllib.loads(path.read_text("utf-8")))
    stream = Pipeline(config).price("zonal", (0, 24, 0.1))
    allotted = {"shared_in_wh": 100, "shared_out_wh": 100}
    rows = [
        reading(
            meter.id, n / config.clock.intervals_per_hour, import_wh=900, export_wh=400, **allotted
        )
        for n in range(48)
        for member in config.members
        for meter in member.all_meters
    ]
    stream.price("zonal", (24, 48, 0.1)).deliver(rows)
    assert Counter(stream.rejections) == {}
    assert stream.bills.shared_in_wh.sum() > 0
    assert any(statement["due_micros"] for statement in stated(stream).values())
