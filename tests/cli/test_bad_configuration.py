"""A wrong configuration exits 2 with the file, the line, the key and the cause."""

import unicodedata
from pathlib import Path

import pytest

from tests.cli.driver import CONFIG, READINGS, export, run, wattpool, write

BAND = "[[tariff.bands]]\nimport_price = 0.3\n"
CHANGE = "[[changes]]\nfrom = 2026-04-01\n"
BATTERY = "battery = { capacity_kwh = 5, power_kw = 2"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"elm-street"', "elm-street", "1: not valid TOML: Invalid value"),
        ('"elm-street"', '""', "1: id: must not be empty"),
        ('"elm-street"', f'"{"x" * 65}"', "1: id: has at most 64 characters"),
        ('"elm-street"', '"elm\\u001b[2J"', "1: id: an id has no control characters"),
        ('id = "elm-street"', "", " id: is missing"),
        ("timezone", "time_zone", "2: time_zone: is no known key; did you mean timezone?"),
        ("Vienna", "Viena", '2: timezone: not a time zone; did you mean "Europe/Vienna"?'),
        ("Europe/Vienna", "Europe", "2: timezone: not a time zone"),
        ("Europe/Vienna", "", "2: timezone: not a time zone"),
        ("Europe/Vienna", "localtime", "2: timezone: "),
        ("Europe/Vienna", "Australia/Lord_Howe", "2: timezone: its clock changes by part of"),
        ('"EUR"', '"€"', "3: currency: must be three capital letters"),
        ("= 60", "= 20", "4: interval_minutes: must be 5, 10, 15, 30 or 60 (found 20)"),
        ("= 60", '= "60"', "4: interval_minutes: must be 5, 10, 15, 30 or 60 (found '60')"),
        ("[tariff]", "[tarif]", "6: tarif: is no known key; did you mean tariff?"),
        ("[tariff]", "[[tariff]]", "6: tariff: must be a table"),
        ("export_price = 0.10", "", "6: tariff.export_price: is missing"),
        ("export_price", "import_price", "8: not valid TOML: Cannot overwrite a value"),
        ("0.10", "0.10\nsharing_fee = -1", "9: tariff.sharing_fee: must be greater than or equal"),
        ("0.20", "0,20", "7: not valid TOML"),
        ("0.20", '"0.20"', "7: tariff.import_price: must be a number, without quotes"),
        ("0.20", "true", "7: tariff.import_price: must be a number"),
        ("0.20", "nan", "7: tariff.import_price: must be a finite number"),
        ("0.20", "-inf", "7: tariff.import_price: must be a finite number"),
        ("0.20", "1e308", "7: tariff.import_price: must be less than or equal to 100000"),
        ("0.20", "9" * 400, "7: tariff.import_price: must be a "),
        ("0.20", "9" * 5000, " not valid TOML"),
        ("0.20", "[" * 5000 + "]" * 5000, " its tables or lists are nested too deeply"),
        ("0.20", '{ serie = "s" }', "7: tariff.import_price.serie: is no known key; did you mean"),
        ('"b"', '"a"', "14: members[2].id: 'a' is listed twice"),
        ('"b"', "7", "14: members[2].id: must be text, in quotes (found 7)"),
        ('[[members]]\nid = "a"\n\n[[members]]', "[members]", "10: members: must be a list"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_value(old, new, message):
    assert run(config=CONFIG.replace(old, new)).refusal.startswith(f"community.toml:{message}")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ('rule = "equal"', "15: members[2].rule: does not belong in this table"),
        ("colour = 1", "15: members[2].colour: is no known key; the keys here are id, name, "),
        ('"<x" = 1', "13: members[2].<x: is no known key"),
        ('"\\u001b[2J" = 1', "13: members[2].\\x1b[2J: is no known key"),
        ('name = "Anna', "15: not valid TOML"),
        ('tariff = "night"', "15: members[2].tariff: 'night' is unknown"),
        ("meters = []", "15: members[2].meters: must not be empty"),
        ('meters = ["a"]', "15: members[2].meters: 'a' holds the meter 'a' at the same time"),
        ("battery = true", "15: members[2].battery: must be a table"),
        ("battery = { power_kw = 2 }", "15: members[2].battery.capacity_kwh: is missing"),
        (BATTERY + ", reserve = 15 }", "15: members[2].battery.reserve: must be less than or"),
        (BATTERY + ', mode = "real" }', "15: members[2].battery.mode: must be 'simulated' or"),
        ("joined = 20260301", "15: members[2].joined: write a date or time as in"),
        ('joined = "01.03.2026"', "15: members[2].joined: write a date or time as in"),
        ("joined = 0001-01-01", "15: members[2].joined: the year must be from 2000 to 2199"),
        ("joined = 2026-03-01T10:30:00", "15: members[2].joined: terms change only on a whole"),
        ("joined = 2026-10-25T02:00:00", "15: members[2].joined: the clocks of Europe/Vienna skip"),
        ("joined = 2026-03-01\nleft = 2026-02-01", "16: members[2].left: must be later than"),
        ('[sharing]\nrule = "shapely"', "16: sharing.rule: 'shapely' is unknown; did you mean"),
        ('[sharing]\nguarantee = "no"', "16: sharing.guarantee: must be true or false"),
        ('[formation]\nmethod = "best"', "16: formation.method: 'best' is unknown; the choices"),
        ("[formation]\nmax_size = 0", "16: formation.max_size: must be greater than or equal"),
        ("[formation]\nmax_size = 2.5", "16: formation.max_size: must be a whole number"),
        (f"[formation]\nmax_size = {10**30}", "16: formation.max_size: must be less than or"),
        ('[dispatch]\ncontroller = "mpc"', "16: dispatch.controller: 'mpc' is unknown"),
        ("[billing]\nvat_rate = 20", "16: billing.vat_rate: must be less than 1"),
        (BAND + 'from = "25:00"', "17: tariff.bands[1].from: write a time of day"),
        (BAND + "from = 16", "17: tariff.bands[1].from: write a time of day"),
        (BAND + 'to = "16:30"', "17: tariff.bands[1].to: 16:30 falls within an interval"),
        (BAND + 'from = "16:00"\nto = "16:00"', "15: tariff.bands[1]: `from` equals `to`"),
        (BAND + 'from = "24:00"\nto = "00:00"', "15: tariff.bands[1]: `from` equals `to`"),
        (BAND + 'start = "16:00"', "17: tariff.bands[1].start: is no known key"),
        (BAND + 'days = ["monday"]', "17: tariff.bands[1].days[1]: must be 'mon', "),
        (BAND + BAND + "months = [13]", "19: tariff.bands[2].months[1]: must be less than or"),
        ('[[tariff.bands]]\nfrom = "16:00"', "15: tariff.bands[1]: a band needs an import_price"),
        ("[[changes]]\ntariff.import_price = 1", "15: changes[1].from: is missing"),
        (CHANGE + 'currency = "USD"', "17: changes[1].currency: does not belong in this table"),
        (CHANGE + "tariff.import_price = nan", "17: changes[1].tariff.import_price: must be a fin"),
        (CHANGE + '[changes.sharing]\nrule = "x"', "18: changes[1].sharing.rule: 'x' is unknown"),
        (CHANGE + 'members = [{ id = "c" }]', "17: changes[1].members[1].id: must name one of"),
        (CHANGE + 'members = [{id="b"}, {id="b"}]', "17: changes[1].members[2].id: 'b' is listed"),
        (CHANGE + 'members = [{id="b", left=1}]', "17: changes[1].members[1].left: write a date"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_wrong_addition(added, message):
    assert run(config=CONFIG + added).refusal.startswith(f"community.toml:{message}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", " the file is empty"),
        (READINGS, "1: not valid TOML"),
        (b"#" * 8_000_001, " a configuration has at most 8,000,000 bytes"),
    ],
    ids=["empty", "readings", "huge"],
)
def test_a_file_that_is_no_configuration(content, message):
    assert run(config=content).refusal.startswith(f"community.toml:{message}")


@pytest.mark.parametrize(("path", "cause"), [("no.toml", "No such file"), (".", "Is a directory")])
def test_a_path_that_is_no_file(path, cause):
    result = wattpool("run", path, write("readings.csv", READINGS), "--out", "out")
    assert result.refusal.startswith(f"{path}: cannot read it: {cause}")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: unicodedata.normalize("NFD", text),
    ],
    ids=["bom", "utf-16", "crlf", "cr", "decomposed accents"],
)
def test_however_it_was_saved_it_gives_the_same_bills(save):
    config = CONFIG.replace('"b"', '"Müller"') + CHANGE + 'members = [{ id = "Müller" }]'
    result = run(READINGS.replace("b,", "Müller,"), save(config))
    assert (result.status, result.err) == (0, "")
    bills = [(bill["member"], bill["amount_micros"]) for bill in export("billing")]
    assert bills == [("Müller", "-300000"), ("a", "500000")] * 2


def test_a_code_page_is_read_with_a_note():
    config = CONFIG.replace('"b"', '"Müller"').encode("cp1252")
    result = run(READINGS.replace("b,", "Müller,"), config)
    assert result.err.startswith("note: community.toml: it is not UTF-8, and was read as cp1252")
    assert export("billing")[0]["member"] == "Müller"


def test_the_currency_of_a_ledger_cannot_change():
    run()
    before = export("billing")
    refusal = run(config=CONFIG.replace("EUR", "USD")).refusal
    assert refusal == "community.toml: currency: cannot change once accounts are kept; it was EUR"
    assert export("billing") == before
