"""Real banks' statements, and damaged ones."""

import json
import re
from datetime import date
from random import Random

import pytest

from harness.banks import Line, bank_csv, camt, mt940
from tests.cli.driver import wattpool, write
from tests.shared_data import shared

TOTALS = {
    "de_camt053_v2.xml": (4, -10.0, "EUR"),
    "de_camt052.xml": (2, 5.0, "EUR"),
    "ch_camt053_v4.xml": (13, 537.61, "CHF"),
    "nl_camt053_batch.xml": (3, 2934.26, "EUR"),
    "iso_camt054_v8.xml": (1, -200_000.0, "SEK"),
    "iso_camt052_pending.xml": (0, 0.0, "CHF"),
    "de_mt940_20_accounts.sta": (97, -9_269_135.90, "EUR"),
    "nl_mt940.sta": (4, -70.0, "EUR"),
    "ch_mt940_unbalanced.sta": (4, 159.40, "CHF"),
}


def inspected(path, *options):
    result = wattpool("inspect", path, "--json", *options)
    assert result.status == 0, result.err
    return json.loads(result.out)


def totals(path, *options):
    accounts = inspected(path, *options)["accounts"].values()
    [currency] = {account["currency"] for account in accounts}
    return (
        sum(a["entries"] for a in accounts),
        round(sum(a["total"] for a in accounts), 2),
        currency,
    )


@pytest.mark.parametrize("name", TOTALS)
def test_each_sample_gives_its_total_however_it_was_saved(name):
    path = shared(f"data/bank/{name}")
    assert totals(path) == TOTALS[name]
    text = path.read_bytes().decode()
    for encoding, end in (
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\n"),
        ("cp1252", "\r"),
        ("utf-16-be", "\r\n"),
        ("utf-32", "\n"),
    ):
        saved = re.sub(r"\r?\n", end, text.lstrip("\ufeff")).encode(encoding, "replace")
        assert totals(write(name, saved)) == TOTALS[name], encoding


def test_balances_that_do_not_agree_are_named_with_the_difference():
    [note] = inspected(shared("data/bank/ch_mt940_unbalanced.sta"))["notes"]
    assert "differ by 159.60, and its entries come to 159.40; 0.20 CHF" in note
    twenty = inspected(shared("data/bank/de_mt940_20_accounts.sta"))
    assert len(twenty["accounts"]) == 20 and twenty["notes"] == []


@pytest.mark.parametrize(
    "text",
    [
        'Date,Description,Paid in,Paid out\n2026-03-01,a,"1,234.50",\n2026-03-02,b,,20.00\n',
        "Datum;Naam / Omschrijving;Af Bij;Bedrag (EUR)\n"
        "20260301;a;Bij;1234,50\n20260302;b;Af;20,00\n",
        "Konto;x\n\nBuchungstag;Verwendungszweck;Betrag;Info\n"
        "01.03.26;a;1.234,50 €;Umsatz gebucht\n"
        "02.03.26;b;20,00-;Umsatz gebucht\n03.03.26;c;5,00;Umsatz vorgemerkt\n",
        "Date;Libellé;Débit;Crédit\n13/03/2026;a;;1 234,50\n14/03/2026;b;-20,00;\n",
    ],
)
def test_a_banks_own_table(text):
    assert totals(write("export.csv", text))[:2] == (2, 1214.5)


def test_a_booking_on_the_other_side_of_new_year():
    text = mt940([Line(date(2026, 12, 31), 100)]).replace(":61:2612311231", ":61:2612310102")
    [account] = inspected(write("s.sta", text))["accounts"].values()
    assert account["first_date"] == "2027-01-02"


@pytest.mark.parametrize("writer", [camt, mt940, bank_csv])
def test_a_damaged_statement_gives_no_traceback(writer):
    lines = [
        Line(date(2026, 3, day), 1234 * (2 - day), "text", "AT1", "name", "id") for day in (1, 3, 5)
    ]
    whole, random, statuses = writer(lines, 0).encode(), Random(1), set()
    for _ in range(150):
        at, spoilt = random.randrange(len(whole)), bytearray(whole)
        spoilt[at : at + random.choice([0, 1, 9])] = random.choice(
            [b"", b"9" * 30, b"\n", b"\xff", b":", b"-", b";", b"<"]
        )
        statuses.add(wattpool("inspect", write("s", bytes(spoilt))).status)
    assert statuses == {0, 2}
