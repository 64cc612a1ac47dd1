"""A treasurer's commands, and independent readers of what they write."""

from datetime import UTC, datetime
from decimal import Decimal
from functools import cache
from importlib.resources import files
from pathlib import Path

import facturx
import pypdfium2
import pytest
import zxingcpp
from lxml import etree
from saxonche import PySaxonProcessor

from harness.registers import issuer_table, register_rows, register_text
from tests.cli.driver import export, wattpool, write
from tests.test_books import TERMS, configure, file, hours, run

PRICED = (
    TERMS
    + """[sharing]
allocation = "dynamic"
rule = "price"
internal_price = 0.2
producer_price = 0.15
[billing]
vat_rate = 0.2
sales_vat_rate = 0
"""
)
MANDATE = {"mandate": "M-1", "mandate_date": "2026-01-15"}
PARTIES = ("--members", "register.csv", "--config", "issuer.toml")
DATE = "2026-12-01"


def register(members=("flat", "pv"), community=None, **changes):
    """The community's own particulars go into a configuration, for `--config`."""
    terms = (
        Path("c.toml").read_text("utf-8")
        if Path("c.toml").exists()
        else Path("community.toml").read_text("utf-8")
    )
    write("issuer.toml", terms + issuer_table(**community or {}))
    return write("register.csv", register_text(register_rows(members, **changes)))


def june(terms=PRICED, pv="", name="june.csv", kwh=1):
    """The flat gets 24 kWh in June's last day: 4.80 and VAT, of which pv gets 3.60."""
    configure("flat", f"pv\n{pv}", terms=terms)
    return run(
        file(
            name, hours("flat", "2026-06-30", 24, f"{kwh},0"), hours("pv", "2026-06-30", 24, "0,2")
        )
    )


def at(monkeypatch, day):
    """Set the clock by which orders are stamped."""
    monkeypatch.setattr("time.time", datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp)


@pytest.fixture(autouse=True)
def on_a_fixed_day(monkeypatch):
    """Documents' numbers have the year, and debits depend on the days on which banks are open."""
    at(monkeypatch, "2026-12-22")


def try_invoice(*arguments, date=DATE):
    flag = ["--period"] * (not arguments[0].startswith("-"))
    return wattpool("invoice", "out", *flag, *arguments, *PARTIES, "--date", date)


def invoice(*arguments, **options):
    result = try_invoice(*arguments, **options)
    assert result.status == 0, result.err
    verified = wattpool("verify", "out")
    assert verified.status == 0, verified.err
    return result


def issued():
    return [f"{d['number']} {d['member']} {d['kind']} {d['gross']}" for d in export("invoices")]


def pdf(number):
    return Path(f"out/invoices/{number}.pdf").read_bytes()


def text_of(content):
    pages = pypdfium2.PdfDocument(content)
    return " ".join(" ".join(page.get_textpage().get_text_bounded() for page in pages).split())


def codes_in(content):
    images = (page.render(scale=3).to_pil() for page in pypdfium2.PdfDocument(content))
    return [code.bytes.decode().splitlines() for i in images for code in zxingcpp.read_barcodes(i)]


def xml_of(content):
    """It has passed the XSD."""
    return facturx.get_xml_from_pdf(content, check_xsd=True, check_schematron=False)[1]


def values(xml, path):
    steps = "/".join(f"*[local-name()='{name}']" for name in path.split("/"))
    return [node.text for node in etree.fromstring(xml).xpath(f"//{steps}")]


def total_in(xml):
    return Decimal(values(xml, "GrandTotalAmount")[0])


EN_16931 = "facturx-en16931/FACTUR-X_EN16931.xslt"
FRENCH_RULES = "cii-schematron-fr-ctc/BR-FR-Flux2-Schematron-CII.xslt"


@cache
def _schematron(name):
    saxon = PySaxonProcessor(license=False)
    rules = files("facturx") / "xsd_and_schematron" / name
    return saxon, saxon.new_xslt30_processor().compile_stylesheet(stylesheet_file=str(rules))


def broken_rules(xml, name=EN_16931):
    saxon, rules = _schematron(name)
    report = rules.transform_to_string(xdm_node=saxon.parse_xml(xml_text=xml.decode())).encode()
    assert b"fired-rule" in report
    return [
        text.strip()
        for kind in ("failed-assert", "successful-report")
        for text in values(report, f"{kind}/text")
    ]
