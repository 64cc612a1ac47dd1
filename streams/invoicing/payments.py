"""Write ISO 20022 files of direct debits and of transfers, as the national schemas narrow them."""

import time
from dataclasses import dataclass
from datetime import date
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from settlement.model.clock import utc_text
from settlement.model.currency import in_currency
from streams.inputs.bank_details import bank_text, is_swiss
from streams.inputs.register import MemberRegister, Party
from streams.invoicing.references import payment_reference

_MESSAGES = {  # of debits and of transfers
    2019: ("pain.008.001.08", "pain.001.001.09"),
    2009: ("pain.008.001.02", "pain.001.001.03"),
}
_Tree = dict[str, Any]  # by path. A list repeats an element, None leaves it out


@dataclass(frozen=True)
class Payment:
    party: Party
    micros: int  # positive is debited from the member, and negative is paid out
    documents: list[str]
    day: date = date.min  # on which the bank is to act
    reference: str = ""  # our own id, which statements give back
    has_new_account: bool = False  # under a mandate that was used for another


def remittance_text(payment: Payment, account: str) -> str:
    """Return a payment's text, with the references that its latest documents have promised."""
    numbers = payment.documents
    references = [payment_reference(number, account) for number in numbers[-4:]]
    # Our id is in the text too, since a bank's CSV may have nothing else.
    if len(text := " ".join([*numbers, *references, payment.reference])) > 140:
        text = " ".join([numbers[0], "...", numbers[-1], *references[-2:], payment.reference])
    return text.strip()


@dataclass(frozen=True)
class PaymentFile:
    id: str
    register: MemberRegister
    currency: str
    payments: list[Payment]  # all debits, or all transfers

    def xml(self) -> bytes:
        are_debits = self.payments[0].micros > 0
        days, batches = sorted({payment.day for payment in self.payments}), []
        for place, day in enumerate(days, 1):
            own = [payment for payment in self.payments if payment.day == day]
            batches.append(
                {
                    "PmtInfId": f"{self.id}-{place}" if len(days) > 1 else self.id,
                    "PmtMtd": "DD" if are_debits else "TRF",
                    "BtchBookg": "true",
                    **self._totals(own),
                    **(self._debits(own) if are_debits else self._transfers(own)),
                }
            )
        header = {
            "MsgId": self.id,
            "CreDtTm": utc_text(int(time.time())),
            **self._totals(self.payments),
            "InitgPty/Nm": _name(self.register.community),
        }
        message = _MESSAGES[2009 if self._is_old else 2019][not are_debits]
        root = Element("Document", xmlns=f"urn:iso:std:iso:20022:tech:xsd:{message}")
        name = "CstmrDrctDbtInitn" if are_debits else "CstmrCdtTrfInitn"
        _append(root, {name: {"GrpHdr": header, "PmtInf": batches}})
        indent(root)
        return bytes(tostring(root, "UTF-8", xml_declaration=True))

    @property
    def _is_old(self) -> bool:
        return self.register.issuer.payment_file_version == 2009 and self.currency == "EUR"

    def _totals(self, payments: list[Payment]) -> _Tree:
        micros = sum(abs(payment.micros) for payment in payments)
        return {"NbOfTxs": len(payments), "CtrlSum": in_currency(micros, self.currency)}

    def _debits(self, payments: list[Payment]) -> _Tree:
        own = self.register.community
        return {
            # RCUR is allowed for a first debit too, since 2016.
            "PmtTpInf": {"SvcLvl/Cd": "SEPA", "LclInstrm/Cd": "CORE", "SeqTp": "RCUR"},
            "ReqdColltnDt": payments[0].day,
            "Cdtr/Nm": _name(own),
            "CdtrAcct/Id/IBAN": own.iban,
            "CdtrAgt": self._bank(own),
            "ChrgBr": "SLEV",
            "CdtrSchmeId/Id/PrvtId/Othr": {"Id": own.creditor_id, "SchmeNm/Prtry": "SEPA"},
            "DrctDbtTxInf": [
                {
                    "PmtId/EndToEndId": payment.reference,
                    "InstdAmt": self._amount(payment),
                    "DrctDbtTx/MndtRltdInf": _mandate(payment),
                    "DbtrAgt": self._bank(payment.party),
                    "Dbtr": self._holder(payment.party),
                    "DbtrAcct/Id/IBAN": payment.party.iban,
                    "RmtInf/Ustrd": remittance_text(payment, own.iban),
                }
                for payment in payments
            ],
        }

    def _transfers(self, payments: list[Payment]) -> _Tree:
        own, is_sepa = self.register.community, self.currency == "EUR"
        return {
            "PmtTpInf/SvcLvl/Cd": "SEPA" if is_sepa else None,
            "ReqdExctnDt" if self._is_old else "ReqdExctnDt/Dt": payments[0].day,
            "Dbtr/Nm": _name(own),
            "DbtrAcct/Id/IBAN": own.iban,
            "DbtrAgt": self._bank(own),
            "ChrgBr": "SLEV" if is_sepa else None,
            "CdtTrfTxInf": [
                {
                    "PmtId/EndToEndId": payment.reference,
                    "Amt/InstdAmt": self._amount(payment),
                    "CdtrAgt": self._bank(payment.party) if payment.party.bic else None,
                    "Cdtr": self._holder(payment.party),
                    "CdtrAcct/Id/IBAN": payment.party.iban,
                    "RmtInf/Ustrd": remittance_text(payment, own.iban),
                }
                for payment in payments
            ],
        }

    def _amount(self, payment: Payment) -> Element:
        amount = Element("InstdAmt", Ccy=self.currency)
        amount.text = str(in_currency(abs(payment.micros), self.currency))
        return amount

    def _bank(self, party: Party) -> _Tree:
        if party.bic:
            return {"FinInstnId/BIC" if self._is_old else "FinInstnId/BICFI": party.bic}
        if is_swiss(party.iban) and (self.currency == "CHF" or self.payments[0].micros < 0):
            # The Swiss schema has no NOTPROVIDED, and takes the bank's number from the IBAN.
            return {"FinInstnId/ClrSysMmbId": {"ClrSysId/Cd": "CHBCC", "MmbId": party.iban[4:9]}}
        return {"FinInstnId/Othr/Id": "NOTPROVIDED"}

    def _holder(self, party: Party) -> _Tree:
        """Return a member's name, with the address that banks outside the EEA require."""
        street, postcode, town = map(bank_text, (party.street, party.postcode, party.city))
        address = (
            {"Ctry": party.country, "AdrLine": [street[:70], f"{postcode} {town}"[:70]]}
            if self._is_old
            else {"StrtNm": street[:70], "PstCd": postcode, "TwnNm": town[:35]}
            | {"Ctry": party.country}
        )
        return {"Nm": _name(party), "PstlAdr": address}


def _name(party: Party) -> str:
    return bank_text(party.account_holder or party.name)[:70]


def _mandate(payment: Payment) -> _Tree:
    mandate = {"MndtId": payment.party.mandate, "DtOfSgntr": payment.party.mandate_date}
    amendment = {"AmdmntInd": "true", "AmdmntInfDtls/OrgnlDbtrAcct/Id/Othr/Id": "SMNDA"}
    return mandate | amendment if payment.has_new_account else mandate


def _append(parent: Element, tree: _Tree) -> None:
    for path, values in tree.items():
        for value in values if isinstance(values, list) else [values] * (values is not None):
            node = parent
            for name in path.split("/"):
                node = SubElement(node, name)
            if isinstance(value, dict):
                _append(node, value)
            elif isinstance(value, Element):
                node.text, node.attrib = value.text, value.attrib
            else:
                node.text = str(value)
