"""The dashboard and the report in headless Chromium."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from tests.cli.driver import CONFIG, HEADER, READINGS, rows, run, table, wattpool
from tests.kafka.conftest import unavailable
from tests.services import dashboard
from tests.web.test_api import PARTS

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


def statements_of(folder):
    return pd.read_csv(folder / "statements.csv", dtype={"member": str})


def assert_figures_are(page, stated, bills):
    together, alone = map(number, re.findall(r"-?[\d,]+\.\d\d", page.inner_text("#costs")))
    assert together == pytest.approx((stated.energy + stated.guarantee).sum())
    assert alone == pytest.approx(stated.alone.sum())
    assert number(page.inner_text("#saved")) == pytest.approx(alone - together)
    assert number(page.inner_text("#shared")) == round(bills.shared_in_wh.sum() / 1000)
    by_month = stated.groupby("period").net_saving.sum().tolist()
    assert [number(row[1]) for row in cells(page, "#months")] == pytest.approx(by_month)


def test_from_the_community_down_to_one_hour_the_figures_are_the_ledgers(page, fontana):
    folder, address, bills = fontana
    stated = statements_of(folder)
    page.goto(address)
    page.click(".period >> text=Quarter")
    page.click("#earlier")
    quarter = bills[bills.local.between("2017-04", "2017-07")]
    assert_figures_are(page, stated[stated.period.between("2017-04", "2017-06")], quarter)
    page.click(".period >> text=Month")
    for _ in range(2):
        page.click("#earlier")
    april, stated = bills[bills.local.str.startswith("2017-04")], stated[stated.period == "2017-04"]
    assert_figures_are(page, stated, april)
    page.click("text=By member")
    shown = {row[0]: number(row[1] or "0") for row in cells(page, "#members")}
    assert shown == pytest.approx(stated.set_index("member").due.to_dict())

    def choose_the_day():
        page.click(".tabs >> text=Days")
        page.fill("#chosen-day", "2017-04-12")
        page.click("text=Show this day")
        expect(page.locator("#day h2")).to_contain_text("12 April 2017")

    choose_the_day()
    day = april[april.local.str.startswith("2017-04-12")]
    sharing = day.groupby(["local", "coalition"]).member.transform("size") > 1
    seats = day.coalition.where(sharing, "").groupby(day.member).agg(list)
    assert {row[0]: row[1:] for row in cells(page, ".seats")} == seats.to_dict()

    member = day.member.iloc[2]
    page.click("text=By member")
    page.click(f"#members >> text={member}")
    assert_figures_are(page, stated[stated.member == member], april[april.member == member])
    choose_the_day()
    own = day[day.member == member].set_index("local").amount_micros / 1e6
    assert [number(row[1]) for row in cells(page, "#hours")] == pytest.approx(
        own.tolist(), abs=0.00501
    )
    page.click("#hours >> text=13:00")
    [bill] = day[(day.member == member) & (day.local == "2017-04-12 13:00")].itertuples()
    assert f"{abs(bill.transfer_micros + bill.fee_micros) / 1e6:.6f} USD" in page.inner_text(
        ".lead"
    )

    page.go_back()
    page.click("text=Summary")
    page.click("#months >> text=April 2017")
    stated = pd.read_csv(folder / "statements.csv").set_index(["period", "member"])
    assert number(page.inner_text(".due tfoot td:last-child")) == abs(stated.due["2017-04", member])
    assert number(page.inner_text(".lines tfoot td")) == stated.amount["2017-04", member]


def test_the_report_needs_no_server(page, fontana):
    folder, _, bills = fontana
    page.goto((folder / "report.html").as_uri())
    assert_figures_are(page, statements_of(folder), bills)
    assert page.locator("a[href], script").count() == 0


def test_every_page_fits_a_phone_and_axe_finds_no_serious_fault(page, fontana):
    folder, address, bills = fontana
    query = f"?member={bills.member[0]}&period=2017-04&hour=2017-04-12T13:00"
    page.set_viewport_size({"width": 360, "height": 740})
    pages = [f"overview?period=2017-Q2&part={part}" for part in PARTS if part != "battery"]
    pages += [f"member{query}&part={part}" for part in ("", "days", "quality")]
    pages += [f"hour{query}", f"statement{query}", "hour?hour=xx"]
    urls = [*(address + name for name in pages), (folder / "report.html").as_uri()]
    for n, url in enumerate(urls):
        page.emulate_media(color_scheme=("light", "dark")[n % 2])
        assert page.goto(url).ok != url.endswith("xx")
        assert page.evaluate("document.documentElement.scrollWidth") == 360, url
        found = Axe().run(page).response["violations"]
        assert [f for f in found if f["impact"] in ("serious", "critical")] == [], url


def test_the_first_member_is_a_few_tabs_away(page, fontana):
    page.goto(f"{fontana[1]}overview?part=members")
    for _ in range(14):
        page.keyboard.press("Tab")
    assert page.locator("#members a:focus").count() == 1


def test_a_printed_statement_is_one_sheet(page, fontana):
    page.goto(f"{fontana[1]}statement?period=2017-04")
    sheets = len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4")))
    assert sheets == page.locator("article").count() > 1


def test_open_pages_follow_the_ledger_and_keep_the_focus(browser):
    run()
    changes = {
        "": ("#saved", "0.40", "0.60"),
        "member?member=a": ("#saved", "0.20", "0.30"),
        "statement?member=a&period=2026-03": (".lines", "2 hourly bills", "3 hourly bills"),
        "hour?member=a&hour=2026-03-02T11:00": (".verdict", "0.500000", "0.900000"),
    }
    with dashboard(Path("out").resolve(), Path("log")) as address, browser.new_context() as tabs:
        pages = {path: tabs.new_page() for path in changes}
        for path, (where, before, _) in changes.items():
            pages[path].goto(address + path)
            assert before in pages[path].inner_text(where)
            pages[path].locator("main a").last.focus()
        run(HEADER + rows([12]) + "a,2026-03-02T10:00:00Z,5,0\n")
        for path, (where, _, after) in changes.items():
            expect(pages[path].locator(where)).to_contain_text(after, timeout=PATIENCE_MS)
            assert pages[path].locator("main a:focus").count() == 1


def test_names_stay_text_and_links_keep_them_whole(page):
    name = "<script>alert(1)</script>&a=/../#'%41"
    config = CONFIG.replace("elm-street", name).replace('"b"', f'"{name}"\nname = "<i>=1+1"')
    run(READINGS.replace("b,", f"{name},"), config)
    with dashboard(Path("out").resolve(), Path("log")) as address:
        page.goto(address)
        assert page.inner_text("h1") == name
        page.click("text=By member")
        page.get_by_role("link", name="<i>=1+1").click()
        assert page.inner_text("h1") == f"<i>=1+1 {name}"
        page.click(".tabs >> text=Days")
        page.click("#hours a")
        assert page.inner_text(".lead").startswith("<i>=1+1 is owed")
        page.go_back()
        page.click("text=Summary")
        page.click("#months a")
        assert page.inner_text(".lead") == f"<i>=1+1 · {name}"
