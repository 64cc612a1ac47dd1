"""Render an invoice or credit note as EN 16931 XML, in Cross Industry Invoice syntax."""

from collections import Counter
from decimal import Decimal
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from settlement.billing.months.lines import CREDITS
from settlement.model.records import InvoiceLine
from streams.invoicing.view import InvoiceView, first_day, last_day

# UNTDID 1001 document type codes, keyed by (is self-billed, is a refund).
_TYPE_CODES = {(False, False): 380, (False, True): 381, (True, False): 389, (True, True): 261}
_TRANSFER, _DIRECT_DEBIT, _SET_OFF = 30, 59, 97


def e_invoice(view: InvoiceView) -> bytes:
    record = view.record
    # EN 16931 forbids other categories and VAT ids beside category O, "not subject to VAT".
    outside_vat = not any(line.vat_rate or line.reverse_charge for line in record.lines)
    bases, taxes = Counter[tuple[str, float]](), {tax.vat_rate: tax.micros for tax in record.vat}
    lines = []
    for line in record.lines:
        category = (
            "O" if outside_vat else "AE" if line.reverse_charge else "S" if line.vat_rate else "E"
        )
        bases[category, line.vat_rate] += line.micros
        lines.append(_line(view, line) | {"category": category, "rate": _percent(line.vat_rate)})
    reasons = {"AE": view.words["reverse_charge"], "S": None}
    breakdown = [
        {
            "category": category,
            "rate": _percent(rate),
            "base": view.amount(base),
            "tax": view.amount(taxes.get(rate, 0)),
            "reason": reasons.get(category, view.words["no_vat"]),
        }
        for (category, rate), base in sorted(bases.items())
    ]
    referenced = [record.cancels] if record.cancels else [line.corrects for line in record.lines]
    is_plain_invoice = not view.is_self_billed and not view.is_refund
    means = (
        _TRANSFER if view.member_must_transfer else _DIRECT_DEBIT if view.is_debited else _SET_OFF
    )
    text = _template().render(
        view=view,
        type_code=_TYPE_CODES[view.is_self_billed, view.is_refund],
        lines=lines,
        breakdown=breakdown,
        outside_vat=outside_vat,
        referenced=list(dict.fromkeys(filter(None, referenced))),
        means=means if is_plain_invoice else None,
    )
    return text.encode()


def _line(view: InvoiceView, line: InvoiceLine) -> dict[str, Any]:
    """Return a line's XML fields. EN 16931 forbids negative prices, so the quantity is signed."""
    amount, details = view.amount(line.micros), view.details(line)
    quantity, price, unit = Decimal(1).copy_sign(amount), abs(amount), "C62"
    if line.wh is not None and line.price_micros is not None:
        signed_price = -line.price_micros if line.kind in CREDITS else line.price_micros
        quantity = Decimal(view.sign * line.wh * (-1 if signed_price < 0 else 1)).scaleb(-3)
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
