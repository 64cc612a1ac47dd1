"""The console in Chromium: a year's books without a command, a TLS proxy, and a kill."""

import csv
import re
import shutil
import threading
from collections import defaultdict
from contextlib import contextmanager
from datetime import date
from pathlib import Path

import uvicorn
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from harness.banks import Line, camt
from harness.processes import wait_for
from harness.registers import account, register_rows, register_text
from streams.system.listening import listener
from tests.accounts import club
from tests.cli.driver import export, wattpool, write
from tests.console.driver import SECRET, Console, club_folder, invoiced_club
from tests.console.servers import running_console, tls_proxy
from tests.invoicing.office import MANDATE, at, values
from tests.model.test_documentation import examples
from tests.shared_data import shared
from tests.test_books import file, hours
from tests.web.test_browser import PATIENCE_MS, browser, page  # noqa: F401

PRICES = {"internal_price": "0,15", "producer_price": "0,10", "import_price": "0,3"}
PRICES["export_price"] = "0,05"
OWN = {"street": "Example Street 1", "postcode": "1010", "city": "Exampleton", "iban": account(0)}
OWN["creditor_id"] = "AT61ZZZ01234567890"


@contextmanager
def served(app):
    """In this process, so that it has the test's clock."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False))
    with listener("127.0.0.1", 0) as bound:
        thread = threading.Thread(target=server.run, args=[[bound]])
        thread.start()
        try:
            yield f"http://127.0.0.1:{bound.getsockname()[1]}/?token={SECRET}"
        finally:
            server.should_exit = True
            thread.join()


class Treasurer:
    """Holds each kind of page that it meets to axe, and to a phone's width."""

    def __init__(self, tab, address, checks=False):
        self.tab, self.checks, self.seen = tab, checks, set()
        tab.set_default_timeout(PATIENCE_MS)
        tab.set_viewport_size({"width": 390, "height": 800})
        tab.goto(address)
        self.arrive()

    def arrive(self):
        self.tab.wait_for_selector("main:not(:has(progress))")
        self.tab.wait_for_load_state()
        kind = self.tab.title(), *self.tab.locator("main h2").all_inner_texts()[:1]
        if self.checks and kind not in self.seen:
            self.seen.add(kind)
            self.tab.emulate_media(color_scheme=("light", "dark")[len(self.seen) % 2])
            found = Axe().run(self.tab).response["violations"]
            assert [v for v in found if v["impact"] in ("serious", "critical")] == [], kind
            assert self.tab.evaluate("document.documentElement.scrollWidth") == 390, kind

    def go(self, *labels):
        """Follow links and press buttons, by their words."""
        for label in labels:
            with self.tab.expect_navigation():
                self.tab.locator("a, button").get_by_text(label, exact=True).last.click()
            self.arrive()
        return self

    def fill(self, within="main", **fields):
        for name, value in fields.items():
            field = self.tab.locator(f"{within} [name='{name}']:not([type=hidden])").first
            if isinstance(value, list):
                field.set_input_files(value)
            elif field.evaluate("field => field.tagName") == "SELECT":
                field.select_option(value)
            else:
                field.fill(value)
        return self

    def download(self, label):
        with self.tab.expect_download() as coming:
            self.tab.get_by_role("link", name=label).last.click()
        return Path(coming.value.path()).read_bytes()

    def set_up(self, files):
        self.go("Begin").fill(country="AT", readings=files).go("Read the files")
        self.fill(name="Example Community", vat="not_a_business", **PRICES).go("Save, and go on")
        self.go("Show what the files come to", "Import", "See what is next")
        self.go("Go to the community's details").fill(**OWN).go("Save", "Members")
        drafted = self.download("Download the list").decode("utf-8-sig").splitlines()
        ids = [row["member"] for row in csv.DictReader(drafted)]
        changes = {m: {"email": f"m{n}@example.org"} for n, m in enumerate(ids)}
        changes[ids[0]] |= MANDATE
        rows = register_text(register_rows(ids, **changes))
        self.fill(register=[write("list.csv", rows)]).go("Replace the list")

    def invoice_and_pay(self):
        """Returns the files that go to the bank."""
        self.go("To do", "Go to the invoices", "Show the documents first")
        if self.tab.locator("[name=accept_estimates]").count():
            self.tab.check("[name=accept_estimates]")
            self.go("Show the documents again")
        self.go("Issue", "See what is next", "Go to the payments")
        self.go("Show the payments first", "Make the run")
        names = self.tab.locator("a.button", has_text=".xml").all_inner_texts()
        files = [self.download(name) for name in names]
        self.go("See what is next", "Go to the e-mail", "Show the messages first")
        self.go("Write the drafts")
        return files

    def reconcile(self, statement):
        self.go("Bank statements").fill(files=[statement])
        self.go("Show what would change", "Take them into the books")


def statement_of(name, files, day):
    """The bank carries the files out, and members pay what they were asked to."""
    lines = []
    for xml in files:
        sign = 1 if b"pain.008" in xml[:300] else -1
        cents = round(100 * float(values(xml, "CtrlSum")[0]))
        lines.append(Line(day, sign * cents, batch=values(xml, "PmtInfId")[0]))
    asked = {row["member"]: row["asked"] for row in export("balances", "books")}
    numbers = defaultdict(list)
    for row in export("invoices", "books"):
        numbers[row["member"]] += [row["number"]] * (row["paid_by"] == "member")
    for member, amount in asked.items():
        if float(amount):
            lines.append(Line(day, round(100 * float(amount)), f"Invoice {numbers[member][-1]}"))
    return write(name, camt(lines))


def by_commands(files, period, statement, day, monkeypatch):
    parties = "--members", "books/register.csv"
    assert wattpool("run", "books/community.toml", *files, "--out", "out").status == 0
    club.do("invoice", *parties, "--period", period, "--accept-estimates")
    club.do("payments", *parties)
    club.do("send", *parties, "--eml")
    at(monkeypatch, day)
    club.do("reconcile", statement, *parties)


def assert_reconciled_and_equal():
    assert wattpool("verify", "books").status == 0
    for table in ("billing", "statements", "invoices", "postings", "journal"):
        assert export(table, "books") == export(table, "out") != [], table
    assert {(row["open"], row["unconfirmed"]) for row in export("balances", "books")} == {
        ("0.00", "0.00")
    }


def test_from_an_empty_folder_to_a_reconciled_year(page, monkeypatch):  # noqa: F811
    flows = {"anna": "0.5,0", "bert": "0.25,0", "farm": "0,1"}
    halves = {"2025-H1": ("2025-01-01", 181 * 24), "2025-H2": ("2025-07-01", 184 * 24 - 1)}
    files = {
        period: file(f"{period}.csv", *(hours(m, day, count, kwh) for m, kwh in flows.items()))
        for period, (day, count) in halves.items()
    }
    with served(Console().app) as address:
        treasurer = Treasurer(page, address, checks=True)
        treasurer.set_up(list(files.values()))
        for quarter, month in enumerate(("2025-04", "2025-07", "2025-10", "2026-01"), 1):
            at(monkeypatch, f"{month}-06")
            sent = treasurer.invoice_and_pay()
            statement = statement_of(f"{month}.xml", sent, date.fromisoformat(f"{month}-22"))
            at(monkeypatch, f"{month}-27")
            treasurer.reconcile(statement)
            at(monkeypatch, f"{month}-06")
            by_commands(files.values(), f"2025-Q{quarter}", statement, f"{month}-27", monkeypatch)
        treasurer.go("To do", "Go to the year's end", "Write the year's files")
        assert treasurer.download("Download the files for 2025").startswith(b"PK")
        treasurer.go(
            "To do", "Open items", "Member 1", "Prices and terms", "Members", "Add a member"
        )
        treasurer.go("Backups", "Readings", "Invoices", "Payments", "Figures", "Sign out")
        assert page.inner_text("h1") == "Sign in" and len(treasurer.seen) > 25
    assert_reconciled_and_equal()
    assert len(export("invoices", "books")) == 12


def test_a_real_operators_report_leads_to_the_bank_and_back(page, monkeypatch):  # noqa: F811
    report = shutil.copy(shared("data/operators/eda_report_month.xlsx"), "report.xlsx")
    with served(Console().app) as address:
        treasurer = Treasurer(page, address)
        treasurer.set_up([report])
        statement = statement_of("bank.xml", treasurer.invoice_and_pay(), date(2027, 1, 6))
        at(monkeypatch, "2027-01-11")
        treasurer.reconcile(statement)
    at(monkeypatch, "2026-12-22")
    [period] = {row["period"] for row in export("invoices", "books")}
    by_commands([report], period, statement, "2027-01-11", monkeypatch)
    assert_reconciled_and_equal()


def test_two_tabs_and_a_double_click_make_one_run(browser):  # noqa: F811
    with served(invoiced_club().app) as address, browser.new_context() as context:
        first, second = (Treasurer(context.new_page(), address) for _ in range(2))
        for tab in (first, second):
            tab.go("Payments", "Show the payments first")
        first.tab.dblclick("#confirm")
        expect(first.tab.locator("h1")).to_have_text("The payment run is made", timeout=PATIENCE_MS)
        assert second.go("Make the run").tab.is_visible("#outdated")
    assert {row["run"] for row in export("postings", "books")} == {"", "1"}


def test_behind_a_tls_proxy_with_the_manuals_configuration(browser, tmp_path):  # noqa: F811
    with served(club_folder().app) as address:
        inner, _, query = address.partition("?")
        location = examples("console.md", "nginx")[0].replace("http://127.0.0.1:8000/", inner)
        with (
            tls_proxy(tmp_path, location) as outer,
            browser.new_context(ignore_https_errors=True) as context,
        ):
            treasurer = Treasurer(context.new_page(), f"{outer}/books/?{query}")
            treasurer.go("Readings").fill(readings=["june.csv"])
            treasurer.go("Show what would change", "Import", "Invoices")
            treasurer.go("Show the documents first", "Issue")
            assert treasurer.download("2026-000001").startswith(b"%PDF")
            assert treasurer.tab.url.startswith(f"{outer}/books/task?")
            assert [(c["secure"], c["httpOnly"]) for c in context.cookies()] == [(True, True)]


def test_a_kill_during_an_import_leaves_the_books_as_they_were(page, tmp_path):  # noqa: F811
    club_folder().open("readings").submit("import", readings=Path("june.csv")).confirm()
    before, log = export("billing", "books"), Path("books/ledger.sqlite-wal")
    years = (hours(m, "2024-01-01", 900 * 24, "1,0") for m in ("anna", "bert", "farm"))
    terms = Path("books/community.toml")
    terms.write_text(terms.read_text() + "[intake]\ncorrection_months = 60\n")
    readings = file("years.csv", *years)

    def import_them(link):
        treasurer = Treasurer(page, link).go("Readings").fill(readings=[readings])
        page.click("summary:has-text('other options')")
        page.check("[name=restate]")
        return treasurer.go("Show what would change")

    with running_console(Path("books"), tmp_path / "first.log") as (process, link):
        import_them(link)
        page.evaluate("setTimeout(() => document.querySelector('#confirm').click())")
        wait_for(lambda: log.exists() and log.stat().st_size, "the import", [process])
        process.kill()
    assert export("billing", "books") == before and wattpool("verify", "books").status == 0
    with running_console(Path("books"), tmp_path / "second.log") as (_, link):
        assert re.search(r"Readings: 64,800", import_them(link).go("Import").tab.inner_text("main"))
    assert len(export("billing", "books")) > 64_000
