"""The console compares on the books' readings as on their files, and changes nothing."""

from pathlib import Path

from tests.cli.driver import CONFIG, HEADER, READINGS, export, rows, write
from tests.console.driver import Console

CHOICES = {"keys": ["dynamic", "fitted"], "price_1": "0,25"}


def console_with_terms():
    Path("books").mkdir()
    write("books/community.toml", CONFIG)
    return Console()


def test_the_books_readings_count_as_corrected_and_without_files_taken_back():
    console = console_with_terms()
    right = Path(write("right.csv", READINGS))
    uploaded = console.open("compare").submit("compare-variants", readings=right, **CHOICES)
    assert uploaded.rows("members-4") == [
        ["a", "1.40", "0.40", "-0.20", ""],
        ["b", "-1.00", "-0.40", "0.60", ""],
    ]
    assert uploaded.rows("prices")[0][1] == "From 0.1000 to 0.2000"
    assert not Path("books/ledger.sqlite").exists()

    first = Path(write("first.csv", READINGS.replace(",3,0", ",1,0")))
    wrong = Path(write("wrong.csv", HEADER + rows([11, 12]).replace(",3,0", ",9,0")))
    for file in (first, right, wrong):
        console.open("readings").submit("import", readings=file).confirm()
    page = console.open("readings")
    page.submit("withdraw", digests=page.tree.xpath("//*[@name='digests']/@value")[0]).confirm()
    before = export("billing", "books")
    compared = console.open().follow("Compare").submit("compare-variants", **CHOICES)
    assert compared.text == uploaded.text and export("billing", "books") == before


def test_purchases_and_faults_at_their_fields():
    console, file = console_with_terms(), Path(write("r.csv", READINGS))

    def send(**typed):
        return console.open("compare").submit("compare-variants", readings=file, **typed)

    assert "Choose at least one thing" in send()
    assert list(send(battery_capacity_kwh=5).faults()) == ["battery_power_kw"]
    solar = {"solar_kw": 2, "solar_cost": 3504, "solar_like": "b", "solar_like_kw": 5}
    page = send(battery_capacity_kwh=5, battery_power_kw=2, battery_cost=900, **solar)
    assert page.rows("payback")[0][:4] == ["More solar", "3,504.00", "1,752.00", "2.0 years"]
    assert page.rows("payback")[1][3] == "Never" and "less than a year" in page
