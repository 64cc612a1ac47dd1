"""SEPA direct debits and credit transfers, netted by member. A document is in one run at most."""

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
from streams.inputs.register import MemberRegister, Party, refuse
from streams.ledger.communities import CommunityInfo
from streams.ledger.database import Database
from streams.ledger.invoices import BY_COMMUNITY, due_dates, invoice_records, payers, payment_run_of
from streams.system.files import make_folder, replace_file

DEBITS, TRANSFERS = "pain.008.001.08", "pain.001.001.09"
_CENT = 10_000
_SPELLED = str.maketrans(
    {"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "&": "+"}
)


@dataclass(frozen=True)
class Payment:
    party: Party
    documents: list[InvoiceRecord]

    @property
    def micros(self) -> int:
        """Positive is collected."""
        return sum(document.gross_micros for document in self.documents)


@dataclass
class PaymentRun:
    number: int
    payments: list[Payment] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # they wait for a later run


def next_run(database: Database, community: CommunityInfo, register: MemberRegister) -> PaymentRun:
    if community.currency != "EUR":
        raise InputError(
            f"SEPA moves only euros, and the community bills in {community.currency}; "
            "`wattpool export` lists the invoices and the journal"
        )
    paid, paid_by = payment_run_of(database, community.id), payers(database, community.id)
    run, open_by_member = (
        PaymentRun(1 + max((n for n, _ in paid.values()), default=0)),
        defaultdict(list),
    )
    for document in invoice_records(database, community.id):
        if document.number not in paid_by:
            raise InputError(f"{document.number} has not been drawn; run `wattpool invoice` again")
        if paid_by[document.number] == BY_COMMUNITY and document.number not in paid:
            open_by_member[document.member].append(document)
    for member, documents in sorted(open_by_member.items()):
        if (party := register.members.get(member)) is None:
            run.left_out.append(f"{register.name}: there is no row for the member {member!r}")
        elif (payment := Payment(party, documents)).micros > 0 and not party.mandate:
            run.left_out.append(f"{party.place}: mandate: is empty, so {member!r} is not debited")
        elif payment.micros and not party.iban:
            run.left_out.append(f"{party.place}: iban: is empty, so {member!r} is not paid")
        else:
            run.payments.append(payment)
    return run


def store_run(
    database: Database, community: str, run: PaymentRun, own: Party, day: date | None
) -> date:
    """Returns the day on which the bank is to act: by default, the first that is allowed."""
    debits = [payment for payment in run.payments if payment.micros > 0]
    transfers = [payment for payment in run.payments if payment.micros < 0]
    needed = {"iban": own.iban, "creditor_id": own.creditor_id or not debits}
    faults = [f"{own.place}: {name}: is empty" for name, value in needed.items() if not value]
    due = due_dates(database, community)
    announced = [
        due[d.number] for payment in debits for d in payment.documents if d.gross_micros > 0
    ]
    earliest = max(date.today() + timedelta(days=1), *map(date.fromisoformat, announced), date.min)
    if (day := day or earliest) < earliest:
        faults.append(
            f"--date is {day}: the documents, or the bank, allow no day before {earliest}"
        )
    for payment in debits:
        if (payment.party.mandate_date or day) > day:
            faults.append(f"{payment.party.place}: mandate_date: is after {day}")
    refuse(faults)
    # A bank refuses an id that it has seen, even if the ledger has forgotten the run.
    numbers = [document.number for payment in run.payments for document in payment.documents]
    name = f"{run.number}-{hashlib.sha256(repr((community, numbers)).encode()).hexdigest()[:16]}"
    files = (
        _file(SepaDD, DEBITS, f"D{name}", own, debits, day),
        _file(SepaTransfer, TRANSFERS, f"T{name}", own, transfers, day),
    )
    row = (community, run.number, str(day), *files)
    database.execute("INSERT INTO payment_runs VALUES (?, ?, ?, ?, ?, 0)", row)
    rows = [(community, number, run.number) for number in numbers]
    database.executemany("INSERT INTO payments VALUES (?, ?, ?)", rows)
    return day


def files_of(run: int, folder: Path) -> tuple[Path, Path]:
    return folder / f"{run:04}-debits.xml", folder / f"{run:04}-transfers.xml"


def write_run(database: Database, community: str, run: int, folder: Path) -> list[Path]:
    """As it was kept, to the byte."""
    query = "SELECT debits, transfers FROM payment_runs WHERE community = ? AND run = ?"
    if not (rows := list(database.execute(query, (community, run)))):
        raise InputError(f"the ledger has no payment run {run}")
    make_folder(folder)
    kept = {path: xml for path, xml in zip(files_of(run, folder), rows[0], strict=True) if xml}
    for path, xml in kept.items():
        replace_file(path, bytes(xml))
    update = "UPDATE payment_runs SET written = 1 WHERE community = ? AND run = ?"
    database.execute(update, (community, run))
    return list(kept)


def unwritten_runs(database: Database, community: str) -> list[int]:
    query = "SELECT run FROM payment_runs WHERE community = ? AND written = 0 ORDER BY run"
    return [run for (run,) in database.execute(query, (community,))]


def _file(
    kind: Any, schema: str, name: str, own: Party, payments: list[Payment], day: date
) -> bytes | None:
    if not payments:
        return None
    config = {"batch": True, "currency": "EUR", "creditor_id": own.creditor_id}
    file = kind(_account(own) | config, schema)
    for payment in payments:
        party, numbers = payment.party, [document.number for document in payment.documents]
        listed = " ".join(numbers)
        file.add_payment(
            _account(party)
            | {
                "amount": abs(payment.micros) // _CENT,
                "endtoend_id": numbers[0],
                "description": listed if len(listed) <= 140 else f"{numbers[0]} ... {numbers[-1]}",
                "execution_date": day,
                "collection_date": day,
                "type": "RCUR",  # allowed for a first debit too, since 2016
                "mandate_id": party.mandate,
                "mandate_date": party.mandate_date,
            }
        )
    xml: bytes = file.export(validate=True)
    return xml.replace(file.msg_id.encode(), name.encode())


def _account(party: Party) -> dict[str, Any]:
    """Banks outside the EEA want the address."""
    address = {"street_name": party.street, "postcode": party.postcode, "town": party.city}
    address = {
        key: _for_banks(text)[: 35 if key == "town" else 70] for key, text in address.items()
    }
    account = {"name": _for_banks(party.name), "IBAN": party.iban}
    return (
        account
        | {"address": address | {"country": party.country}}
        | ({"BIC": party.bic} if party.bic else {})
    )


def _for_banks(text: str) -> str:
    """In the characters that every SEPA bank takes."""
    return re.sub(r"[^A-Za-z0-9/?:().,'+ -]", ".", unidecode(text.translate(_SPELLED))) or "."
