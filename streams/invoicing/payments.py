"""Write SEPA files of direct debits and of transfers."""

import re
from dataclasses import dataclass
from datetime import date
from functools import cache
from importlib.resources import files
from typing import Any

from sepaxml import SepaDD, SepaTransfer
from text_unidecode import unidecode
from xmlschema import XMLSchema

from streams.inputs.register import Party

DEBITS, TRANSFERS = "pain.008.001.08", "pain.001.001.09"
_MICROS_PER_CENT = 10_000
_TO_ASCII = str.maketrans(
    {"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "&": "+"}
)


@dataclass(frozen=True)
class Payment:
    party: Party
    micros: int  # positive is debited from the member, and negative is paid out
    documents: list[str]
    reference: str = ""  # our own id, which statements give back


def sepa_xml(batch: str, issuer: Party, payments: list[Payment], day: date) -> bytes:
    """Return the file for payments that are all debits, or all transfers."""
    kind, schema = (SepaDD, DEBITS) if payments[0].micros > 0 else (SepaTransfer, TRANSFERS)
    config = {"batch": True, "currency": "EUR", "creditor_id": issuer.creditor_id}
    file = kind(_account_fields(issuer) | config, schema)
    for payment in payments:
        party, numbers = payment.party, payment.documents
        # The id is in the text too, since a bank's CSV may have nothing else.
        if len(text := " ".join([*numbers, payment.reference])) > 140:
            text = f"{numbers[0]} ... {numbers[-1]} {payment.reference}"
        file.add_payment(
            _account_fields(party)
            | {
                "amount": abs(payment.micros) // _MICROS_PER_CENT,
                "endtoend_id": payment.reference,
                "description": text,
                "execution_date": day,
                "collection_date": day,
                "type": "RCUR",  # allowed for a first debit too, since 2016
                "mandate_id": party.mandate,
                "mandate_date": party.mandate_date,
            }
        )
    xml: bytes = file.export(validate=False)  # it would load the schema anew for each file
    _schema(schema).validate(xml.decode())
    return re.sub(rb"<(MsgId|PmtInfId)>[^<]*", rb"<\1>%b" % batch.encode(), xml)


@cache
def _schema(name: str) -> XMLSchema:
    return XMLSchema(str(files("sepaxml") / f"schemas/{name}.xsd"))


def _account_fields(party: Party) -> dict[str, Any]:
    """Return a party's SEPA account fields, with the address that banks outside the EEA require."""
    address = {"street_name": party.street, "postcode": party.postcode, "town": party.city}
    address = {
        key: _sepa_text(text)[: 35 if key == "town" else 70] for key, text in address.items()
    }
    account = {"name": _sepa_text(party.name), "IBAN": party.iban}
    return (
        account
        | {"address": address | {"country": party.country}}
        | ({"BIC": party.bic} if party.bic else {})
    )


def _sepa_text(text: str) -> str:
    """Transliterate text into the characters that every SEPA bank accepts."""
    return re.sub(r"[^A-Za-z0-9/?:().,'+ -]", ".", unidecode(text.translate(_TO_ASCII))) or "."
