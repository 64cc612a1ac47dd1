"""Take one community out of Kafka: copy its books to a folder, and remove it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain, takewhile
from pathlib import Path

from settlement.intake.scheduled import scheduled_for, scheduled_terms
from settlement.intake.stage import load_context
from settlement.model.base import composed
from settlement.model.inputs import Flush, Remove
from settlement.model.records import Record
from streams.embedded.run import open_run
from streams.errors import InputError
from streams.invoicing.rendering import exchange_pdfs
from streams.ledger.database import Database, StageStore, has_ledger, reading, writing
from streams.ledger.extracting import copy_documents, record_counts, store_inputs
from streams.ledger.invoices import invoice_records
from streams.ledger.places import open_to_read
from streams.ledger.postings import posting_records, stored_digests
from streams.services.bookkeeping import Bookkeeping
from streams.services.location import Location
from streams.services.terms import kafka_at


@dataclass(frozen=True)
class LeavingReport:
    community: str
    counts: dict[str, int]  # by kind, the records that were extracted, or that removal deletes
    warnings: list[str] = field(default_factory=list)
    is_removed: bool = False


def extract(location: Location, folder: Path) -> LeavingReport:
    """Settle a community's inputs into a new folder's ledger, with the files that the sink has."""
    backend, community = kafka_at(location, "extracting a community"), _named(location)
    if has_ledger(folder):
        raise InputError(f"{folder}: holds a ledger already; name a new folder")
    with open_to_read(location.address):
        inputs = takewhile(lambda event: not isinstance(event, Remove), backend.inputs(community))
    with writing(folder) as database:
        # Live bills reach the statements only at a flush, and a folder's books always balance.
        store_inputs(database, chain(inputs, [Flush(community=community, source="extract")]))
        if (context := load_context(StageStore(database, "intake"))) is None:
            raise InputError(f"{location.prefix} has no community {community!r}", code="not_found")
        # The sink is read last, so that it has the file of every posting above.
        with open_to_read(location.address) as sink:
            copy_documents(sink, database, community)
            if lacking := _first_lacking(_issued(sink, community), database, community):
                raise InputError(
                    f"{lacking} is in the sink, but does not follow from the inputs as they were "
                    "read. Try again while nobody works on its accounts, or run `wattpool verify`"
                )
        counts = record_counts(database, community)
        warnings = [
            f"the next configuration replaces {scheduled_for(hour, context)}; "
            "write them into it as a dated change"
            for hour, _ in scheduled_terms(context)
        ]
    with open_run(folder, community) as run:  # which writes the statements and the report
        run.settle([])
    books = Bookkeeping.at(Location(str(folder)))
    books.note_counts()
    _, lost = exchange_pdfs(str(folder), community, books.items, books.folders["invoices"])
    if lost:
        warnings.append(
            f"the sink lacks {len(lost):,} of the issued PDFs, such as {lost[0]}; "
            f"copy them into {books.folders['invoices']}"
        )
    return LeavingReport(community, counts, warnings)


def remove(
    location: Location, confirm: str | None = None, extracted: Path | None = None
) -> LeavingReport:
    """Show what removing a community deletes. With its id as `confirm`, ask the workers to.

    A community that has issued anything is removed only if the ledger `extracted` has it all.
    """
    backend, community = kafka_at(location, "removing a community"), _named(location)
    if confirm is not None and composed(confirm) != community:
        raise InputError(f"it is {confirm!r}, and not {community!r}", field="confirm")
    if (standing := backend.standing_terms([community]).get(community)) is None:
        raise InputError(f"{location.prefix} has no community {community!r}", code="not_found")
    if standing.refusal:
        raise InputError(standing.refusal, code="not_found")
    with open_to_read(location.address) as sink:
        counts, files = record_counts(sink, community), stored_digests(sink, community)
        issued = [*_issued(sink, community), *backend.issued(community)]  # the sink may lag
    warnings, obstacle = [], ""
    if extracted:
        with reading(extracted, checked=False) as database:
            copied = record_counts(database, community)["bills"]
            lacking = _first_lacking(issued, database, community)
            if not lacking and files - stored_digests(database, community):
                lacking = "a PDF or a payment file"
            context = load_context(StageStore(database, "intake"))
        if context is None or context.community != community:
            obstacle = f"{extracted}: is not the ledger of {community!r}"
        elif lacking:
            obstacle = f"{extracted}: lacks {lacking}; extract the community again"
        elif copied < counts["bills"]:
            warnings.append(f"{extracted}: lacks the latest {counts['bills'] - copied:,} bills")
    elif issued:
        obstacle = (
            f"{community!r} has documents or postings. Keep them with `wattpool extract`, and "
            "name that folder with the option `extracted`"
        )
    if confirm is None:
        return LeavingReport(community, counts, warnings + [obstacle] * bool(obstacle))
    if obstacle:
        raise InputError(f"nothing was removed: {obstacle}")
    backend.remove(community)
    return LeavingReport(community, counts, warnings, is_removed=True)


def _named(location: Location) -> str:
    if not location.community:
        raise InputError("name the community", field="community")
    return composed(location.community)


def _issued(database: Database, community: str) -> list[Record]:
    return [*invoice_records(database, community), *posting_records(database, community)]


def _first_lacking(records: Iterable[Record], database: Database, community: str) -> str | None:
    own = {(type(record), record.id): record for record in _issued(database, community)}
    return next((r.id for r in records if own.get((type(r), r.id)) != r), None)
