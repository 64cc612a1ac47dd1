"""A treasurer's work in the console gives the command line's books, and nothing happens twice."""

import io
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import pytest

from harness.banks import Line, camt
from tests.accounts import club
from tests.cli.driver import export, wattpool, write
from tests.console.driver import Console, club_folder, invoiced_club
from tests.invoicing.mail_server import PASSWORD, USER, mail_server
from tests.invoicing.office import MANDATE, at, values
from tests.live.certificates import make_certificates

ADDRESSES = {name: {"email": f"{name}@example.org"} for name in ("bert", "farm")}
ADDRESSES["anna"] = MANDATE | {"email": "anna@example.org"}


def assert_same_books(*tables):
    assert wattpool("verify", "books").status == 0
    for table in tables:
        assert export(table, "books") == export(table, "out") != [], table


def test_the_first_page_leads_from_the_first_import_to_the_years_end(monkeypatch):
    console = club_folder(**ADDRESSES)
    assert console.to_do() == ["Import the first readings"]
    preview = console.open().follow("Import readings").submit("import", readings=Path("june.csv"))
    assert preview.rows("changes") == [["June 2026", "3", "144.00", "-96.00"]]
    assert ["anna", "Import from the grid", "480.0"] in [r[:3] for r in preview.rows("understood")]
    assert not Path("books/ledger.sqlite").exists()
    preview.confirm()

    assert console.to_do()[0] == "Invoice June 2026"
    preview = console.open("invoices").submit("issue")
    assert "charged 144.00 EUR, and credited 96.00 EUR" in preview
    assert preview.download("2026-000001").startswith(b"%PDF") and export("invoices", "books") == []
    preview.confirm()

    assert console.to_do()[:2] == ["Make a payment run", "Send the documents"]
    run = console.open("payments").submit("pay").confirm()
    debits = run.download("0001-debits.xml")
    assert values(debits, "InstdAmt") == ["72.00"]
    drafts = console.open("e-mail").submit("send").confirm()
    assert b"To: " in drafts.download("Member 2") and "Send the documents" not in console.to_do()

    at(monkeypatch, "2027-01-20")
    assert console.to_do()[:2] == ["Read the bank's statement", "Send reminders"]
    day = date.fromisoformat(values(debits, "ReqdColltnDt")[0])
    lines = [Line(day, 7200, batch=values(debits, "PmtInfId")[0]), Line(day, 5000, "thanks")]
    statement = Path(write("statement.xml", camt([*lines, Line(day, -120, "fee")])))
    waiting = console.open("bank").submit("reconcile", files=statement).confirm().follow("Explain")
    first, second = waiting.tree.xpath("//section[h3]//*[@name='key']/@value")
    waiting = waiting.submit("assign", first, to="member:bert").submit(
        "assign", second, to="aside:fee"
    )
    assert "Every line so far is assigned" in waiting
    assert console.open("accounts").rows("balances")[1][:3] == ["Member 2", "22.00", "22.00"]
    reminders = console.open("e-mail").submit("remind")
    assert "22.00 EUR as overdue" in reminders
    reminders.confirm()
    year = console.open("year-end").submit("write-year").download("files for 2026")
    assert "2026/journal.csv" in zipfile.ZipFile(io.BytesIO(year)).namelist()

    at(monkeypatch, "2026-12-22")
    club.invoice("--date", "2026-12-22")
    club.pay()
    at(monkeypatch, "2027-01-20")
    club.do("reconcile", statement, *club.MEMBERS)
    thanks, fee = (row["line"] for row in export("unmatched"))
    club.do("assign", thanks, "--member", "bert")
    club.do("assign", fee, "--set-aside", "fee")
    assert_same_books("billing", "statements", "invoices", "balances")
    assert Path("books/invoices/2026-000001.pdf").read_bytes() == (
        Path("out/invoices/2026-000001.pdf").read_bytes()
    )
    assert console.open("year-end").download("Open items").startswith(b"\xef\xbb\xbfcommunity,")


def test_the_figures_have_the_registers_names():
    console = invoiced_club()
    for page in ("overview", "member", "statement"):
        assert "Member 2" in console.open(page, member="bert", period="2026-06"), page


def test_every_page_of_the_menu_opens_from_a_members_figures():
    member = invoiced_club().open("overview", part="members").follow("Member 2")
    labels = member.tree.xpath("//nav[@class='menu']//a/text()")
    assert "community=" in member.address("Backups") and len(labels) > 10
    assert [label for label in labels if member.press(label, {}).status != 200] == []


def test_a_double_click_does_it_once():
    account = invoiced_club().open("account", member="bert").submit("record", amount="30,50")
    with ThreadPoolExecutor() as clicks:
        pages = list(clicks.map(lambda _: account.confirm(), range(3)))
    assert [page.text_of("open") for page in pages] == ["Owes 41.50 EUR"] * 3
    assert [row["kind"] for row in export("postings", "books")].count("paid") == 1


def test_a_preview_that_another_tab_or_a_command_has_overtaken_does_nothing():
    console = invoiced_club()
    first, second = (console.open("payments").submit("pay") for _ in range(2))
    assert wattpool("record", "books", "paid", "anna", 50).status == 0
    again = first.confirm()
    assert again.text_of("outdated") and again.rows("payments")[0][:2] == ["Member 1", "22.00"]
    assert not Path("books/payments").exists()
    again.confirm()
    assert "nothing that a run could move" in second.confirm()
    assert len(list(Path("books/payments").glob("*.xml"))) == 2


def test_an_edit_of_the_register_outdates_a_preview():
    console = club_folder()
    console.open("readings").submit("import", readings=Path("june.csv")).confirm()
    preview, register = console.open("invoices").submit("issue"), Path("books/register.csv")
    register.write_text(register.read_text().replace("Member 2", "Another"))
    assert "Another" in (again := preview.confirm()) and again.text_of("outdated")
    assert export("invoices", "books") == []


def test_a_fault_is_shown_at_its_field_and_keeps_what_was_typed():
    page = invoiced_club().open("account", member="bert")
    page = page.submit("record", kind="advance", amount="1.000", reference="by <hand>")
    assert (page.status, list(page.faults())) == (400, ["amount"])
    kept = page.form("record").fields
    assert (kept["kind"], kept["amount"], kept["reference"]) == ("advance", "1.000", "by <hand>")
    assert page.form("charge").fields["amount"] == ""
    page = page.submit("record", amount="10").confirm()
    assert page.text_of("open") == "Owes 62.00 EUR"
    undo = page.tree.xpath("//*[@name='undo']/@value")[0]
    assert page.submit("undo", undo).text_of("open") == "Owes 72.00 EUR"


def test_a_file_that_needs_a_hint_is_kept_while_it_is_asked_for():
    console = club_folder()
    rows = "".join(f"2026-06-30 {hour:02}:00,2\n" for hour in range(24))
    asked = console.open("readings").submit(
        "import", readings=("x.csv", f"start,import_kwh\n{rows}")
    )
    assert "“Meter”" in asked.faults()["meter"] and "option" not in asked.text_of("fault")
    assert "Readings: 24." in asked.submit("import", meter="anna")


def test_a_file_is_taken_back_and_an_invoice_cancelled():
    console = invoiced_club()
    wrong = Path(club.readings("wrong.csv", anna=40))
    assert (
        "The next ones correct them"
        in console.open("readings").submit("import", readings=wrong).confirm()
    )
    page = console.open("readings")
    [digest] = page.tree.xpath("//label[contains(., 'wrong.csv')]/input/@value")
    page.submit("withdraw", digests=digest).confirm()
    assert "nothing new to issue" in console.open("invoices").submit("issue", period="2026-06")
    console.open("invoices").submit("issue", "2026-000002").confirm()
    assert console.open("invoices").rows("documents")[2][-1] == "Cancelled"
    assert console.open("account", member="bert").text_of("open") == "Nothing is open"


def test_a_correction_is_announced_and_its_refund_waits_for_the_debit():
    console = invoiced_club()
    console.open("payments").submit("pay").confirm()
    less = Path(club.readings("less.csv", anna=10))
    console.open("readings").submit("import", readings=less).confirm()
    assert console.to_do()[0] == "Corrections wait for June 2026"
    issued = console.open("invoices").submit("issue").confirm()
    assert issued.rows("documents")[0][1:4] == ["-36.00", "Member 1", "Correction"]
    assert console.to_do()[0] == "Refunds wait until 5 Jan 2027"
    cash = console.open("account", member="anna").submit("record", amount="72")
    assert "would pay it 108.00 EUR" in cash and "already on its way" in cash


def test_a_run_is_taken_back_and_its_file_is_no_longer_offered():
    console = invoiced_club()
    address = console.open("payments").submit("pay").confirm().address("0001-debits.xml")
    console.open("payments").submit("void", "0001-debits.xml").confirm()
    assert console.client.get(address).status_code == 404
    assert "To collect: 72.00 EUR. To pay: 0.00 EUR" in console.open("payments")


def test_mail_goes_through_a_server_with_a_password_that_is_typed(tmp_path, monkeypatch):
    certificates = make_certificates(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificates / "ca.pem"))
    console = invoiced_club(**ADDRESSES | {"farm": {}})
    with mail_server(certificates) as inbox:
        mail = (
            f'server = "127.0.0.1"\nport = {inbox.port}\nuser = "{USER}"\nsender = "o@example.org"'
        )
        with Path("books/community.toml").open("a") as terms:
            terms.write(f"[invoicing.mail]\n{mail}\n")
        refused = console.open("e-mail").submit("send").confirm(password="mistyped")
        assert (
            "refused the user or the password" in refused and "mistyped" not in refused.answer.text
        )
        sent = refused.submit("send").confirm(password=PASSWORD)
    assert inbox.recipients == ["anna@example.org", "bert@example.org"]
    assert sent.rows("stuck") == [["Member 3", "It has no e-mail address."]]
    console.open("e-mail").submit("delivered").confirm()
    assert "Every member has had its documents" in console.open("e-mail")


def test_a_backup_moves_the_books_to_an_empty_folder():
    console = invoiced_club()
    assert "Download a backup" in console.to_do()
    backup = console.open("backups").download("Download a backup")
    assert "Download a backup" not in console.to_do()
    new = Console("new")
    new.open("backups").submit("restore", backup=("b.zip", backup)).confirm()
    assert export("invoices", "new") == export("invoices", "books")
    assert new.open("invoices").download("2026-000001").startswith(b"%PDF")
    assert new.to_do()[0] == "Make a payment run" and wattpool("verify", "new").status == 0


def test_after_an_older_backup_nothing_is_collected_twice():
    console = club_folder()
    console.open("readings").submit("import", readings=Path("june.csv")).confirm()
    backup = ("b.zip", console.open("backups").download("Download a backup"))
    console.open("invoices").submit("issue").confirm()
    console.open("payments").submit("pay").confirm()
    before = export("balances", "books")
    preview = console.open("backups").submit("restore", backup=backup)
    assert "older than the books" in preview
    preview.confirm()
    assert console.to_do()[0] == "The books are older than their documents"
    assert console.open("invoices").submit("issue").text_of("refusals")
    console.open("backups").submit("recover").confirm()
    assert export("balances", "books") == before
    assert "all agree" in console.open("backups").submit("verify")
    [kept] = Path("books/replaced").iterdir()
    assert export("balances", kept) == before


def test_a_damaged_ledger_is_restored():
    backup = ("b.zip", invoiced_club().open("backups").download("Download a backup"))
    Path("books/ledger.sqlite").write_text("spoilt")
    console = Console()
    assert console.to_do() == ["The books cannot be read"]
    console.open().follow("Go to the backups").submit("restore", backup=backup).confirm()
    assert len(export("invoices", "books")) == 3


@pytest.mark.parametrize("content", [b"", b"PK\3\4 cut short", b"SQLite format 3\0 and no more"])
def test_what_is_no_backup_changes_nothing(content):
    page = invoiced_club().open("backups").submit("restore", backup=("b.zip", content))
    assert list(page.faults()) == ["backup"] and len(export("invoices", "books")) == 3


def test_it_finds_the_ledger_and_the_files_of_the_tutorials_layout():
    club.invoiced_june()
    Path("c.toml").rename("community.toml")
    for folder in (".", "out"):
        assert Console(folder).to_do()[0] == "Make a payment run"
