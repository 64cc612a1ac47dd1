"""An invoice or credit note with its two parties: the input to its PDF and its e-invoice."""

import tomllib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from functools import cache, cached_property
from importlib.resources import files

from babel import Locale, UnknownLocaleError
from babel.dates import format_date
from babel.numbers import format_decimal
from stdnum import iban

from settlement.model.currency import decimals, in_currency
from settlement.model.invoicing import first_day, last_day, months_in
from settlement.model.postings import IN_PAYMENT_RUN
from settlement.model.records import InvoiceLine, InvoiceRecord
from streams.inputs.register import Party
from streams.invoicing.references import payment_reference
from streams.invoicing.tax import TaxStatus


@cache
def _words() -> dict[str, dict[str, str]]:
    """Return every topic's words, by language and key."""
    words = defaultdict[str, dict[str, str]](dict)
    for topic in files("streams.invoicing").joinpath("words").iterdir():
        for language, own in tomllib.loads(topic.read_text("utf-8")).items():
            words[language] |= own
    return words


@cache
def words_in(language: str, country: str = "") -> dict[str, str]:
    """Return a language's words, with those that the community's country has of its own."""
    return _words()[language] | _words().get(f"{language}-{country.replace('LI', 'CH')}", {})


def title_key(record: InvoiceRecord) -> str:
    """Return the key of the words that name a kind of document."""
    if record.kind == "credit_note":
        return "self_billed_refund" if record.gross_micros > 0 else "self_billed"
    return "refund" if record.gross_micros < 0 else "invoice"


@cache
def _locale(language: str, country: str) -> Locale:
    """Return the locale for formats. English always uses en_GB, lest 1,234 kWh be misread."""
    try:
        return Locale(language, "GB" if language == "en" else country)
    except UnknownLocaleError:
        return Locale(language)


@dataclass(frozen=True)
class Letter:
    """The two parties to a page, with the member's words and formats."""

    community: Party
    member: Party

    @cached_property
    def words(self) -> dict[str, str]:
        return words_in(self.member.language, self.community.country)

    @cached_property
    def locale(self) -> Locale:
        return _locale(self.member.language, self.member.country)

    @property
    def account(self) -> str:
        return str(iban.format(self.community.iban)).replace(" ", "\N{NO-BREAK SPACE}")

    def day(self, day: date) -> str:
        return str(format_date(day, "medium", self.locale))

    def figure(self, value: Decimal, pattern: str) -> str:
        return str(format_decimal(value, f"#,##0{pattern}", self.locale))

    def money(self, micros: int, currency: str) -> str:
        places = decimals(currency)
        return self.figure(in_currency(micros, currency), "." + "0" * places if places else "")


@dataclass(frozen=True)
class InvoiceView(Letter):
    """An issued document joined with its parties and payment terms, ready to be rendered."""

    record: InvoiceRecord
    payment_route: str  # IN_PAYMENT_RUN, or OWN_TRANSFER if no payment run settles it
    days_to_pay: int
    paid_micros: int = 0  # the part of its total that earlier payments and credits cover
    perhaps_paid: bool = False  # it may repeat a document that was paid unseen
    debit_micros: int = 0  # what will be debited on the due date, with earlier documents
    earlier: tuple[tuple[str, date], ...] = ()  # the documents that it cancels or corrects
    chart: tuple[tuple[str, int], ...] = ()  # each bar's label and Wh
    preview: bool = False

    @property
    def payable_micros(self) -> int:
        return self.record.gross_micros - self.paid_micros

    @property
    def is_self_billed(self) -> bool:
        return self.record.kind == "credit_note"

    @property
    def seller(self) -> Party:
        return self.member if self.is_self_billed else self.community

    @property
    def buyer(self) -> Party:
        return self.community if self.is_self_billed else self.member

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that makes the document's total non-negative for display."""
        total = self.record.gross_micros or (-1 if self.is_self_billed else 1)
        return 1 if total > 0 else -1

    @property
    def is_refund(self) -> bool:
        """Whether money goes from the seller to the buyer."""
        return (self.sign > 0) == self.is_self_billed

    @property
    def title(self) -> str:
        return self.words[title_key(self.record)]

    @cached_property
    def tax(self) -> TaxStatus:
        return TaxStatus(self.record, self.seller, self.buyer, self.words)

    @cached_property
    def span(self) -> tuple[date, date]:
        months = [
            *months_in(self.record.period),
            *(line.first_period for line in self.record.lines),
        ]
        first, last = first_day(min(months)), last_day(max(months))
        return self.record.first_day or first, self.record.last_day or last

    @property
    def due_date(self) -> date:
        return self.record.date + timedelta(days=self.days_to_pay)

    @property
    def member_must_transfer(self) -> bool:
        """Whether the member must pay this document by bank transfer, outside any payment run."""
        return self.payable_micros > 0 and self.payment_route != IN_PAYMENT_RUN

    @property
    def is_debited(self) -> bool:
        return (
            self.payable_micros > 0 and not self.member_must_transfer and bool(self.member.mandate)
        )

    @property
    def has_qr_bill(self) -> bool:
        swiss = self.community.iban[:2] in ("CH", "LI") and self.record.currency in ("CHF", "EUR")
        return swiss and self.member_must_transfer

    @cached_property
    def reference(self) -> str:
        return payment_reference(self.record.number, self.community.iban)

    def label(self, line: InvoiceLine) -> str:
        name = self.words[f"part_{line.name}"] if line.kind == "income" else line.name
        kind = "" if line.kind == "charge" else self.words[line.kind]
        return ", ".join(filter(None, (kind, name)))

    def details(self, line: InvoiceLine) -> list[str]:
        words, months = self.words, months_in(self.record.period)
        found = [
            words[key].format(name=getattr(line, key))
            for key in ("meter", "asset")
            if getattr(line, key)
        ]
        is_part = (line.first_period, line.period) != (months[0], months[-1])
        if line.corrects or (is_part and line.kind != "charge"):
            found.append(" – ".join(dict.fromkeys((line.first_period, line.period))))
        return found + [words["corrects"].format(number=line.corrects)] * bool(line.corrects)

    @property
    def remarks(self) -> list[str]:
        """The notices that the document must carry: cancellation, self-billing and VAT status."""
        lines, words = self.record.lines, self.words
        untaxed = (
            not (line.vat_rate or line.reverse_charge) for line in lines if line.kind != "rounding"
        )
        remarks = [
            (self.record.cancels, words["cancellation"].format(number=self.record.cancels)),
            (self.is_self_billed, words["self_billing"]),
            (any(line.reverse_charge for line in lines), words["reverse_charge"]),
            (any(untaxed), self.tax.why_untaxed),
            (self.perhaps_paid, words["perhaps_paid"]),
        ]
        return [remark for is_needed, remark in remarks if is_needed]

    @cached_property
    def payment_terms(self) -> str:
        if not self.payable_micros:
            key = "set_off" if self.paid_micros > 0 else "nothing"
        elif self.record.cancels and self.record.gross_micros > 0 and not self.is_debited:
            key = "replaced"
        elif self.record.gross_micros < 0:
            key = "transfer" if self.payment_route == IN_PAYMENT_RUN else "void"
        else:
            key = "pay" if self.member_must_transfer else "debit" if self.is_debited else "set_off"
        currency, debit = self.record.currency, self.debit_micros or self.payable_micros
        is_netted = key == "debit" and debit != self.payable_micros
        return (self.words[key] + f" {self.words['debit_netted']}" * is_netted).format(
            amount=f"{self.money(debit, currency)} {currency}",
            date=self.day(self.due_date),
            iban=self.account,
            reference=self.reference,
            mandate=self.member.mandate,
            creditor=self.community.creditor_id,
            number=self.record.cancels,
        )

    def faults(self) -> Iterator[str]:
        """Yield the reasons why the document cannot be rendered, such as a missing VAT id."""
        if decimals(self.record.currency) > 2:
            yield f"an e-invoice has at most two decimals, and {self.record.currency} has three"
        yield from self.tax.faults()
        if self.has_qr_bill and self.record.currency != "CHF" and self.reference.isdigit():
            yield f"{self.community.place}: iban: is a QR-IBAN, which takes only CHF"
        if not self.community.iban:
            yield f"{self.community.place}: iban: is empty, and the community needs an account"
        if self.is_debited and not self.community.creditor_id:
            yield f"{self.community.place}: creditor_id: is empty, and direct debits need it"
