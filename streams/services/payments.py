"""Make a payment run, and write its files for the bank."""

import datetime
from dataclasses import dataclass, field
from pathlib import Path

from streams.errors import InputError
from streams.invoicing import payments as sepa
from streams.invoicing.payments import PaymentRun
from streams.ledger.exports import EXPORTS, csv_text
from streams.ledger.places import open_to_append
from streams.services.location import Location
from streams.services.parties import Parties, read_parties, unknown_file
from streams.system.files import make_folder, replace_file


@dataclass
class PaymentsReport:
    journal: Path
    run: PaymentRun | None = None  # none if an earlier run was only written again
    day: datetime.date | None = None  # on which the bank is to act
    written: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what reading the register left out


def make_payments(
    location: Location,
    parties: Parties | None,
    *,
    date: datetime.date | str | None = None,
    again: int | None = None,
    out: Path | None = None,
) -> PaymentsReport:
    """Put the documents that are in no payment run into a new one, or write a run's files `again`.

    It also writes the journal, and the files of any run that was interrupted.
    """
    with location.reading() as (database, community):
        folder = out or location.folder_for("payments", database, community.id)
    report, day = PaymentsReport(folder / "journal.csv"), _parsed_day(date)
    if again is None:
        if parties is None:
            raise InputError("the option `members` is missing")
        with open_to_append(location.address) as database:
            register, _ = read_parties(parties, database, community)
            report.run, report.notes = sepa.next_run(database, community, register), register.notes
            for path in filter(Path.exists, sepa.sepa_paths(report.run.number, folder)):
                raise InputError(unknown_file(path)).about("old_backup", "out")
            if report.run.payments:
                report.day = sepa.store_run(
                    database, community.id, report.run, register.community, day
                )
    # A second transaction, so that no file is ever written for a run that is not stored.
    with open_to_append(location.address) as database:
        for number in sepa.unwritten_runs(database, community.id) if again is None else [again]:
            report.written += sepa.write_run(database, community.id, number, folder)
        columns, rows = EXPORTS["journal"]
        journal = csv_text(columns, rows(database, community.id))
    make_folder(folder)
    replace_file(report.journal, journal)
    return report


def _parsed_day(given: datetime.date | str | None) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(str(given)) if given else None
    except ValueError:
        raise InputError(f"the option `date` is {given!r}: write a date as in 2026-03-15") from None
