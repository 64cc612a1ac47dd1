"""Editing members and terms in the console keeps the files whole, and the books with them."""

import csv
import io
import tomllib
from pathlib import Path

import openpyxl
import pytest

from streams.errors import InputError
from streams.inputs.register_sheet import RegisterSheet
from streams.services import deliveries
from tests.accounts import club
from tests.cli.driver import export, wattpool
from tests.console.driver import club_folder
from tests.test_books import file, hours

TERMS, REGISTER = Path("books/community.toml"), Path("books/register.csv")
MARKUP = '=1+1;@x "<b>é</b>\\'


def edit(old, new):
    text = TERMS.read_text("utf-8")
    assert old in text
    TERMS.write_text(text.replace(old, new), "utf-8")


def imported():
    console = club_folder()
    edit("internal_price = 0.15", "# agreed in May\ninternal_price = 0.15  # per kWh")
    console.open("readings").submit("import", readings=Path("june.csv")).confirm()
    return console


def test_a_dated_change_is_previewed_applied_and_taken_back():
    console = imported()
    before, change = TERMS.read_text("utf-8"), {"from": "2026-06-30", "internal_price": "0.2"}
    preview = console.open("terms").submit("add-change", **change)
    assert preview.rows("changes") == [["June 2026", "2", "48.00", "0.00"]]
    assert TERMS.read_text("utf-8") == before
    page = preview.confirm()
    assert "0.2 EUR/kWh" in page.rows("dated")[0][1]
    assert TERMS.read_text("utf-8").startswith(before)
    assert wattpool("configure", "out", str(TERMS), "--restate").status == 0
    assert export("statements", "books") == export("statements", "out")
    page.submit("drop-change", "change-0").confirm()
    assert TERMS.read_text("utf-8").strip() == before.strip()
    for day in ("2026-09-01", "2026-08-01"):
        page = console.open("terms").submit("add-change", **change | {"from": day}).confirm()
    [left] = page.submit("drop-change", "change-0").confirm().rows("dated")
    assert "Aug" in left[0]


def test_a_correction_keeps_comments_and_an_edit_made_meanwhile():
    page = imported().open("terms")
    edit("producer_price = 0.10", "producer_price = 0.11")
    page = page.submit("correct-terms", internal_price="0.16")
    assert "edited elsewhere meanwhile" in page and "0.16" not in TERMS.read_text("utf-8")
    assert page.rows("differences")[0][1:] == ["0.1 EUR/kWh", "0.11 EUR/kWh"]
    preview = page.submit("correct-terms")
    assert preview.rows("changes") == [["June 2026", "3", "9.60", "-9.60"]]
    assert not preview.confirm().rows("differences")
    kept = "# agreed in May\ninternal_price = 0.16  # per kWh\nproducer_price = 0.11"
    assert kept in TERMS.read_text("utf-8")


def test_the_file_is_put_back_if_the_books_refuse(monkeypatch):
    preview = imported().open("terms").submit("correct-terms", monthly_fee="2")
    before = TERMS.read_bytes()

    def refuse(*_):
        raise InputError("the ledger is busy")

    monkeypatch.setattr(deliveries, "configure", refuse)
    assert "the ledger is busy" in preview.confirm() and TERMS.read_bytes() == before


def test_a_member_who_joins_in_the_second_month_is_billed_once_added():
    console = imported()
    july = [
        club.readings("july.csv", "2026-07-01"),
        file("n.csv", hours("N", "2026-07-01", 24, "1,0")),
    ]
    console.open("readings").submit("import", readings=list(map(Path, july))).confirm()
    page = console.open("members").follow("with the meter N")
    assert list(page.submit("add-member", id="anna").faults()) == ["id"]
    page = page.submit("add-member", id="cleo", name="Cleo", joined="2026-07-01").confirm()
    assert page.rows("members")[-1][:3] == ["Cleo cleo", "Street, Postcode, Town", "N"]
    assert [float(s["due"]) for s in export("statements", "books") if s["member"] == "cleo"] == [
        3.6
    ]
    dates = {"left": "2026-08-01", "until-1": "2026-07-15", "id-2": "O", "from-2": "2026-07-15"}
    page = page.follow("Cleo").submit("save-membership", **dates).confirm()
    assert page.rows("members")[-1][2] == "N O" and "Left on" in page.rows("members")[-1][3]
    assert wattpool("verify", "books").status == 0


def test_two_members_who_are_one_person_are_joined():
    console = imported()
    console.open("edit-member", id="bert").submit("remove-member").confirm()
    page = console.open("edit-member", id="anna").submit("save-membership", **{"id-2": "bert"})
    assert [row[2] for row in page.confirm().rows("members")] == ["anna bert", "farm"]
    statements = export("statements", "books")
    due = {
        m: sum(float(s["due"]) for s in statements if s["member"] == m) for m in ("anna", "bert")
    }
    assert due == {"anna": 144, "bert": 0}


def test_text_stays_text_and_faults_show_at_their_fields():
    console = imported()
    others = REGISTER.read_text("utf-8").splitlines()[2:]
    typed = dict.fromkeys(("name", "street", "city", "account_holder", "tax_number"), MARKUP)
    page = console.open("edit-member", id="anna")
    page = page.submit("save-member", iban="AT18 0000 0000 0000 0001", **typed)
    assert "check digits" in page.faults()["iban"]
    page = page.submit("save-member", iban=club.ANNA)
    assert page.rows("members")[0][0] == f"{MARKUP} anna" and not page.tree.xpath("//b")
    lines = REGISTER.read_text("utf-8").splitlines()
    assert [line.rstrip(",") for line in lines[2:]] == [line.rstrip(",") for line in others]
    for separator in ",;":
        assert not any(
            c[:1] in ("=", "@") for c in next(csv.reader(lines[1:], delimiter=separator))
        )
    page = console.open("details").submit("save-details", logo=("../x.png", b"no image"))
    assert list(page.faults()) == ["logo"]
    page = console.open("details").submit("save-details", text=MARKUP, user=MARKUP, **typed)
    issuer = tomllib.loads(TERMS.read_text("utf-8"))["invoicing"]
    assert issuer["name"] == issuer["text"] == issuer["mail"]["user"] == MARKUP
    assert page.text_of("done") and not page.tree.xpath("//b")
    pdf = console.open("invoices").submit("issue").download("2026-000001")
    Path("first.pdf").write_bytes(pdf)
    assert MARKUP in club.text_of(Path("first.pdf")) and "'=" not in club.text_of(Path("first.pdf"))


def test_terms_with_a_fault_or_without_a_file_have_a_way_out():
    console = imported()
    good = TERMS.read_text("utf-8")
    edit("producer_price", "producer_prize")
    page = console.open("terms")
    assert ": producer_prize = 0.10" in page.text_of("terms-fault")
    assert page.submit("repair-terms", text=good).confirm().text_of("done")
    TERMS.unlink()
    page = console.open("terms").submit("write-terms")
    assert page.text_of("done") and not page.rows("differences")
    assert console.to_do()[0] == "Invoice June 2026"


def test_a_price_with_bands_is_not_flattened():
    console, bands = club_folder(), '{ price = 0.15, bands = [{ from = "11:00", price = 0.1 }] }'
    edit("internal_price = 0.15", f"internal_price = {bands}")
    page = console.open("terms")
    assert not page.tree.xpath("//*[@name='internal_price']")
    page.submit("correct-terms", meter_fee="1").confirm()
    assert bands in TERMS.read_text("utf-8") and "meter_fee = 1" in TERMS.read_text("utf-8")


ROWS = [
    ["Mitglied", "Vorname", "Nachname", "Straße", "PLZ", "Ort", "Notiz"],
    ["anna", "Änne", "Alt", "Weg 1", "1010", "Wien", "zahlt bar"],
]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_a_clubs_own_register_keeps_its_form(encoding):
    console, text = club_folder(), "".join(";".join(row) + "\r\n" for row in ROWS)
    page = console.open("members").submit(
        "upload-register", register=("l.csv", text.encode(encoding))
    )
    page.follow("Änne Alt").submit("save-member", last_name="Neu", email="a@example.org")
    text = text.replace("Alt", "Neu").replace("Notiz", "Notiz;email")
    assert REGISTER.read_bytes() == text.replace("bar", "bar;a@example.org").encode(encoding)


def test_a_workbook_is_edited_as_text():
    book = openpyxl.Workbook()
    for row in [["Mitglieder 2026"], *ROWS]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    edits = {"anna": {"last_name": "=A1"}, "007": {"last_name": "Neu", "iban": club.ANNA}}
    content = RegisterSheet("register.xlsx", saved.getvalue()).edited(edits)
    rows = list(openpyxl.load_workbook(io.BytesIO(content)).active.values)
    assert rows[2] == ("anna", "Änne", "'=A1", "Weg 1", "1010", "Wien", "zahlt bar", None)
    assert (rows[1][-1], rows[3][0], rows[3][-1]) == ("iban", "007", club.ANNA)
