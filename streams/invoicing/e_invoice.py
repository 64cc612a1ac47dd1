"""Render an invoice or credit note as EN 16931 XML, in Cross Industry Invoice syntax."""

from collections import Counter
from decimal import Decimal
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from settlement.billing.months.charges import CREDITS
from settlement.model.currency import in_currency
from settlement.model.invoicing import first_day, last_day
from settlement.model.records import InvoiceLine, InvoiceRecord
from streams.invoicing.tax import FRENCH_NOTES, siren_of
from streams.invoicing.view import InvoiceView

# UNTDID 1001 document type codes, keyed by (is self-billed, is a refund).
_TYPE_CODES = {(False, False): 380, (False, True): 381, (True, False): 389, (True, True): 261}
_TRANSFER, _DIRECT_DEBIT, _SET_OFF = 30, 59, 97


def e_invoice(view: InvoiceView) -> bytes:
    record, tax = view.record, view.tax
    # In France a credit must name the invoice that it mends. Any other is a negative invoice.
    is_refund = view.is_refund and not (tax.is_french and not view.earlier)
    sign = view.sign if is_refund == view.is_refund else -view.sign

    def amount(micros: int) -> Decimal:
        return in_currency(sign * micros, record.currency)

    bases, taxes = Counter[tuple[str, float]](), {vat.vat_rate: vat.micros for vat in record.vat}
    for line in record.lines:
        bases[tax.category(line), line.vat_rate] += line.micros
    reasons = {"AE": view.words["reverse_charge"], "S": None}
    breakdown = [
        {
            "category": category,
            "rate": _percent(rate),
            "base": amount(base),
            "tax": amount(taxes.get(rate, 0)),
            "reason": reasons.get(category, tax.why_untaxed),
        }
        for (category, rate), base in sorted(bases.items())
    ]
    is_plain_invoice = not view.is_self_billed and not view.is_refund
    means = (
        _TRANSFER if view.member_must_transfer else _DIRECT_DEBIT if view.is_debited else _SET_OFF
    )
    text = _template().render(
        view=view,
        tax=tax,
        amount=amount,
        siren_of=siren_of,
        type_code=_TYPE_CODES[view.is_self_billed, is_refund],
        notes=[*((None, remark) for remark in view.remarks), *_french_notes(view)],
        billing_mode=_billing_mode(record) if tax.is_french else None,
        lines=[_line(view, line, sign) for line in record.lines],
        breakdown=breakdown,
        means=means if is_plain_invoice else None,
    )
    return text.encode()


def _french_notes(view: InvoiceView) -> list[tuple[str, str]]:
    """Return the notes that French e-invoices must have, each with its UNTDID 4451 code."""
    if not view.tax.is_french:
        return []
    scope = "B2B" if siren_of(view.buyer) else "B2C"
    notes = [(code, view.words[key]) for code, key in FRENCH_NOTES.items()]
    return [*notes, ("BAR", scope if siren_of(view.seller) else "OUTOFSCOPE")]


def _billing_mode(record: InvoiceRecord) -> str:
    """Return the French BT-23: goods, which energy is, or services, or both."""
    are_fees = {line.side == "fees" for line in record.lines if line.kind != "rounding"}
    return "M1" if len(are_fees) > 1 else "S1" if are_fees == {True} else "B1"


def _line(view: InvoiceView, line: InvoiceLine, sign: int) -> dict[str, Any]:
    """Return a line's XML fields. EN 16931 forbids negative prices, so the quantity is signed."""
    amount, details = in_currency(sign * line.micros, view.record.currency), view.details(line)
    quantity, price, unit = Decimal(1).copy_sign(amount), abs(amount), "C62"
    if line.wh is not None and line.price_micros is not None:
        signed_price = -line.price_micros if line.kind in CREDITS else line.price_micros
        quantity = Decimal(sign * line.wh * (-1 if signed_price < 0 else 1)).scaleb(-3)
        price, unit = Decimal(abs(signed_price)).scaleb(-6), "KWH"
    elif line.wh is not None:
        details = [f"{Decimal(line.wh).scaleb(-3):f} kWh", *details]
    return {
        "name": view.label(line),
        "details": ", ".join(details),
        "quantity": f"{quantity:f}",
        "unit": unit,
        "price": f"{price:f}",
        "amount": amount,
        "category": view.tax.category(line),
        "rate": _percent(line.vat_rate),
        "span": [
            min(max(day, view.span[0]), view.span[1])
            for day in (first_day(line.first_period), last_day(line.period))
        ],
    }


def _percent(rate: float) -> str:
    return f"{(Decimal(repr(rate)) * 100).normalize():f}"


@cache
def _template() -> Template:
    loader = PackageLoader("streams.invoicing")
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "autoescape": True}
    environment = Environment(loader=loader, undefined=StrictUndefined, **options)
    return environment.get_template("e-invoice.xml")
