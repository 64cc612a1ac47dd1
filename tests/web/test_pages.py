"""What the reading pages say of invoices, batteries and odd days, and whom a server refuses."""

import re

import numpy as np
import pytest
from fastapi.testclient import TestClient

from streams.services.access import members_token
from streams.web.app import create_app
from tests.cli.driver import CONFIG, HEADER, READINGS, rows, run, wattpool, write
from tests.dispatch.devices import Loop, cost, homes, metered
from tests.dispatch.test_closed_loop import BUYS, street
from tests.scenario import Pipeline, community, hours
from tests.web.test_api import PARTS, SECRET, WHEN, visitor
from tests.web.test_restated import deliver, into_a_ledger, page, words

TERMS = """
id = "elm-street"
timezone = "UTC"
currency = "EUR"
interval_minutes = 60
members = [{ id = "a" }, { id = "b" }]
tariff = { import_price = 0.24, export_price = 0.06 }
sharing = { allocation = "dynamic", rule = "price", internal_price = 0.1 }

[invoicing]
name = "Example"
street = "Example Street 1"
postcode = "1010"
city = "Exampleton"
country = "AT"
language = "en"
iban = "AT18 0000 0000 0000 0000"
"""
REGISTER = "member,name,street,postcode,city\na,A,Street 2,1010,Town\nb,B,Street 3,1010,Town\n"


def month(number, days, taken=1):
    """b has 1 kWh to spare in each hour, and a takes it at 0.10."""
    stamps = [f"2026-{number:02}-{d + 1:02}T{h:02}:00:00Z" for d in range(days) for h in range(24)]
    return "".join(f"a,{stamp},{taken},0\nb,{stamp},0,1\n" for stamp in stamps)


def invoice(period, day):
    register = write("register.csv", REGISTER)
    done = wattpool("invoice", "out", "--period", period, "--members", register, "--date", day)
    assert done.status == 0, done.err


def test_the_pages_have_the_invoices_amounts_through_a_correction():
    deliver("q2.csv", HEADER + month(4, 30) + month(5, 31) + month(6, 30), TERMS)
    assert "Not yet invoiced: about 218.40 EUR to collect" in page("/", period="2026")
    invoice("2026-Q2", "2026-07-06")
    for shown in (page("/"), page("/overview", period="2026-Q2"), page("/", period="2026")):
        assert "collects 218.40 EUR and pays 218.40 EUR" in shown  # 91 days of 2.40
        assert "2026-000001" in shown and "Not yet invoiced" not in shown
    assert "This was invoiced as part of Q2 2026" in page("/", period="2026-05")

    deliver("corrected.csv", HEADER + month(5, 1, taken=0.5), TERMS)
    assert "a May 2026 -1.20 b May 2026 +1.20" in page("/")
    assert re.search("July 2026 Month .* No hour of this period", page("/", period="2026-07"))
    invoice("2026-Q2", "2026-07-20")
    deliver("july.csv", HEADER + month(7, 31), TERMS)
    assert "about 74.40 EUR for you to pay" in page("/member", member="a", period="2026-07")
    invoice("2026-07", "2026-08-06")
    own = page("/", members_token(SECRET, "elm-street", "a"))
    assert re.findall(r"You owe the community (\S+)", own) == ["291.60"]  # 218.40 - 1.20 + 74.40
    assert own.index("You owe") < own.index("74.40") < own.index("Saved")
    assert "members owe 291.60 EUR" in page("/") and "a 74.40 291.60" in page("/", part="members")
    assert "Who shared with whom" not in page("/", part="days")


def test_a_battery_saves_the_import_price_less_the_export_price():
    battery = {"capacity_kwh": 10, "power_kw": 5, "charge_efficiency": 1, "discharge_efficiency": 1}
    tariff = {"import_price": 0.3, "export_price": 0.1}
    live = Pipeline(community([{"id": "a", "battery": battery}, {"id": "b"}], tariff=tariff))
    live.deliver(hours(range(2), a=-1000, b=0)).deliver(hours(range(2, 4), a=1000, b=0)).flush()
    into_a_ledger(live, intervals=True)
    for part in ("", "battery"):
        shown = page("/member", member="a", part=part)
        assert "no battery 0.40 EUR Of this, added by the community's control 0.00 EUR" in shown
    assert "Your battery" not in page("/member", member="b")


def test_a_real_batterys_page_has_its_plan_and_what_it_and_control_saved():
    loop = Loop(street(members=[metered("a")])).play({"a": homes(0, 3)["a"]})
    into_a_ledger(loop.run.flush(), intervals=True)
    net, flow, alone = (np.array(wh["a"]) for wh in (loop.net, loop.flow, loop.alone))
    with_it, without, left_alone = (
        cost(wh, BUYS[:72], 0.05).sum() for wh in (net, net - flow, alone)
    )
    shown = page("/member", member="a", part="battery")
    saved, added = map(float, re.findall(r"(?:battery|control) (\S+) EUR", shown))
    assert (saved, added) == pytest.approx((without - with_it, left_alone - with_it), abs=0.02)
    assert saved > 0.1 and abs(added) > 0.02
    assert "What it did Planned" in page("/member", member="a", day="2026-03-03")


def test_names_come_before_long_ids():
    first, second = (f"AT00300000000000000000000000000{n}" for n in (11, 12))
    config = CONFIG.replace('"a"', f'"{first}"\nname = "Zoe"')
    config = config.replace('"b"', f'"{second}"\nname = "Yan"')
    run(READINGS.replace("a,", f"{first},").replace("b,", f"{second},"), config)
    shown = page("/", part="members")
    assert shown.index("Yan") < shown.index("Zoe") and "AT003" not in shown


def test_an_hour_opens_with_its_rows_amount_and_the_repeated_hour_is_marked():
    run(HEADER + rows(range(3), "2026-10-25"))
    day = page("/member", member="a", day="2026-10-25")
    assert "02:00+02:00 0.50" in day and "02:00+01:00 0.50" in day
    shown = page("/hour", member="a", hour="2026-10-25T01:00Z")
    assert shown.index("This hour cost 0.500000 EUR in all") < shown.index("owes")
    assert "To its retailer, directly: 1.000 kWh × 0.20 0.200000" in shown


@pytest.mark.parametrize("query", ["hour?member=a&hour=xx", "overview?period=2026-Q5", "nowhere"])
def test_an_error_page_has_a_way_back(query):
    run()
    answer = visitor(SECRET).get(f"/{query}")
    assert answer.is_client_error and "WHEN" not in answer.text
    assert '<a href="./">Back to the first page' in answer.text


def test_without_a_token_links_and_forwarded_requests_are_refused():
    run()
    link = {"token": members_token(SECRET, "elm-street", "a")}
    forwarded = {"X-Forwarded-For": "192.0.2.1"}
    for told, status in ((False, 403), (True, 200)):
        client = TestClient(create_app("out", None, behind_proxy=told), "http://127.0.0.1")
        assert client.get("/", params=link).status_code == 403
        assert client.get("/", headers=forwarded).status_code == status


def test_whoever_opened_a_link_can_sign_out():
    run()
    browser = visitor()
    own = browser.get("/", params={"token": members_token(SECRET, "elm-street", "a")}).text
    [csrf] = re.findall(r'name="csrf" value="([^"]+)"', own)
    assert browser.post("/sign-out", data={"csrf": csrf}).status_code == 401
    assert browser.get("/member").status_code == 401


def test_a_language_has_its_own_numbers_and_dates_and_the_api_stays_english():
    run()
    browser = visitor(SECRET)
    assert "0,40" in words(browser.get("/?language=de").text)
    for part in PARTS:
        assert "März 2026" in browser.get("/overview", params={"part": part}).text
    query = WHEN | {"member": "a"}
    assert "0,500000" in browser.get("/hour", params=query).text
    assert "owes the community 0.300000" in browser.get("/api/explanation", params=query).text
