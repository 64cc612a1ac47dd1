"""The register, as treasurers save it."""

import tomllib
from datetime import date, datetime
from pathlib import Path

import openpyxl
import pytest

from harness.registers import account, issuer_table, register_rows, register_text
from settlement.model.invoicing import Issuer
from streams.errors import InputError
from streams.inputs.register import read_register
from tests.cli.driver import write
from tests.invoicing.office import MANDATE, june, register, try_invoice
from tests.model.test_documentation import examples

ROWS = register_rows(["a", "007"], a=MANDATE | {"name": "Müller; Söhne", "city": "Genève"})


def read(name, language="en"):
    found = read_register(
        Path(name), Issuer(**tomllib.loads(issuer_table(language=language))["invoicing"])
    )
    parties = [found.community, *found.members.values()]
    return [{**vars(party), "place": ""} for party in parties]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_any_common_encoding_and_separator(encoding, separator):
    write(
        "saved.csv",
        register_text(ROWS, separator).replace("2026-01-15", "15.01.2026").encode(encoding),
    )
    own, first, _ = found = read("saved.csv")
    assert found == read(write("plain.csv", register_text(ROWS)))
    assert (first["name"], first["mandate_date"]) == ("Müller; Söhne", date(2026, 1, 15))
    assert (first["country"], first["language"]) == (own["country"], "en")


def test_the_manuals_example():
    issuer = Issuer(**tomllib.loads(examples("invoices.md", "toml")[0])["invoicing"])
    found = read_register(Path(write("r.csv", examples("invoices.md", "csv")[0])), issuer)
    assert (found.community.language, found.members["home-01"].mandate) == ("de", "M-1")


def test_a_workbook_with_german_headings_and_typed_cells():
    book = openpyxl.Workbook()
    spaced = " ".join(account(1)[n : n + 4] for n in range(0, 20, 4)).lower()
    for row in (
        ["Mitgliederliste"],
        [
            "Mitglied",
            "Name",
            "Straße",
            "PLZ",
            "Ort",
            "Land",
            "IBAN",
            "Mandatsreferenz",
            "Mandatsdatum",
        ],
        ["a", "Haushalt", "Weg 2", 1010, "Wien", None, spaced, 17, datetime(2026, 1, 15)],
    ):
        book.active.append(row)
    book.save("r.xlsx")
    a = read("r.xlsx", "")[1]
    assert [a[k] for k in ("postcode", "iban", "mandate", "language")] == [
        "1010",
        account(1),
        "17",
        "de",
    ]


def test_every_fault_is_named_by_its_line_and_none_is_quoted():
    mistyped = account(1)[:-1] + "9"
    rows = register_rows(
        "abcdefg",
        a={"iban": mistyped},
        b={"vat_id": "ATU13585626"},
        c={"mandate": "M-1"},
        d={"street": "", "country": "Austria"},
        e=MANDATE | {"mandate_date": "03/04/2026"},
        f={"name": "x" * 71, "language": "it"},
        g={"member": "a"},
    )
    with pytest.raises(InputError) as raised:
        read(write("r.csv", register_text(rows)))
    places = [": ".join(line.split(": ")[:2]) for line in str(raised.value).splitlines()]
    assert places == [
        *(
            "r.csv:2: iban",
            "r.csv:3: vat_id",
            "r.csv:4: mandate_date",
            "r.csv:5: street",
            "r.csv:5: country",
        ),
        *("r.csv:6: mandate_date", "r.csv:7: name", "r.csv:7: language"),
        "r.csv:8: r.csv:2 is about the same member",
    ]
    assert mistyped[4:] not in str(raised.value) and "Example" not in str(raised.value)


@pytest.mark.parametrize(
    ("of_pv", "changes", "fault"),
    [
        ("", {"community": {"vat_id": ""}}, "[invoicing]: vat_id: is empty"),
        ("", {"community": {"iban": ""}}, "[invoicing]: iban: is empty"),
        (
            "",
            {"community": {"iban": "AT190000000000000000"}},
            "[invoicing]: iban: its check digits",
        ),
        ("", {"community": {"creditor_id": ""}, "flat": MANDATE}, "creditor_id: is empty"),
        ("reverse_charge = true", {}, "register.csv:3: vat_id: is empty, and a reverse charge"),
        ("sales_vat_rate = 0.13", {}, "register.csv:3: vat_id: is empty; whoever charges VAT"),
    ],
)
def test_what_a_document_needs_is_checked_before_it_is_issued(of_pv, changes, fault):
    june(pv=of_pv)
    register(**changes)
    assert fault in try_invoice("2026-06").refusal
    assert not Path("out/invoices").exists()
