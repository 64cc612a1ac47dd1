"""What banks ask of payment files, and what a member is told before it is debited."""

import shutil
from datetime import date
from pathlib import Path

import pytest

from harness.banks import Line
from harness.registers import account, issuer_table
from streams.invoicing.bank_days import business_day, first_collection_day, submission_days
from tests.accounts.club import (
    ANNA,
    BERT,
    FARM,
    FIRST_RUN,
    MEMBERS,
    SHARING,
    do,
    invoice,
    june,
    pay,
    readings,
    reconcile,
    refusal,
    register,
    still_open,
    text,
)
from tests.cli.driver import export, table, write
from tests.invoicing.office import MANDATE, at, values
from tests.invoicing.test_payments import paid
from tests.test_books import TERMS, configure, run

BERTS = {"mandate": "M-2", "mandate_date": "2026-01-15"}
SWISS = [account(number, "CH", "00700", 12) for number in range(3)]


@pytest.fixture(autouse=True)
def on_the_first_of_december(monkeypatch):
    at(monkeypatch, "2026-12-01T12:00")


def in_file(name, path):
    return values(Path(f"out/payments/{name}.xml").read_bytes(), path)


def june_in(currency="EUR", settings="", **issuer):
    terms = TERMS.replace("EUR", currency) + SHARING + issuer_table(**issuer) + settings
    configure("anna", "bert", "farm", terms=terms)
    register()
    run(readings())


def notices():
    return sorted(path.relative_to("out") for path in Path("out/payments").glob("notices/*.pdf"))


def more_for_anna(kwh, day):
    run(readings(f"fix-{kwh}.csv", anna=kwh))
    invoice("--date", day)


def test_target_days():
    easter = [date(2027, 3, day) for day in (25, 26, 27, 29, 30)]
    assert [business_day(day).day for day in easter] == [25, 30, 30, 30, 30]
    assert [first_collection_day(day).day for day in easter] == [30, 31, 31, 31, 31]
    assert submission_days([date(2027, 3, 30)]) == (date(2027, 3, 16), date(2027, 3, 25))


def test_the_file_has_the_amount_day_and_reference_that_the_last_invoice_announced(monkeypatch):
    june()
    invoice()
    at(monkeypatch, "2026-12-11T12:00")
    more_for_anna(25, "2026-12-11")  # 18.00 more, and in 14 days it is Christmas
    [number] = [d["number"] for d in export("invoices") if d["gross"] == "18.00"]
    said, out = text(f"invoices/{number}.pdf"), pay().out
    [reference] = [
        w
        for w in in_file("0001-debits", "Ustrd")[0].split()
        if w.endswith(number[5:]) and "RF" in w
    ]
    assert "90.00 EUR on 28 Dec 2026" in said and reference in said
    assert paid()["0001-debits"] == {ANNA: "90.00"} and not notices()
    assert in_file("0001-debits", "ReqdColltnDt") == ["2026-12-28"]
    assert "from 2026-12-14 to 2026-12-24" in out
    pay("--void", 1)
    pay()
    assert in_file("0002-debits", "ReqdColltnDt") == ["2026-12-28"] and not notices()


def test_another_amount_gets_a_notice_and_a_day_of_its_own(monkeypatch):
    june()
    register(bert=BERTS)
    invoice()
    at(monkeypatch, "2026-12-03T12:00")
    do("record", "paid", "anna", "2")
    assert "it would get a notice" in pay("--preview").out and not notices()
    pay()
    assert paid()["0001-debits"] == {BERT: "72.00", ANNA: "70.00"}
    assert in_file("0001-debits", "ReqdColltnDt") == ["2026-12-15", "2026-12-17"]
    [notice], own_id = notices(), in_file("0001-debits", "EndToEndId")[1]
    for words in ("70.00 EUR on 17 Dec 2026", "M-1", "AT61ZZZ01234567890", own_id):
        assert words in text(notice)
    at(monkeypatch, "2026-12-20T12:00")
    first, second = in_file("0001-debits", "PmtInfId")
    reconcile(
        Line(date(2026, 12, 17), 7000, batch=second), Line(date(2026, 12, 15), 7200, batch=first)
    )
    confirmed = [p["member"] for p in export("postings") if p["kind"] == "confirmed"]
    assert sorted(confirmed) == ["anna", "bert"] and not export("unmatched")
    do("erase", "anna")
    assert not notices() and not still_open()


def test_a_day_that_has_passed_and_an_earlier_one_on_request(monkeypatch):
    june()
    invoice()
    at(monkeypatch, "2026-12-15T12:00")
    pay()
    assert in_file("0001-debits", "ReqdColltnDt") == ["2026-12-29"] and len(notices()) == 1
    pay("--void", 1)
    assert not notices()
    err = pay("--date", "2026-12-19").err
    assert "so the day is 2026-12-21" in err and "'anna' is told of its debit only 6 days" in err
    assert "21 Dec 2026" in text(notices()[0])


def test_a_recovered_run_keeps_its_notice_and_holds_nothing(monkeypatch):
    june()
    invoice()
    shutil.copy("out/ledger.sqlite", "backup")
    at(monkeypatch, "2026-12-15T12:00")
    pay()
    before = export("postings")
    shutil.copy("backup", "out/ledger.sqlite")
    assert "lost" not in do("recover").err
    assert sorted(p["kind"] for p in export("postings")) == sorted(p["kind"] for p in before)
    more_for_anna(25, "2026-12-15")
    register(anna=MANDATE | {"iban": account(10)})
    pay()
    assert in_file("0002-debits", "AmdmntInd") == ["true"]


@pytest.mark.parametrize("version", [2009, 2019])
def test_a_new_iban_is_flagged_until_a_debit_has_gone_through(version):
    june_in(settings=f"payment_file_version = {version}\n")
    invoice()
    pay()
    register(
        anna=MANDATE | {"iban": account(10), "account_holder": "Müller & Söhne", "bic": "BKAUATWW"}
    )
    more_for_anna(25, "2026-12-01")
    pay()
    do("record", "returned", "anna", "18")
    pay("--include", "returned")
    more_for_anna(30, "2026-12-01")
    pay()
    flags = [in_file(f"000{n}-debits", "OrgnlDbtrAcct/Id/Othr/Id") for n in range(1, 5)]
    assert flags == [[], ["SMNDA"], ["SMNDA"], []] and paid()
    assert in_file("0002-debits", "Dbtr/Nm") == ["Mueller + Soehne"]
    old = b"pain.001.001.03" in Path("out/payments/0001-transfers.xml").read_bytes()
    assert old == (version == 2009)


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        ({"iban": account(1, "TR", digits=17)}, "iban: its bank is outside SEPA"),
        ({"iban": SWISS[1]}, "bic: is empty"),
        ({"mandate": "M//2"}, "mandate: it must not"),
    ],
)
def test_a_member_that_the_bank_would_refuse_is_asked_to_pay_and_the_others_go_on(cells, fault):
    june()
    register(bert=BERTS | cells)
    result = invoice("--preview")
    assert f"register.csv:3: {fault}" in result.out + result.err
    invoice()
    pay()
    assert paid() == FIRST_RUN and "Please pay" in text("invoices/2026-000002.pdf")


def test_a_mandate_lapses_after_36_months(monkeypatch):
    june()
    register(anna={"mandate": "M-1", "mandate_date": "2019-01-15"})
    result = invoice()
    assert "unless another program has used it" in result.out + result.err
    pay()
    at(monkeypatch, "2029-12-16T12:00")
    do("record", "returned", "anna", "72")
    result = pay("--include", "returned")
    assert "register.csv:2: mandate: it has lapsed after" in result.out + result.err
    assert paid() == FIRST_RUN and "asked to pay" in result.out


def test_transfers_in_francs():
    june_in("CHF", country="CH", iban=SWISS[0])
    register(farm={"iban": SWISS[2]})
    invoice()
    assert "pays 96.00 CHF" in pay().out
    assert paid() == {"0001-transfers": {SWISS[2]: "96.00"}}
    assert b'Ccy="CHF"' in Path("out/payments/0001-transfers.xml").read_bytes()
    assert in_file("0001-transfers", "MmbId") == ["00700"]
    assert still_open() == {"anna": "72.00", "bert": "72.00"}


def test_euros_from_a_swiss_account_need_its_bic():
    june_in(country="CH", iban=SWISS[0])
    invoice()
    assert "[invoicing]: bic: is empty" in refusal("payments", *MEMBERS)
    write(
        "own.toml",
        Path("c.toml").read_text().replace("[invoicing]", '[invoicing]\nbic = "ZKBKCHZZ80A"'),
    )
    pay("--config", "own.toml")
    assert paid() == FIRST_RUN


def test_another_currency_gets_a_list_of_whom_to_pay():
    june_in("GBP")
    invoice()
    assert "farm: pay 96.00 GBP by hand" in pay().out
    [row] = table(Path("out/payments/to-pay.csv").read_text())
    assert (row["iban"], row["amount"], row["currency"]) == (FARM, "96.00", "GBP")
    do("record", "paid-out", "farm", "96")
    pay()
    assert not table(Path("out/payments/to-pay.csv").read_text()) and not paid()
