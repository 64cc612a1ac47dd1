"""What tax offices ask of documents, and what a community puts on them of its own."""

import io
import re
import shutil
import string
import subprocess
import tomllib
from decimal import Decimal
from importlib.resources import files
from pathlib import Path

import pypdfium2
import pytest
from PIL import Image

from harness.registers import account
from streams.inputs.register import LANGUAGES
from tests.cli.driver import export, wattpool
from tests.invoicing.office import (
    FRENCH_RULES,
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
from tests.test_books import configure, file, hours, run

NO_VAT = PRICED.replace("vat_rate = 0.2", "")
SMALL = {"vat_exemption": "small_business", "vat_id": "", "tax_number": "12 345/6789"}
FRENCH = {"country": "FR", "language": "fr", "postcode": "75001", "vat_id": ""}
SIRENS = "000000018", "000000026", "000000034"  # with right check digits, and nobody's
HEADER_TAX = "ApplicableHeaderTradeSettlement/ApplicableTradeTax"


def every_kind(terms, of_pv=""):
    """Issue an invoice and a credit note, a correction of each, and a cancellation."""
    invoice("2026-06")
    june(terms, of_pv, "fix.csv", 0.333)
    invoice("2026-06")
    invoice("--cancel", export("invoices")[-1]["number"])
    return [xml_of(pdf(document["number"])) for document in export("invoices")]


@pytest.mark.parametrize(
    ("country", "postcode", "says"),
    [
        ("DE", "10115", "§ 19 UStG"),
        ("AT", "1010", "§ 6 Abs. 1 Z 27 UStG"),
        ("BE", "1000", "exempt as a small business."),
    ],
)
def test_a_small_business_names_its_exemption_and_a_household_needs_none(country, postcode, says):
    june(NO_VAT)
    address = {"country": country, "postcode": postcode}
    register(community=SMALL | address, flat=address, pv=address)
    assert "vat_exemption" not in invoice("2026-06").err
    bought, sold = xml_of(pdf("2026-000001")), xml_of(pdf("2026-000002"))
    assert values(bought, f"{HEADER_TAX}/CategoryCode") == ["E"]
    assert says in values(bought, "ExemptionReason")[0] and says in text_of(pdf("2026-000001"))
    assert values(sold, f"{HEADER_TAX}/CategoryCode") == ["O"]
    assert broken_rules(bought) == []


def test_a_member_has_an_exemption_of_its_own_on_every_kind_of_document():
    june()
    register(pv=SMALL | {"vat_exemption": "Exempt under a ruling <1> & 2"})
    documents = every_kind(PRICED)
    for xml in documents:
        is_sold = values(xml, "ExchangedDocument/TypeCode")[0] in ("389", "261")
        assert values(xml, f"{HEADER_TAX}/CategoryCode") == ["E" if is_sold else "S"]
        assert values(xml, "ExemptionReason") == ["Exempt under a ruling <1> & 2"] * is_sold
        assert broken_rules(xml) == []


def test_invoices_without_vat_and_without_a_reason_get_a_warning():
    june(NO_VAT)
    register()
    assert "[invoicing]: vat_exemption: is empty" in try_invoice("2026-06", "--preview").err
    register(community={"vat_exemption": "not_a_business"})
    assert "vat_exemption" not in invoice("2026-06").err
    assert values(xml_of(pdf("2026-000001")), f"{HEADER_TAX}/CategoryCode") == ["O"]


@pytest.mark.parametrize(
    ("terms", "kwh", "community", "cause"),
    [
        (PRICED, 1, SMALL, "vat_exemption: is given, but the terms have VAT"),
        (NO_VAT, 1, SMALL | {"tax_number": ""}, "tax_number: is empty"),
        (PRICED.replace("= 0.2\np", "= 7\np"), 2, SMALL | {"vat_exemption": ""}, "above 400 EUR"),
    ],
)
def test_details_that_contradict_the_terms_or_the_law_issue_nothing(terms, kwh, community, cause):
    june(terms, kwh=kwh)
    register(community=community)
    assert cause in try_invoice("2026-06").refusal and export("invoices") == []


def test_an_austrian_invoice_of_up_to_400_euros_does_with_a_tax_number():
    june(PRICED.replace("= 0.2\np", "= 6.944\np"), kwh=2)
    register(community=SMALL | {"vat_exemption": ""})
    invoice("2026-06")
    assert total_in(xml_of(pdf("2026-000001"))) == Decimal("399.97")


def test_a_community_that_has_become_exempt_still_cancels_its_taxed_invoice():
    june()
    register()
    invoice("2026-06")
    register(community=SMALL)
    invoice("--cancel", "2026-000001")
    xml = xml_of(pdf("2026-000003"))
    assert values(xml, f"{HEADER_TAX}/CategoryCode") == ["S"] and broken_rules(xml) == []


def french_register(community, flat):
    community = FRENCH | {"registry_number": SIRENS[0]} | community
    pv = FRENCH | {"registry_number": f"{SIRENS[2]} 00017", "vat_exemption": "small_business"}
    register(community=community, flat=FRENCH | flat, pv=pv)


@pytest.mark.parametrize(
    ("terms", "community", "flat"),
    [
        (NO_VAT, {"vat_exemption": "small_business"}, {"registry_number": SIRENS[1]}),
        (PRICED + "monthly_fee = 30\n", {"vat_id": "FR66000000018"}, {"email": "a@example.org"}),
        (NO_VAT.replace("= 0.2\np", "= -0.1\np"), {}, {"registry_number": SIRENS[1]}),
    ],
)
def test_french_documents_pass_the_french_rules(terms, community, flat):
    june(terms)
    french_register(community, flat)
    for xml in every_kind(terms):
        assert broken_rules(xml) == broken_rules(xml, FRENCH_RULES) == []
    assert ("indemnité forfaitaire de 40" in text_of(pdf("2026-000001"))) == ("email" not in flat)
    sold = pdf(next(d["number"] for d in export("invoices") if d["kind"] == "credit_note"))
    assert "TVA non applicable, art. 293 B du CGI" in text_of(sold)
    assert values(xml_of(sold), "ExemptionReasonCode") == ["VATEX-FR-FRANCHISE"]


def test_the_french_rules_miss_the_address_of_a_household_without_one_and_nothing_else():
    june(NO_VAT)
    french_register({"registry_number": ""}, {"registry_number": SIRENS[1]})
    assert "give the SIREN" in try_invoice("2026-06").refusal
    french_register({}, {})
    invoice("2026-06")
    [broken] = broken_rules(xml_of(pdf("2026-000001")), FRENCH_RULES)
    assert "BT-49" in broken


def test_a_swiss_invoice_says_mwst_and_its_code_has_only_the_allowed_characters():
    june(PRICED.replace("EUR", "CHF"))
    swiss = {"iban": account(7, "CH", "30000", 12), "country": "CH", "language": "de"}
    flat = {"name": "L’Atelier – “Ost” Șerban", "city": "Küßnacht…"}
    register(community=swiss | {"vat_id": "CHE-107.787.577 MWST"}, flat=flat)
    invoice("2026-06")
    text, [code] = text_of(pdf("2026-000001")), codes_in(pdf("2026-000001"))
    assert "MWST auf" in text and "USt" not in text and flat["name"] in text
    assert (code[21], code[25]) == ('L\'Atelier - "Ost" Șerban', "Küßnacht...")


def test_a_qr_iban_takes_no_euros():
    june()
    register(community={"iban": account(7, "CH", "30000", 12)})
    assert "is a QR-IBAN, which takes only CHF" in try_invoice("2026-06").refusal


def test_a_belgian_code_has_the_reference_as_twelve_digits():
    june()
    register(community={"iban": account(7, "BE", "000", 9)})
    invoice("2026-06")
    digits = f"2026000001{2026000001 % 97:02}"
    assert codes_in(pdf("2026-000001"))[0][9] == digits
    assert f"+++202/6000/001{digits[-2:]}+++" in text_of(pdf("2026-000001"))


def logo(kind="PNG"):
    Image.new("RGB", (300, 100), (255, 0, 0)).save(image := io.BytesIO(), kind)
    return image.getvalue()


OWN = {
    "logo": "logo.img",
    "text": "Thank you.\\n#emph[Our] meeting is in May.",
    "contact": "+43 1 0000000",
    "email": "office@example.org",
    "registry_number": "000000000",
}


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_the_communitys_own_text_contact_number_and_logo(kind, monkeypatch):
    june()
    register(community=OWN)
    Path("logo.img").write_bytes(logo(kind))
    assert wattpool("configure", "out", "issuer.toml").status == 0
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")  # the ledger remembers where the logo is
    flags = ["--period", "2026-06", "--members", "../register.csv", "--date", "2026-12-01"]
    assert wattpool("invoice", "../out", *flags).status == 0
    monkeypatch.chdir("..")
    text = text_of(pdf("2026-000001"))
    assert "Thank you. #emph[Our] meeting is in May." in text
    assert all(OWN[key] in text for key in ("contact", "email", "registry_number"))
    red, green, _ = (
        pypdfium2.PdfDocument(pdf("2026-000001"))[0].render().to_pil().getpixel((99, 80))
    )
    assert red > 240 > 15 > green
    assert broken_rules(xml_of(pdf("2026-000001"))) == []


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot read"),
        (logo()[:60], "not a whole PNG"),
        (b"<svg/>", "not a whole PNG"),
        (logo() + bytes(500_000), "more than 500,000 bytes"),
    ],
    ids=["missing", "cut short", "another kind", "too large"],
)
def test_a_logo_that_cannot_be_shown_issues_nothing(content, cause):
    june()
    register(community=OWN)
    if content:
        Path("logo.img").write_bytes(content)
    refusal = try_invoice("2026-06").refusal
    assert "[invoicing]: logo:" in refusal and cause in refusal and export("invoices") == []


def test_a_long_id_wraps_and_leaves_the_address_its_width():
    long = "W" * 64
    configure(long, "pv", terms=PRICED)
    run(file("r.csv", hours(long, "2026-06-30", 24), hours("pv", "2026-06-30", 24, "0,2")))
    register([long, "pv"], **{long: {"name": "A Rather Long Name of a Member"}})
    invoice("2026-06")
    page = pypdfium2.PdfDocument(pdf("2026-000001"))[0]
    text = page.get_textpage()
    assert "A Rather Long Name of a Member" in text.get_text_bounded()
    assert long in "".join(text.get_text_bounded().split())
    assert max(text.get_charbox(n)[2] for n in range(text.count_chars())) < page.get_width() - 55


def test_energy_that_was_received_is_not_negative_on_a_refund():
    june(PRICED + '[[sharing.incomes]]\nname = "bonus"\nprice = 0.9\nparts = { consumers = 1 }\n')
    register()
    invoice("2026-06")
    assert "community meter flat 24.000 -0.20 20% -4.80" in text_of(pdf("2026-000001"))


def test_each_document_also_has_a_name_that_a_person_can_use_until_it_is_erased():
    june()
    register(flat=MANDATE | {"name": "../A: B/C.", "language": "de"})
    invoice("2026-06")
    register(flat=MANDATE | {"name": "Renamed"})
    invoice("2026-06")
    copies = {path.name: path.read_bytes() for path in Path("out/invoices").glob("*/2026-06/*")}
    assert copies == {
        "A B C - Rechnung 2026-000001.pdf": pdf("2026-000001"),
        "Member 2 - Credit note (self-billing) 2026-000002.pdf": pdf("2026-000002"),
    }
    assert wattpool("record", "out", "paid", "flat", "5.76").status == 0
    assert wattpool("erase", "out", "flat").status == 0
    assert wattpool("invoice", "out", "--period", "2026-06", *PARTIES).status == 0
    assert [path.name[:8] for path in Path("out/invoices").glob("*/*/*")] == ["Member 2"]


@pytest.mark.parametrize("topic", sorted(files("streams.invoicing").joinpath("words").iterdir()))
def test_every_language_has_every_word_with_the_same_blanks(topic):
    def blanks(words):
        parse = string.Formatter().parse
        return {key: {part[1] for part in parse(text)} - {None} for key, text in words.items()}

    words = tomllib.loads(topic.read_text("utf-8"))
    assert all(blanks(words[language]) == blanks(words["en"]) for language in LANGUAGES)


@pytest.mark.soak
@pytest.mark.parametrize("sample", ["taxed", "exempt", "french"])
def test_mustang_finds_a_sample_valid(sample, request):
    folder = request.config.rootpath / ".cache/mustang"
    artifact = "-Dartifact=org.mustangproject:Mustang-CLI:2.26.0"
    if not (jar := folder / "Mustang-CLI-2.26.0.jar").exists():
        project = request.config.rootpath / "deploy/broker/pom.xml"  # Maven wants one, any one
        fetch = [
            "mvn",
            "-q",
            "-B",
            "-f",
            project,
            "dependency:copy",
            artifact,
            f"-DoutputDirectory={folder}",
        ]
        subprocess.run(fetch, check=True)
    june(terms := PRICED if sample == "taxed" else NO_VAT)
    Path("logo.img").write_bytes(logo("PNG" if sample == "taxed" else "JPEG"))
    if sample == "french":
        french_register({"vat_exemption": "small_business"}, {"registry_number": SIRENS[1]})
    else:
        register(community=OWN | (SMALL if sample == "exempt" else {}), flat=MANDATE)
    every_kind(terms)
    for number in ("2026-000001", "2026-000002", "2026-000003"):
        source = f"out/invoices/{number}.pdf"
        command = [shutil.which("java"), "-jar", jar, "--action", "validate", "--source", source]
        report = subprocess.run(command, capture_output=True, text=True).stdout
        assert set(re.findall(r'<summary status="(\w+)"', report)) == {"valid"}, report
