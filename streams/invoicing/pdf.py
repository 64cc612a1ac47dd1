"""Render an invoice or credit note as PDF/A-3, with its e-invoice and a QR code for payment."""

import io
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

import orjson
import typst
from babel.numbers import format_percent
from qrbill import QRBill
from segno import helpers
from text_unidecode import unidecode

from settlement.model.currency import in_currency
from settlement.model.records import InvoiceLine
from streams.inputs.register import Party
from streams.invoicing.e_invoice import e_invoice
from streams.invoicing.metadata import with_factur_x_metadata
from streams.invoicing.tax import FRENCH_NOTES
from streams.invoicing.view import InvoiceView, Letter

STANDARD: Any = "a-3b"
# The details of a party that may need a font.
PRINTED = (
    *("name", "street", "postcode", "city", "tax_number", "registry_number"),
    *("account_holder", "email", "contact", "vat_exemption", "text"),
)
_NOT_IN_A_QR_BILL = re.compile("[^ -~\u00a0-\u017f\u0218-\u021b€]")
_QR_BILL_LANGUAGES = ("de", "en", "fr", "it")


class _SwissQrBill(QRBill):  # type: ignore[misc]
    # The Swiss QR-bill standard allows the first four fonts. Typst always has the last.
    font_family = "Liberation Sans,Arial,Helvetica,Frutiger,Libertinus Serif"


def render_pdf(view: InvoiceView) -> bytes:
    """Render a document as a PDF. A preview has no e-invoice, so that no program books it."""
    pdf = render_page(page_data(view), view.record.date)
    return pdf if view.preview else with_factur_x_metadata(pdf)


def render_page(page: dict[str, Any], day: date) -> bytes:
    pdf = _compiler().compile(
        sys_inputs={"page": orjson.dumps(page).decode()},
        pdf_standards=STANDARD,
        timestamp=datetime.combine(day, time(), UTC),
        pdf_tags=False,
    )
    assert isinstance(pdf, bytes)
    return pdf


def letter_page(letter: Letter, title: str, facts: list[list[str]]) -> dict[str, Any]:
    """Return the data of a page that has only its letterhead. A fact is a label and its value."""
    community = letter.community
    contact = filter(None, (community.email, community.contact))
    return {
        "title": title,
        "language": letter.member.language,
        "logo": list(community.logo),
        "community": [*address_lines(community, letter), *contact],
        "member": address_lines(letter.member, letter),
        "facts": facts,
        "own_text": community.text,
        "scan": letter.words["scan"],
        **{key: [] for key in ("header", "lines", "sums", "total", "remarks")},
        **dict.fromkeys(("chart", "e_invoice", "code", "qr_bill")),
    }


def can_show(logo: bytes) -> bool:
    """Tell whether an image is whole, and of a kind that PDF/A allows."""
    return _compiles(b"#image(bytes(json(bytes(sys.inputs.logo))))", logo=str(list(logo)))


def characters_without_font(characters: Iterable[str]) -> set[str]:
    """Return the characters that no installed font has, which PDF/A refuses to render."""
    distinct = sorted(set(characters))
    if _compiles(b'#set text(font: "Libertinus Serif"); #sys.inputs.text', text=" ".join(distinct)):
        return set()
    if half := len(distinct) // 2:
        return characters_without_font(distinct[:half]) | characters_without_font(distinct[half:])
    return set(distinct)


def _compiles(source: bytes, **inputs: str) -> bool:
    compiler = typst.Compiler(font_paths=_fonts())
    try:
        compiler.compile(source, sys_inputs=inputs, pdf_standards=STANDARD, timestamp=0)
    except typst.TypstError:
        return False
    return True


def page_data(view: InvoiceView) -> dict[str, Any]:
    record, words = view.record, view.words
    facts = {
        "date": view.day(record.date),
        "period": " – ".join(map(view.day, view.span)),
        "member": record.member,
    }
    taxes = [
        [
            words["vat_on"].format(rate=_rate(view, t.vat_rate), base=_money(view, t.base_micros)),
            _money(view, t.micros),
        ]
        for t in record.vat
    ]
    total = f"{_money(view, view.payable_micros)} {record.currency}"
    if view.paid_micros:
        taxes.append([words["gross"], f"{_money(view, record.gross_micros)} {record.currency}"])
        taxes.append([words["paid_already"], _money(view, -view.paid_micros)])
    can_scan = view.member_must_transfer and record.currency == "EUR" and not view.has_qr_bill
    title = f"{view.title} {record.number}" + f" · {words['preview']}" * view.preview
    french = [words[key] for key in FRENCH_NOTES.values() if view.tax.is_between_french_businesses]
    return letter_page(view, title, [[words[key], value] for key, value in facts.items()]) | {
        "header": [words["item"], "kWh", words["price"], words["vat"], record.currency],
        "lines": [_row(view, line) for line in record.lines],
        "sums": [[words["net"], _money(view, record.net_micros)], *taxes],
        "total": [words["you_owe" if view.sign > 0 else "we_owe"], total],
        "remarks": [*view.remarks, view.payment_terms, *[" ".join(french)] * bool(french)],
        "chart": _chart(view),
        "e_invoice": None if view.preview else e_invoice(view).decode(),
        "code": epc_code(view.community, view.payable_micros, view.reference)
        if can_scan and not view.preview
        else None,
        "qr_bill": _qr_bill(view) if view.has_qr_bill and not view.preview else None,
    }


@cache
def _fonts() -> typst.Fonts:
    return typst.Fonts()


@cache
def _compiler() -> typst.Compiler:
    return typst.Compiler(Path(__file__).with_name("templates") / "page.typ", font_paths=_fonts())


def _money(view: InvoiceView, micros: int) -> str:
    return view.money(view.sign * micros, view.record.currency)


def _rate(view: InvoiceView, rate: float) -> str:
    return str(format_percent(Decimal(repr(rate)), locale=view.locale, decimal_quantization=False))


def address_lines(party: Party, view: Letter) -> list[str]:
    lines = [party.name, party.street, f"{party.postcode} {party.city}"]
    if view.member.country != view.community.country:
        lines.append(view.locale.territories.get(party.country, party.country))
    ids = {key: getattr(party, key) for key in ("vat_id", "tax_number", "registry_number")}
    return lines + [f"{view.words[key]} {value}" for key, value in ids.items() if value]


def _row(view: InvoiceView, line: InvoiceLine) -> list[str]:
    """Return a line's cells. Energy is negative only where it is taken back."""
    kwh, price, shown = "", "", view.sign * line.micros
    is_taken_back = (line.wh or 0) < 0 and shown <= 0
    if line.wh is not None:
        kwh = view.figure(Decimal(line.wh if is_taken_back else abs(line.wh)).scaleb(-3), ".000")
    if line.price_micros is not None:
        micros = abs(line.price_micros) * (-1 if shown < 0 and not is_taken_back else 1)
        price = view.figure(Decimal(micros).scaleb(-6), ".00####")
    rate = _rate(view, line.vat_rate) if line.vat_rate else "–"
    details = ", ".join(view.details(line))
    return [view.label(line), details, kwh, price, rate, _money(view, line.micros)]


def _chart(view: InvoiceView) -> dict[str, Any] | None:
    if not (top := max((wh for _, wh in view.chart), default=0)):
        return None
    return {
        "title": view.words[f"chart_{view.record.kind}"],
        "bars": [round(wh / top, 3) for _, wh in view.chart],
        "top": view.figure(Decimal(top).scaleb(-3), ".#" if top >= 1000 else ".###"),
        "first": view.chart[0][0],
        "last": view.chart[-1][0],
    }


def epc_code(payee: Party, micros: int, reference: str) -> str:
    svg, amount = io.BytesIO(), in_currency(micros, "EUR")
    digits = re.sub("[+/]", "", reference)  # a Belgian reference goes without its marks
    name = payee.account_holder or payee.name
    code = helpers.make_epc_qr(
        name, payee.iban, amount, reference=digits, bic=payee.bic or None, encoding=1
    )
    code.save(svg, kind="svg", xmldecl=False)
    return svg.getvalue().decode()


def _qr_bill(view: InvoiceView) -> str:
    def address(party: Party, name: str) -> dict[str, str]:
        return {
            "name": _respelled(name, 70),
            "street": _respelled(party.street, 70),
            "pcode": _respelled(party.postcode, 16),
            "city": _respelled(party.city, 35),
            "country": party.country,
        }

    svg, community, language = io.StringIO(), view.community, view.member.language
    _SwissQrBill(
        account=community.iban,
        creditor=address(community, community.account_holder or community.name),
        debtor=address(view.member, view.member.name),
        amount=in_currency(view.sign * view.payable_micros, view.record.currency),
        currency=view.record.currency,
        reference_number=view.reference,
        additional_information=_respelled(f"{view.title} {view.record.number}", 140),
        language=language if language in _QR_BILL_LANGUAGES else "en",
    ).as_svg(svg)
    return svg.getvalue()


def _respelled(text: str, longest: int) -> str:
    """Respell the characters that a QR-bill does not allow, and cut the text to its field."""
    return _NOT_IN_A_QR_BILL.sub(lambda found: unidecode(found[0]) or ".", text)[:longest]
