"""Make SEPA debit and transfer files, netted by member. A document is in at most one run."""

import hashlib
import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from sepaxml import SepaDD, SepaTransfer
from text_unidecode import unidecode

from settlement.model.records import InvoiceRecord
from streams.errors import InputError
from streams.inputs.register import MemberRegister, Party
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.invoices import (
    IN_PAYMENT_RUN,
    document_runs,
    due_dates,
    invoice_records,
    payment_routes,
)
from streams.system.files import make_folder, replace_file

DEBITS, TRANSFERS = "pain.008.001.08", "pain.001.001.09"
_MICROS_PER_CENT = 10_000
_TO_ASCII = str.maketrans(
    {"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "&": "+"}
)


@dataclass(frozen=True)
class Payment:
    party: Party
    documents: list[InvoiceRecord]

    @property
    def micros(self) -> int:
        """The net amount in micros: positive is debited from the member, negative is paid out."""
        return sum(document.gross_micros for document in self.documents)


@dataclass
class PaymentRun:
    number: int
    payments: list[Payment] = field(default_factory=list)
    deferred: list[str] = field(default_factory=list)  # why members are deferred to a later run


def next_run(database: Database, community: CommunityInfo, register: MemberRegister) -> PaymentRun:
    """Net each member's awaiting_run documents into one payment, without storing the run."""
    if community.currency != "EUR":
        raise InputError(
            f"SEPA moves only euros, and the community bills in {community.currency}; "
            "`wattpool export` lists the invoices and the journal"
        )
    batched = document_runs(database, community.id)
    routes = payment_routes(database, community.id)
    run = PaymentRun(1 + max((n for n, _ in batched.values()), default=0))
    unbatched_by_member = defaultdict(list)
    for document in invoice_records(database, community.id):
        if document.number not in routes:
            raise InputError(f"{document.number} has no PDF yet; run `wattpool invoice` again")
        if routes[document.number] == IN_PAYMENT_RUN and document.number not in batched:
            unbatched_by_member[document.member].append(document)
    for member, documents in sorted(unbatched_by_member.items()):
        if (party := register.members.get(member)) is None:
            run.deferred.append(f"{register.name}: there is no row for the member {member!r}")
        elif (payment := Payment(party, documents)).micros > 0 and not party.mandate:
            run.deferred.append(f"{party.place}: mandate: is empty, so {member!r} is not debited")
        elif payment.micros and not party.iban:
            run.deferred.append(f"{party.place}: iban: is empty, so {member!r} is not paid")
        else:
            run.payments.append(payment)
    return run


def store_run(
    database: Database, community: str, run: PaymentRun, issuer: Party, day: date | None
) -> date:
    """Store a run and its SEPA files, and return the execution date: `day`, or the earliest."""
    debits = [payment for payment in run.payments if payment.micros > 0]
    transfers = [payment for payment in run.payments if payment.micros < 0]
    needed = {"iban": issuer.iban, "creditor_id": issuer.creditor_id or not debits}
    faults = [f"{issuer.place}: {name}: is empty" for name, value in needed.items() if not value]
    due = due_dates(database, community)
    debit_due = [
        due[d.number] for payment in debits for d in payment.documents if d.gross_micros > 0
    ]
    earliest = max(date.today() + timedelta(days=1), *map(date.fromisoformat, debit_due), date.min)
    if (day := day or earliest) < earliest:
        faults.append(f"the option `date` is {day}, and the earliest collection date is {earliest}")
    for payment in debits:
        if (payment.party.mandate_date or day) > day:
            faults.append(f"{payment.party.place}: mandate_date: is after {day}")
    if faults:
        raise InputError.listing(faults).about("not_paid")
    # A bank refuses a repeated message id. The hash keeps it unique if a run number is reused.
    numbers = [document.number for payment in run.payments for document in payment.documents]
    name = f"{run.number}-{hashlib.sha256(repr((community, numbers)).encode()).hexdigest()[:16]}"
    files = (
        _sepa_xml(SepaDD, DEBITS, f"D{name}", issuer, debits, day),
        _sepa_xml(SepaTransfer, TRANSFERS, f"T{name}", issuer, transfers, day),
    )
    row = (community, run.number, str(day), *files)
    database.execute("INSERT INTO payment_runs VALUES (?, ?, ?, ?, ?, 0)", row)
    rows = [(community, number, run.number) for number in numbers]
    database.executemany("INSERT INTO payments VALUES (?, ?, ?)", rows)
    return day


def sepa_paths(run: int, folder: Path) -> tuple[Path, Path]:
    return folder / f"{run:04}-debits.xml", folder / f"{run:04}-transfers.xml"


def write_run(database: Database, community: str, run: int, folder: Path) -> list[Path]:
    """Write a payment run's stored SEPA files to the folder unchanged, and return their paths."""
    query = "SELECT debits, transfers FROM payment_runs WHERE community = ? AND run = ?"
    if not (rows := list(database.execute(query, (community, run)))):
        raise InputError(f"the ledger has no payment run {run}").about("not_found", "again")
    make_folder(folder)
    files = {path: xml for path, xml in zip(sepa_paths(run, folder), rows[0], strict=True) if xml}
    for path, xml in files.items():
        replace_file(path, bytes(xml))
    update = "UPDATE payment_runs SET written = 1 WHERE community = ? AND run = ?"
    database.execute(update, (community, run))
    return list(files)


def unwritten_runs(database: Database, community: str) -> list[int]:
    query = "SELECT run FROM payment_runs WHERE community = ? AND written = 0 ORDER BY run"
    return [run for (run,) in database.execute(query, (community,))]


def _sepa_xml(
    kind: Any, schema: str, name: str, issuer: Party, payments: list[Payment], day: date
) -> bytes | None:
    if not payments:
        return None
    config = {"batch": True, "currency": "EUR", "creditor_id": issuer.creditor_id}
    file = kind(_account_fields(issuer) | config, schema)
    for payment in payments:
        party, numbers = payment.party, [document.number for document in payment.documents]
        text = " ".join(numbers)
        file.add_payment(
            _account_fields(party)
            | {
                "amount": abs(payment.micros) // _MICROS_PER_CENT,
                "endtoend_id": numbers[0],
                "description": text if len(text) <= 140 else f"{numbers[0]} ... {numbers[-1]}",
                "execution_date": day,
                "collection_date": day,
                "type": "RCUR",  # allowed for a first debit too, since 2016
                "mandate_id": party.mandate,
                "mandate_date": party.mandate_date,
            }
        )
    xml: bytes = file.export(validate=True)
    return xml.replace(file.msg_id.encode(), name.encode())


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
