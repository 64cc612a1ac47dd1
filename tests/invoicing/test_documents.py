"""The PDFs, read back by other programs than wrote them."""

import io
import re
from decimal import Decimal
from pathlib import Path

import pytest
from pypdf import PdfReader
from stdnum import iso11649
from stdnum.ch import esr

from harness.registers import account
from streams.services.access import members_token
from tests.cli.driver import export, table, wattpool
from tests.invoicing.office import (
    MANDATE,
    PARTIES,
    PRICED,
    broken_rules,
    codes_in,
    invoice,
    june,
    pdf,
    register,
    text_of,
    total_in,
    try_invoice,
    values,
    xml_of,
)
from tests.test_books import TERMS, configure, file, hours, run
from tests.web.test_api import SECRET, visitor

FIRM = {"vat_id": "DE136695976"}
LEVIES = 'levies = [{ name = "tax", price = 0.015 }]\nmeter_fee = 30\nfees_vat_rate = 0.077\n'
INCOME = '[[sharing.incomes]]\nname = "bonus"\nprice = 0.3\nparts = { consumers = 1 }\n'
KINDS = {
    "households": (PRICED, "", {}, "S", "O"),
    "no VAT at all": (PRICED.replace("vat_rate = 0.2", ""), "", {}, "O", "O"),
    "a farmer": (PRICED, "sales_vat_rate = 0.13", {"tax_number": "12 345/6789"}, "S", "S"),
    "a firm": (PRICED, "reverse_charge = true", FIRM, "S", "AE"),
    "two rates": (PRICED + LEVIES, "", {}, "S S", "O"),
    "everything": (PRICED + 'collects = "everything"\n', "", {}, "S", "O"),
    "an income": (PRICED + INCOME, "", {}, "E S", "O"),
    "a game": (TERMS + "sharing_fee = 0.02\n", "", {}, "O", "O"),
    "a negative price": (PRICED.replace("= 0.15", "= -0.05"), "", {}, "S", "O"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_document_is_a_valid_e_invoice(kind):
    terms, of_pv, registered, bought, sold = KINDS[kind]
    june(terms, of_pv)
    register(pv=registered, flat=MANDATE if of_pv else {})
    invoice("2026-06")
    june(terms, of_pv, "fix.csv", 0.333)
    invoice("2026-06")
    invoice("--cancel", export("invoices")[-1]["number"])
    codes = set()
    for document in export("invoices"):
        xml = xml_of(pdf(document["number"]))
        assert broken_rules(xml) == [], document
        assert total_in(xml) == abs(Decimal(document["gross"]))
        assert f"{total_in(xml)} EUR" in text_of(pdf(document["number"]))
        lines = zip(
            *(values(xml, name) for name in ("BilledQuantity", "ChargeAmount", "LineTotalAmount")),
            strict=False,
        )
        assert all(
            abs(Decimal(n) * Decimal(price) - Decimal(net)) <= 0.00501 for n, price, net in lines
        )
        [code] = values(xml, "ExchangedDocument/TypeCode")
        if code not in codes and len(codes) < 2:
            categories = values(
                xml, "ApplicableHeaderTradeSettlement/ApplicableTradeTax/CategoryCode"
            )
            assert " ".join(categories) == (sold if code in ("389", "261") else bought)
        codes.add(code)
    assert codes == {"380", "381", "389", "261"}


def test_the_metadata_declare_pdf_a_3_and_factur_x_as_validators_read_them():
    june()
    register()
    invoice("2026-06")
    reader = PdfReader(io.BytesIO(pdf("2026-000001")), strict=True)
    xmp = reader.root_object["/Metadata"].get_data()
    # veraPDF reads nothing of an rdf:RDF without attributes, and then sees no PDF/A.
    assert b"<rdf:RDF xmlns:rdf=" in xmp and b"<rdf:Description>" not in xmp
    assert values(xmp, "part") == ["3"] and values(xmp, "ConformanceLevel") == ["EN 16931"]
    assert values(xmp, "DocumentFileName") == list(reader.attachments)
    assert "fx" in values(xmp, "prefix") and "DocumentType" in values(xmp, "name")
    assert values(xmp, "CreateDate") == [reader.metadata.creation_date.isoformat()]


@pytest.mark.parametrize("element", ["GrandTotalAmount", "LineTotalAmount", "CalculatedAmount"])
def test_one_that_is_a_cent_off_is_not(element):
    june()
    register()
    invoice("2026-06")
    xml = xml_of(pdf("2026-000001")).decode()
    wrong = re.sub(
        rf"(?<=<ram:{element}>)[\d.]+", lambda n: str(Decimal(n[0]) + Decimal("0.01")), xml, count=1
    )
    assert broken_rules(wrong.encode())


@pytest.mark.parametrize(
    ("language", "invoice_says", "credit_says"),
    [
        ("en", "Invoice 2026-000001", "Reverse charge: the recipient"),
        ("de", "von Ihnen zu zahlen 5,76 EUR", "Steuerschuldnerschaft des Leistungsempfängers"),
        ("fr", "Total à payer 5,76 EUR", "Autoliquidation"),
        ("it", "Totale a Suo carico 5,76 EUR", "Inversione contabile"),
        ("es", "Total a pagar 5,76 EUR", "Inversión del sujeto pasivo"),
        ("nl", "door u te betalen 5,76 EUR", "Btw verlegd"),
    ],
)
def test_each_member_has_its_language(language, invoice_says, credit_says):
    june(pv="reverse_charge = true")
    register(flat={"language": language}, pv=FIRM | {"language": language})
    invoice("2026-06")
    assert invoice_says in text_of(pdf("2026-000001")) and credit_says in text_of(
        pdf("2026-000002")
    )


def test_the_epc_code_is_read_back_and_only_where_the_member_pays():
    june()
    register()
    invoice("2026-06")
    [code] = codes_in(pdf("2026-000001"))
    assert code[0] == "BCD" and code[5:8] == ["Example Energy Community", account(0), "EUR5.76"]
    assert iso11649.validate(code[9])[4:] == "2026000001" and code[9] in text_of(pdf("2026-000001"))
    assert codes_in(pdf("2026-000002")) == []
    register(flat=MANDATE)
    june(name="more.csv", kwh=2)
    invoice("2026-06")
    assert codes_in(pdf("2026-000003")) == [] and "mandate M-1" in text_of(pdf("2026-000003"))


@pytest.mark.parametrize(
    ("bank", "kind", "check"), [("00000", "SCOR", iso11649), ("30000", "QRR", esr)]
)
def test_the_swiss_qr_bill_is_read_back(bank, kind, check):
    june(PRICED.replace("EUR", "CHF"))
    swiss = {"iban": account(7, "CH", bank, 12), "country": "CH", "vat_id": "CHE-107.787.577 IVA"}
    register(community=swiss, flat=MANDATE | {"name": "Zürcher Wohnung"})
    invoice("2026-06")
    [code] = codes_in(pdf("2026-000001"))
    assert (code[0], code[3], code[18:20], code[21]) == (
        "SPC",
        swiss["iban"],
        ["5.76", "CHF"],
        "Zürcher Wohnung",
    )
    assert code[27] == kind and check.is_valid(code[28])
    assert broken_rules(xml_of(pdf("2026-000001"))) == []
    assert "pays 3.60 CHF" in wattpool("payments", "out", *PARTIES).out


@pytest.mark.parametrize("name", ["#emph[x]", "<b>", "=1+1", "a & b $x$ {0}"])
def test_names_stay_text(name):
    configure(name, "pv", terms=PRICED + f'levies = [{{ name = "{name}", price = 0.01 }}]\n')
    day = "2026-06-30"
    run(file("r.csv", hours("x", day, 24).replace("x", name), hours("pv", day, 24, "0,2")))
    register(
        [name, "pv"],
        **{name: MANDATE | {"name": name, "street": name}, "community": {"name": name}},
    )
    invoice("2026-06")
    [number] = [d["number"] for d in export("invoices") if d["kind"] == "invoice"]
    assert text_of(pdf(number)).count(name) == 6  # three times in addresses, and as ids
    assert values(xml_of(pdf(number)), "BuyerTradeParty/Name") == [name]
    assert wattpool("payments", "out", *PARTIES).status == 0
    journal = table(Path("out/payments/journal.csv").read_text("utf-8"))
    assert {row["member"] for row in journal} == {"pv", "'" * name.startswith("=") + name}


def test_a_name_that_no_font_has_is_refused_before_anything_is_issued():
    june()
    register(flat={"name": "\U0001e950"})
    result = try_invoice("2026-06")
    if result.status:  # unless this machine has a font for Adlam
        assert "register.csv:2: no font here has U+1E950" in result.refusal
    assert len(export("invoices")) == 2 * (not result.status)


def test_a_member_finds_its_own_documents_until_its_link_is_revoked(monkeypatch):
    june()
    register()
    invoice("2026-06")
    flat, pv = (visitor(members_token(SECRET, "t", member)) for member in ("flat", "pv"))
    assert "number=2026-000001" in flat.get("/").text and "2026-000002" not in flat.get("/").text
    assert flat.get("/document?number=2026-000001").content == pdf("2026-000001")
    assert flat.get("/document?number=2026-000002").status_code == 404
    assert [d["number"] for d in pv.get("/api/invoices").json()] == ["2026-000002"]
    monkeypatch.setenv("WATTPOOL_TOKEN", SECRET)
    [row] = table(wattpool("links", "out", "--revoke", "flat").out)
    assert row in table(wattpool("links", "out").out)
    renewed = visitor(row["link"].partition("=")[2])
    assert [one.get("/").status_code for one in (flat, renewed, pv)] == [401, 200, 200]
    old_link = visitor().get("/", params={"token": members_token(SECRET, "t", "flat")})
    assert old_link.status_code == 401
