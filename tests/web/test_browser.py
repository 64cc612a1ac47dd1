"""The dashboard and the report in headless Chromium."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.cli.driver import CONFIG, HEADER, READINGS, rows, run, table, wattpool
from tests.kafka.conftest import unavailable
from tests.services import dashboard

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or unavailable("no Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*QUIET, "--disable-quic"])


@pytest.fixture
def page(browser):
    """It fails the test if anything is asked of another host, or a script errs or alerts."""
    page, faults, asked = browser.new_page(), [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
    yield page
    page.close()
    assert faults == []
    assert all(url.startswith(("http://127.0.0.1:", "file:", "data:")) for url in asked)


@pytest.fixture(scope="module")
def fontana(case, tmp_path_factory):
    """Its year in pairs: the folder, the dashboard's address, and the bills."""
    source, out = case("fontana"), tmp_path_factory.mktemp("out")
    config = (source / "community.toml").read_text()
    (out / "c.toml").write_text(f'{config}\n[formation]\nmethod = "stable"\nmax_size = 2\n')
    assert wattpool("run", out / "c.toml", source / "readings.csv", "--out", out).status == 0
    bills = pd.DataFrame(table(wattpool("export", out, "billing").out))
    bills = bills.astype({name: int for name in bills if name.endswith(("_wh", "_micros"))})
    zone = config.split('timezone = "')[1].split('"')[0]
    bills["local"] = pd.to_datetime(bills.window_start).dt.tz_convert(zone).dt.strftime("%F %H:%M")
    with dashboard(out, out / "serve.log") as address:
        yield out, address, bills


def cells(page, selector):
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText.trim()))"
    return page.eval_on_selector_all(f"{selector} tbody tr", script)


def number(text):
    return float(text.replace(",", ""))


def assert_month_is(page, bills):
    shown = [number(page.inner_text(f"#{name}")) for name in ("together", "alone", "saved")]
    together, alone = bills.amount_micros.sum() / 1e6, bills.alone_micros.sum() / 1e6
    assert shown[:2] == pytest.approx([together, alone], abs=0.005)
    assert shown[2] == pytest.approx(shown[1] - shown[0])
    assert number(page.inner_text("#shared")) == round(bills.shared_in_wh.sum() / 1000)


def assert_statements_are(page, folder):
    stated = pd.read_csv(folder / "statements.csv", dtype={"member": str})
    for key in ("period", "member"):
        rows = cells(page, f"#statements-by-{key}")
        for place, name in enumerate(("due", "retailer", "amount"), 1):
            shown = {row[0].split()[0]: number(row[place]) for row in rows}
            assert shown == pytest.approx(stated.groupby(key)[name].sum().to_dict(), abs=1e-6)


def test_from_the_community_down_to_one_hour_the_figures_are_the_ledgers(page, fontana):
    folder, address, bills = fontana
    page.goto(address)
    assert_statements_are(page, folder)
    page.click("a[title^='2017-04:']")
    april = bills[bills.local.str.startswith("2017-04")]
    assert_month_is(page, april)
    by_member = april.groupby("member").amount_micros.sum() / 1e6
    shown = {row[0]: number(row[3]) for row in cells(page, "#members")}
    assert shown == pytest.approx(by_member.to_dict(), abs=0.005)

    page.click("a[title^='12 Apr:']")
    day = april[april.local.str.startswith("2017-04-12")]
    sharing = day.groupby(["local", "coalition"]).member.transform("size") > 1
    seats = day.coalition.where(sharing, "").groupby(day.member).agg(list)
    assert {row[0]: row[1:] for row in cells(page, ".seats")} == seats.to_dict()

    member = day.member.iloc[2]
    page.click(f"#members >> text={member}")
    assert_month_is(page, april[april.member == member])
    own = day[day.member == member].set_index("local").amount_micros / 1e6
    assert [number(row[1]) for row in cells(page, "#hours")] == own.tolist()
    page.click("#hours >> text=13:00")
    [bill] = day[(day.member == member) & (day.local == "2017-04-12 13:00")].itertuples()
    assert f"{abs(bill.transfer_micros + bill.fee_micros) / 1e6:.6f} USD" in page.inner_text(
        ".lead"
    )

    page.go_back()
    page.click("#statements-by-period >> text=2017-04")
    stated = pd.read_csv(folder / "statements.csv").set_index(["period", "member"])
    assert number(page.inner_text(".due tfoot td:last-child")) == abs(stated.due["2017-04", member])
    assert number(page.inner_text(".lines tfoot td")) == stated.amount["2017-04", member]


def test_the_report_needs_no_server(page, fontana):
    folder, _, bills = fontana
    page.goto((folder / "report.html").as_uri())
    assert_statements_are(page, folder)
    assert_month_is(page, bills[bills.local.str.startswith("2017-07")])
    assert page.locator("a[href], script").count() == 0


def test_every_page_fits_a_phone(page, fontana):
    folder, address, bills = fontana
    query = f"?member={bills.member[0]}&period=2017-04&hour=2017-04-12T13:00"
    page.set_viewport_size({"width": 360, "height": 740})
    pages = [address + name + query for name in ("member", "hour", "statement")]
    for url in (address, *pages, (folder / "report.html").as_uri()):
        assert page.goto(url).ok
        assert page.evaluate("document.documentElement.scrollWidth") == 360, url


def test_an_open_page_follows_the_ledger(page):
    run()
    with dashboard(Path("out").resolve(), Path("log")) as address:
        page.goto(address)
        assert page.inner_text("#saved") == "0.40"
        run(HEADER + rows([12]))
        expect(page.locator("#saved")).to_have_text("0.60", timeout=PATIENCE_MS)


def test_names_stay_text_and_links_keep_them_whole(page):
    name = "<script>alert(1)</script>&a=/../#'%41"
    config = CONFIG.replace("elm-street", name).replace('"b"', f'"{name}"\nname = "<i>=1+1"')
    run(READINGS.replace("b,", f"{name},"), config)
    with dashboard(Path("out").resolve(), Path("log")) as address:
        page.goto(address)
        assert page.inner_text("h1") == name
        page.click("#members a")
        assert page.inner_text("h1") == f"{name} <i>=1+1"
        page.click("#hours a")
        assert page.inner_text(".lead").startswith(f"{name} is owed")
        page.go_back()
        page.click("#statements-by-period a")
        assert page.inner_text(".lead") == f"<i>=1+1 · {name}"
