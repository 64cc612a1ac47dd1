"""Draw a document as PDF/A-3, with its e-invoice inside and a code to pay by."""

import io
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, time
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

import orjson
import typst
from babel.numbers import format_decimal, format_percent
from qrbill import QRBill
from segno import helpers

from settlement.billing.lines import CREDITS
from settlement.model.currency import decimals
from settlement.model.records import InvoiceLine
from streams.inputs.register import Party
from streams.invoicing.e_invoice import e_invoice
from streams.invoicing.metadata import declared_as_factur_x
from streams.invoicing.paper import Paper

STANDARD: Any = "a-3b"


class _Bill(QRBill):  # type: ignore[misc]
    # The first four are those that the Swiss rules allow. Typst always has the last.
    font_family = "Liberation Sans,Arial,Helvetica,Frutiger,Libertinus Serif"


def drawn(paper: Paper) -> bytes:
    """A preview has no e-invoice, so that no program books it."""
    page = page_of(paper)
    pdf = _compiler().compile(
        sys_inputs={"page": orjson.dumps(page).decode()},
        pdf_standards=STANDARD,
        timestamp=datetime.combine(paper.record.date, time(), UTC),
        pdf_tags=False,
    )
    assert isinstance(pdf, bytes)
    return pdf if paper.preview else declared_as_factur_x(pdf)


def unprintable(characters: Iterable[str]) -> set[str]:
    """Those that no font has. PDF/A allows no blank in their place."""
    listed = sorted(set(characters))
    source = b'#set text(font: "Libertinus Serif"); #sys.inputs.text'
    compiler = typst.Compiler(font_paths=_fonts())

    def among(some: list[str]) -> Iterator[str]:
        try:
            compiler.compile(
                source, sys_inputs={"text": " ".join(some)}, pdf_standards=STANDARD, timestamp=0
            )
        except typst.TypstError:
            half = len(some) // 2
            yield from (*among(some[:half]), *among(some[half:])) if half else some

    return set(among(listed))


def page_of(paper: Paper) -> dict[str, Any]:
    record, words = paper.record, paper.words
    facts = {
        "date": paper.day(record.date),
        "period": " – ".join(map(paper.day, paper.span)),
        "member": record.member,
    }
    taxes = [
        [
            words["vat_on"].format(
                rate=_rate(paper, t.vat_rate), base=_money(paper, t.base_micros)
            ),
            _money(paper, t.micros),
        ]
        for t in record.vat
    ]
    total = f"{_money(paper, record.gross_micros)} {record.currency}"
    can_scan = paper.member_pays and record.currency == "EUR" and not paper.has_qr_bill
    return {
        "title": f"{paper.title} {record.number}" + f" · {words['preview']}" * paper.preview,
        "language": paper.member.language,
        "community": _address(paper.community, paper),
        "member": _address(paper.member, paper),
        "facts": [[words[key], value] for key, value in facts.items()],
        "header": [words["item"], "kWh", words["price"], words["vat"], record.currency],
        "lines": [_row(paper, line) for line in record.lines],
        "sums": [[words["net"], _money(paper, record.net_micros)], *taxes],
        "total": [words["you_owe" if paper.sign > 0 else "we_owe"], total],
        "remarks": [*paper.remarks, paper.payment_terms],
        "chart": _chart(paper),
        "e_invoice": None if paper.preview else e_invoice(paper).decode(),
        "scan": words["scan"],
        "code": _epc_code(paper) if can_scan and not paper.preview else None,
        "qr_bill": _qr_bill(paper) if paper.has_qr_bill and not paper.preview else None,
    }


@cache
def _fonts() -> typst.Fonts:
    return typst.Fonts()


@cache
def _compiler() -> typst.Compiler:
    return typst.Compiler(Path(__file__).with_name("templates") / "page.typ", font_paths=_fonts())


def _number(paper: Paper, value: Decimal, pattern: str) -> str:
    return str(format_decimal(value, f"#,##0{pattern}", paper.locale))


def _money(paper: Paper, micros: int) -> str:
    places = decimals(paper.record.currency)
    return _number(paper, paper.amount(micros), "." + "0" * places if places else "")


def _rate(paper: Paper, rate: float) -> str:
    return str(format_percent(Decimal(repr(rate)), locale=paper.locale, decimal_quantization=False))


def _address(party: Party, paper: Paper) -> list[str]:
    lines = [party.name, party.street, f"{party.postcode} {party.city}"]
    if paper.member.country != paper.community.country:
        lines.append(paper.locale.territories.get(party.country, party.country))
    ids = {"vat_id": party.vat_id, "tax_number": party.tax_number}
    return lines + [f"{paper.words[key]} {value}" for key, value in ids.items() if value]


def _row(paper: Paper, line: InvoiceLine) -> list[str]:
    kwh = price = ""
    if line.wh is not None:
        sign = paper.sign * (-1 if line.kind in CREDITS else 1)
        kwh = _number(paper, Decimal(sign * line.wh).scaleb(-3), ".000")
    if line.price_micros is not None:
        price = _number(paper, Decimal(line.price_micros).scaleb(-6), ".00####")
    rate = _rate(paper, line.vat_rate) if line.vat_rate else "–"
    details = ", ".join(paper.details(line))
    return [paper.label(line), details, kwh, price, rate, _money(paper, line.micros)]


def _chart(paper: Paper) -> dict[str, Any] | None:
    if not (top := max((wh for _, wh in paper.chart), default=0)):
        return None
    return {
        "title": paper.words[f"chart_{paper.record.kind}"],
        "bars": [round(wh / top, 3) for _, wh in paper.chart],
        "top": _number(paper, Decimal(top).scaleb(-3), ".#" if top >= 1000 else ".###"),
        "first": paper.chart[0][0],
        "last": paper.chart[-1][0],
    }


def _epc_code(paper: Paper) -> str:
    own, svg = paper.community, io.BytesIO()
    amount = paper.amount(paper.record.gross_micros)
    code = helpers.make_epc_qr(
        own.name, own.iban, amount, reference=paper.reference, bic=own.bic or None, encoding=1
    )
    code.save(svg, kind="svg", xmldecl=False)
    return svg.getvalue().decode()


def _qr_bill(paper: Paper) -> str:
    def address(party: Party) -> dict[str, str]:
        place = {"pcode": party.postcode, "city": party.city, "country": party.country}
        return {"name": party.name, "street": party.street} | place

    svg = io.StringIO()
    _Bill(
        account=paper.community.iban,
        creditor=address(paper.community),
        debtor=address(paper.member),
        amount=paper.amount(paper.record.gross_micros),
        currency=paper.record.currency,
        reference_number=paper.reference,
        additional_information=f"{paper.title} {paper.record.number}",
        language=paper.member.language,
    ).as_svg(svg)
    return svg.getvalue()
