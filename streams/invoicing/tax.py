"""What tax offices ask of a document: its VAT categories, exemptions and national statements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from stdnum.fr import siren

from settlement.model.records import InvoiceLine, InvoiceRecord
from streams.inputs.register import Party

SMALL_BUSINESS, NOT_A_BUSINESS = "small_business", "not_a_business"
_SMALL_BUSINESS_LAWS = {
    "AT": "§ 6 Abs. 1 Z 27 UStG",
    "CH": "Art. 10 Abs. 2 MWSTG",
    "DE": "§ 19 UStG",
    "FR": "art. 293 B du CGI",
}
_AUSTRIAN_SMALL_INVOICE_MICROS = 400_000_000
_AUSTRIAN_FARMERS_RATE = 0.13  # a flat-rate farmer has no UID
FRENCH_NOTES = {"PMD": "late_penalty", "PMT": "recovery_fee", "AAB": "no_discount"}


def siren_of(party: Party) -> str:
    """Return a French business's SIREN, from its registry number or VAT id, or else nothing."""
    given = re.search(r"\d{9}", party.registry_number.replace(" ", ""))
    number = given[0] if given else party.vat_id[4:] * party.vat_id.startswith("FR")
    return number if party.country == "FR" and siren.is_valid(number) else ""


@dataclass(frozen=True)
class TaxStatus:
    """A document, as the tax office of its seller sees it."""

    record: InvoiceRecord
    seller: Party
    buyer: Party
    words: dict[str, str]

    @cached_property
    def is_taxed(self) -> bool:
        return any(line.vat_rate or line.reverse_charge for line in self.record.lines)

    @property
    def is_exempt(self) -> bool:
        """Whether the seller names an exemption. It does not reach back to taxed months."""
        return self.seller.vat_exemption not in ("", NOT_A_BUSINESS) and not self.is_taxed

    @property
    def is_outside_vat(self) -> bool:
        return not (self.is_taxed or self.is_exempt)

    @property
    def is_french(self) -> bool:
        return self.seller.country == self.buyer.country == "FR"

    @property
    def is_between_french_businesses(self) -> bool:
        return bool(siren_of(self.seller) and siren_of(self.buyer))

    @property
    def sellers_tax_number(self) -> str:
        """The number that an exempt seller without a VAT id gives: in France, its SIREN."""
        return self.seller.tax_number or siren_of(self.seller) * self.is_exempt

    def category(self, line: InvoiceLine) -> str:
        """Return a line's UNTDID 5305 code. EN 16931 allows no other category beside O."""
        if self.is_outside_vat:
            return "O"
        return "AE" if line.reverse_charge else "S" if line.vat_rate else "E"

    @property
    def why_untaxed(self) -> str:
        """The reason that is given for the lines without VAT."""
        exemption = self.seller.vat_exemption
        if exemption in ("", NOT_A_BUSINESS) or (self.is_taxed and not self._only_corrects):
            return self.words["no_vat"]
        if exemption != SMALL_BUSINESS:
            return exemption
        law = _SMALL_BUSINESS_LAWS.get(self.seller.country)
        return self.words["small_business_by_law" if law else SMALL_BUSINESS].format(law=law)

    @property
    def exemption_code(self) -> str | None:
        is_franchise = self.seller.vat_exemption == SMALL_BUSINESS and self.seller.country == "FR"
        return "VATEX-FR-FRANCHISE" if is_franchise and self.is_exempt else None

    @property
    def _only_corrects(self) -> bool:
        """Whether all that is taxed mends earlier documents, which may be from another status."""
        taxed = (line for line in self.record.lines if line.vat_rate or line.reverse_charge)
        return bool(self.record.cancels) or all(line.corrects for line in taxed)

    def faults(self) -> Iterator[str]:
        """Yield what the parties' details lack, or contradict."""
        seller, lines = self.seller, self.record.lines
        rate = "sales_vat_rate" if self.record.kind == "credit_note" else "vat_rate"
        restate = f"If it charges none, set {rate} = 0 and restate"
        if seller.vat_exemption and self.is_taxed and not self._only_corrects:
            yield f"{seller.place}: vat_exemption: is given, but the terms have VAT. {restate}"
        elif any(line.reverse_charge for line in lines):
            for party in (party for party in (seller, self.buyer) if not party.vat_id):
                yield f"{party.place}: vat_id: is empty, and a reverse charge needs it"
        elif self.is_taxed and not (seller.vat_id or seller.tax_number):
            fault = "vat_id: is empty; whoever charges VAT needs it, or a tax_number"
            yield f"{seller.place}: {fault}. {restate}"
        elif self._needs_austrian_uid and not seller.vat_id:
            fault = "vat_id: is empty; in Austria, a document with VAT needs it above 400 EUR"
            yield f"{seller.place}: {fault}"
        elif self.is_exempt and not (seller.vat_id or self.sellers_tax_number):
            yield f"{seller.place}: tax_number: is empty, and a vat_exemption needs it"
        is_b2b = self.is_french and siren_of(self.buyer) and self.record.kind == "invoice"
        if is_b2b and not siren_of(seller):
            yield f"{seller.place}: registry_number: give the SIREN, which a business must be told"

    @property
    def _needs_austrian_uid(self) -> bool:
        rates = {line.vat_rate for line in self.record.lines} - {0}
        is_farmer = self.record.kind == "credit_note" and rates == {_AUSTRIAN_FARMERS_RATE}
        is_large = abs(self.record.gross_micros) > _AUSTRIAN_SMALL_INVOICE_MICROS
        applies = self.seller.country == "AT" and not self.record.cancels
        return applies and is_large and bool(rates) and not is_farmer

    def warnings(self) -> Iterator[str]:
        """Yield what the law may ask for, although the document can be made without it."""
        if self.record.kind == "invoice" and self.is_outside_vat and not self.seller.vat_exemption:
            yield (
                f"{self.seller.place}: vat_exemption: is empty, so the invoices do not say why "
                f"they have no VAT; write {SMALL_BUSINESS}, {NOT_A_BUSINESS}, or the words to print"
            )
        for party in (self.seller, self.buyer) if self.is_french else ():
            if re.fullmatch(r"[\d ]+", party.registry_number) and not siren_of(party):
                yield f"{party.place}: registry_number: is no SIREN or SIRET"
