"""Read back the PDFs and payment files that wattpool wrote, and that a restored ledger lacks."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring
from pypdf import PdfReader
from pypdf.errors import PyPdfError

from streams.errors import InputError
from streams.inputs.bank.statement import micros_in
from streams.system.files import unreadable

_SELF_BILLED, _ASKS_FOR_A_TRANSFER = ("389", "261"), "30"


@dataclass(frozen=True)
class RescuedDocument:
    path: Path
    content: bytes
    community: str
    number: str
    member: str
    day: date
    span: tuple[date, date]
    total_micros: int  # without a sign
    paid_micros: int
    due: date
    asks: bool
    referenced: list[str]


@dataclass(frozen=True)
class RescuedPayment:
    batch: str
    day: date
    reference: str
    micros: int  # without a sign
    iban: str
    text: str
    mandate: str


def read_document(path: Path) -> RescuedDocument:
    with _reading(path, "a PDF that wattpool issued") as content:
        root = fromstring(PdfReader(io.BytesIO(content)).attachments["factur-x.xml"][0])
        parties = [_text(root, f"{side}TradeParty/ID") for side in ("Buyer", "Seller")]
        member, community = parties[
            :: -1 if _text(root, "ExchangedDocument/TypeCode") in _SELF_BILLED else 1
        ]
        terms = "ApplicableHeaderTradeSettlement/BillingSpecifiedPeriod"
        issued, first, last, due = (
            date.fromisoformat(_text(root, f"{name}/DateTimeString"))
            for name in (
                "IssueDateTime",
                f"{terms}/StartDateTime",
                f"{terms}/EndDateTime",
                "DueDateDateTime",
            )
        )
        total, paid = (
            micros_in(_text(root, name) or "0")
            for name in ("GrandTotalAmount", "TotalPrepaidAmount")
        )
        # Only a plain invoice names its means of payment, so any other is taken to have asked too.
        means = _text(root, "SpecifiedTradeSettlementPaymentMeans/TypeCode") or _ASKS_FOR_A_TRANSFER
        referenced = [node.text or "" for node in root.iterfind(".//{*}IssuerAssignedID")]
        number = _text(root, "ExchangedDocument/ID")
    return RescuedDocument(
        *(path, content, community, number, member, issued, (first, last)),
        *(total, paid, due, means == _ASKS_FOR_A_TRANSFER, referenced),
    )


def read_payments(path: Path) -> tuple[bytes, list[RescuedPayment]]:
    with _reading(path, "a payment file that wattpool wrote") as content:
        return content, payments_in(content)


def payments_in(xml: bytes) -> list[RescuedPayment]:
    root = fromstring(xml)
    return [
        RescuedPayment(
            *(_text(root, "MsgId"), _day_of(batch), _text(node, "EndToEndId")),
            *(micros_in(_text(node, "InstdAmt")), _text(node, "IBAN"), _text(node, "Ustrd")),
            _text(node, "MndtId"),
        )
        for batch in root.iterfind(".//{*}PmtInf")
        for node in (*batch.iterfind("{*}DrctDbtTxInf"), *batch.iterfind("{*}CdtTrfTxInf"))
    ]


def _day_of(batch: Element) -> date:
    names = ("ReqdColltnDt", "ReqdExctnDt/Dt", "ReqdExctnDt")
    return date.fromisoformat(max(_text(batch, name) for name in names))


def _text(node: Element, path: str) -> str:
    return node.findtext(".//" + "/".join(f"{{*}}{name}" for name in path.split("/")), "").strip()


@contextmanager
def _reading(path: Path, what: str) -> Iterator[bytes]:
    with unreadable(path):
        content = path.read_bytes()
    try:
        yield content
    except (PyPdfError, ParseError, LookupError, ValueError):
        raise InputError(
            f"{path}: it is damaged, or not {what}; move it away", code="bad_file"
        ) from None
