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
from tests.cli.driver import table, wattpool, write
from tests.invoicing.office import MANDATE, june, register, try_invoice
from tests.model.test_documentation import examples
from tests.shared_data import shared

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
    issuer = Issuer(**tomllib.loads(examples("register.md", "toml")[0])["invoicing"])
    found = read_register(Path(write("r.csv", examples("register.md", "csv")[0])), issuer)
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
        f={"name": "x" * 71, "language": "pl"},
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


def with_cells(**changes):
    issuer = Issuer(**tomllib.loads(issuer_table())["invoicing"])
    text = register_text(register_rows(changes, **changes))
    return read_register(Path(write("r.csv", text)), issuer)


@pytest.mark.parametrize(
    "header",
    [
        "Mitgliedsnummer;Vorname;Name;Straße;Hausnummer;PLZ;Ort;Land;Kontoinhaber;E-Mail",
        "Membre;Prénom;Nom;Rue;Numéro de rue;Code postal;Ville;Pays;Titulaire du compte;Courriel",
        "Socio;Nome;Cognome;Via;Civico;CAP;Città;Paese;Intestatario;E-mail",
        "Socio;Nombre;Apellidos;Calle;Número de calle;Código postal;Ciudad;País;Titular;Correo",
        "Lidnummer;Voornaam;Achternaam;Straat;Huisnr.;Postcode;Plaats;Land;Rekeninghouder;E-mailadres",
    ],
)
def test_names_and_streets_in_columns_of_their_own(header):
    rows = [
        "a;First;Last;Weg;12.0;1067;Dresden;DE;Holder;a@Example.org",
        "b;;Firm;Rue Haute;3 bis;1000.0;Bourg;FR;;",
        "c;First;First Last;Via Alta 4;4;184;Roma;IT;;",
    ]
    parties = read(write("r.csv", "\n".join([header, *rows])))[1:]
    fields = ("name", "street", "postcode", "account_holder", "email")
    assert [[party[field] for field in fields] for party in parties] == [
        ["First Last", "Weg 12", "01067", "Holder", "a@example.org"],
        ["Firm", "3 bis Rue Haute", "01000", "", ""],
        ["First Last", "Via Alta 4", "00184", "", ""],
    ]


def test_dates_as_spreadsheets_save_them():
    forms = ["46115", "03.04.26", "3. 4. 2026", "2026/04/03", "2026-04-03 00:00:00", "03-Apr-26"]
    forms += ["April 3, 2026", "3 avr. 2026", "3 de abril de 2026", "4/3/26 12:00 AM", "1/15/2026"]
    found = with_cells(**{form: {"mandate": "M", "mandate_date": form} for form in forms})
    days = [party.mandate_date for party in found.members.values()]
    assert days == [date(2026, 4, 3)] * 10 + [date(2026, 1, 15)]


@pytest.mark.parametrize(
    "cells",
    [
        {"postcode": "Grünwälder Straß"},
        {"house_number": "12.03.2026"},
        {"mandate_date": "26-01-15"},
        {"mandate_date": "31.02.2026"},
        {"bic": "BKAUAT1O"},
    ],
)
def test_what_cannot_be_mended_is_named(cells):
    with pytest.raises(InputError, match=f"r.csv:2: {next(iter(cells))}: "):
        with_cells(a=MANDATE | cells)


def test_one_mandate_serves_only_one_account():
    shared_account = {"mandate": "S", "mandate_date": "2026-01-15", "iban": account(9)}
    found = with_cells(
        a=MANDATE, b=MANDATE | {"mandate": "m-1"}, c=shared_account, d=shared_account
    )
    assert [party.mandate for party in found.members.values()] == ["", "", "S", "S"]
    assert [note.split(" has")[0] for note in found.notes] == [
        "r.csv:2: mandate: r.csv:3",
        "r.csv:3: mandate: r.csv:2",
    ]


@pytest.mark.parametrize(
    "email",
    [
        "a@example.org\nBcc: b@example.org",
        "a@example.org, b@example.org",
        "A <a@example.org>",
        "a@b",
    ],
)
def test_a_bad_address_is_noted_and_left_empty(email):
    found = with_cells(a={"email": email})
    assert found.members["a"].email == "" and "r.csv:2: email: " in found.notes[0]


def test_init_drafts_a_register_with_the_holders_names():
    report = shared("data/operators/eda_report_month.xlsx")
    assert wattpool("init", report, "--members", "r.csv").status == 0
    first = table(Path("r.csv").read_text("utf-8-sig"))[0]
    assert (first["member"], first["name"], first["iban"]) == (f"AT002{1:028}", "Holder 1", "")
    assert "it exists" in wattpool("init", report, "--members", "r.csv").refusal
