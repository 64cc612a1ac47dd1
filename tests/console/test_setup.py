"""Setting up in the console: nothing is billed unasked, and the books are the command line's."""

import csv
import tomllib
from pathlib import Path

import pytest

from tests.accounts import club
from tests.cli.driver import export, wattpool, write
from tests.console.driver import Console
from tests.inputs.eda_files import eda_workbook

PRICES = {"internal_price": "0,15", "producer_price": "0.10"}
ANSWERS = {"import_price": "0.3", "export_price": "0.05", "vat": "not_a_business"}


def asked(country="AT"):
    files = Path(club.readings(day="2026-06-15"))
    return Console().open().follow("Begin").submit("read-files", country=country, readings=files)


def terms():
    return tomllib.loads(Path("books/community.toml").read_text("utf-8"))


def test_an_empty_folder_gets_the_books_of_the_command_line():
    done = asked().submit("set-up", name="Sonne & Söhne", **PRICES, **ANSWERS)
    preview = done.submit("import")
    assert preview.rows("changes") == [["June 2026", "3", "144.00", "-96.00"]]
    preview.confirm()
    assert (terms()["id"], terms()["timezone"]) == ("sonne-sohne", "Europe/Vienna")
    assert "example" not in Path("books/community.toml").read_text("utf-8")
    assert wattpool("run", "books/community.toml", "june.csv", "--out", "out").status == 0
    assert export("statements", "books") == export("statements", "out") != []


def test_prices_are_asked_and_cents_are_caught():
    page = asked().submit("set-up", internal_price="15")
    assert set(page.faults()) == {*PRICES, *ANSWERS}
    assert "Do you mean 0.15?" in page.faults()["internal_price"]
    page = page.submit("set-up", **PRICES, **ANSWERS | {"vat": "charged"})
    assert list(page.faults()) == ["vat_rate"] and not Path("books/community.toml").exists()
    page.submit("set-up", vat_rate="20")
    assert terms()["billing"] == {"vat_rate": 0.2, "sales_vat_rate": 0}


def test_a_holders_two_metering_points_become_one_member():
    use, plant = "AT" + "1" * 31, "AT" + "2" * 31
    flows = {use: {"import": [1] * 96, "received": [0.5] * 96}}
    flows[plant] = {"export": [2] * 96, "surplus": [1.5] * 96}
    report = ("report.xlsx", eda_workbook(flows))
    page = Console().open("setup").submit("read-files", country="AT", readings=report)
    page.submit("set-up", **PRICES, **ANSWERS).submit("import").confirm()
    assert terms()["members"] == [{"id": "M001", "meters": [use, plant]}]
    rows = csv.DictReader(Path("books/register.csv").read_text("utf-8-sig").splitlines())
    assert [(row["member"], row["name"]) for row in rows] == [("M001", "Holder")]
    assert [float(row["due"]) for row in export("statements", "books")] == [2.4]  # 48 kWh × 0.05


@pytest.mark.parametrize(
    ("country", "answers", "more"),
    [
        ("FR", PRICES | {"share-1": "25", "share-2": "25"}, "108.00"),  # 720 kWh × 0.15
        ("CH", PRICES, "144.00"),
        ("IT", {"incentive": "0.1", "producers": "50"}, "0.00"),
    ],
)
def test_a_country_gives_its_usual_scheme(country, answers, more):
    preview = asked(country).submit("set-up", **answers, **ANSWERS).submit("import")
    assert preview.rows("changes")[0][2] == more
    assert terms()["currency"] == ("CHF" if country == "CH" else "EUR")


def test_terms_that_appeared_meanwhile_are_not_overwritten():
    page = asked()
    write("books/community.toml", "# mine")
    assert "nothing was overwritten" in page.submit("set-up", **PRICES, **ANSWERS)
    assert Path("books/community.toml").read_text("utf-8") == "# mine"
