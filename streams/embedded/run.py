"""Run the four stages in one process, over a folder's ledger."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path

from settlement.billing.accounts import Accounts, SettlementState
from settlement.billing.invoices import InvoiceDraft
from settlement.checks import checked_schedule
from settlement.intake.stage import context_in
from settlement.model.blocks import Input
from settlement.model.codec import encode, load
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.inputs import Invoice, Readings
from settlement.model.invoicing import InvoiceOrder
from settlement.model.outputs import Bills, Invoices, Statements
from settlement.model.records import InvoiceRecord, StatementRecord
from settlement.model.store import Store
from settlement.pipeline import STAGES, process
from streams.documents.page import report_html
from streams.embedded.settling import EstimatedHours, OnProgress, RunResult, outputs_of
from streams.errors import InputError
from streams.inputs.delivery import Delivery
from streams.ledger.database import (
    FILE_NAME,
    Database,
    StageStore,
    has_rows,
    reading,
    scratch,
    writing,
)
from streams.ledger.exports import write_statements
from streams.ledger.invoices import store_issuer
from streams.ledger.old_statements import keep_statements
from streams.ledger.queries import estimated_spans, known_files, latest_statements, latest_unbilled
from streams.ledger.upgrade import recovered_inputs, without_superseded
from streams.ledger.writer import Writer
from streams.system.files import replace_file, unreadable

_DELIVERY = "files"  # one name will do, since a run stores all of its delivery or none


def files_in(folder: Path) -> list[str]:
    """The digests of the files that the folder's ledger has, oldest first."""
    if not _has_ledger(folder):
        return []
    with reading(folder, checked=False) as database:
        return known_files(database)


def settle_delivery(
    delivery: Delivery,
    folder: Path,
    on_progress: OnProgress | None = None,
    *,
    restate: bool = False,
) -> RunResult:
    """Add a delivery to the folder's ledger, and write `statements.csv` and `report.html` anew."""
    community = delivery.config.id
    with writing(folder) as database:
        outcome = _begin(delivery, database, folder, restate)
        keep_statements(database)
        store_issuer(database, delivery.config.invoicing)
        stores = {stage: StageStore(database, stage) for stage in STAGES}
        if not outcome.repeated:
            writer = Writer(database)
            writer.name_members(delivery.config)
            events = _stored(_events(delivery, database, outcome, restate), database)
            for output in outputs_of(delivery, events, stores, outcome, on_progress):
                writer.write(output)
            if "too_large" not in outcome.rejected:  # else they have to be given again
                writer.note_files(delivery.new_files)
        outcome.look_at(stores["intake"])
        outcome.statements = latest_statements(database)
        outcome.estimated = estimated_spans(database, community)
        report = report_html(database, community)
    _write_statements(outcome.statements, folder)
    replace_file(folder / "report.html", report)
    return outcome


def try_invoices(order: InvoiceOrder, database: Database) -> InvoiceDraft:
    """The documents that the order would bring, even if it would be refused."""
    store = _Draft(StageStore(database, "settlement"))
    if (books := load(SettlementState, store, "books")) is None:
        return InvoiceDraft(faults=["nothing has been billed yet"])
    accounts = Accounts(books, store)
    if books.version < CURRENT_FORMAT:
        accounts.upgrade(CURRENT_FORMAT)
    return accounts.drafted(order)


def issue_invoices(order: InvoiceOrder, folder: Path, expected: list[InvoiceRecord]) -> None:
    """One transaction. `expected` has been checked, so nothing else is issued."""
    with writing(folder) as database:
        keep_statements(database)
        stores = {stage: StageStore(database, stage) for stage in STAGES}
        event = Invoice(community=expected[0].community, order=order, source="invoice")
        writer, issued = Writer(database), list[InvoiceRecord]()
        for output in process(next(_stored(iter([event]), database)), stores):
            writer.write(output)
            issued += output.invoices if isinstance(output, Invoices) else []
        if issued != expected:
            raise InputError(
                f"{folder}: the ledger has just changed; nothing was issued, try again"
            )
        statements = latest_statements(database)
    _write_statements(statements, folder)


def _write_statements(statements: list[StatementRecord], folder: Path) -> None:
    table = io.StringIO()
    write_statements(statements, table)
    replace_file(folder / "statements.csv", table.getvalue())


def try_delivery(
    delivery: Delivery,
    folder: Path,
    on_progress: OnProgress | None = None,
    *,
    restate: bool = False,
) -> RunResult:
    """What `settle_delivery` would come to. The folder is only read, and need not exist."""
    with reading(folder, checked=False) if _has_ledger(folder) else scratch() as database:
        outcome = _begin(delivery, database, folder, restate)
        stores: Mapping[str, Store] = {s: _Draft(StageStore(database, s)) for s in STAGES}
        latest = {(s.period, s.member): s for s in outcome.earlier}
        estimated = EstimatedHours(estimated_spans(database, delivery.config.id))
        if not outcome.repeated:
            events = _events(delivery, database, outcome, restate)
            for output in outputs_of(delivery, events, stores, outcome, on_progress):
                if isinstance(output, Bills):
                    estimated.take(output)
                elif isinstance(output, Statements):
                    latest |= {(s.period, s.member): s for s in output.statements}
        outcome.look_at(stores["intake"])
    outcome.statements = [statement for _, statement in sorted(latest.items())]
    outcome.estimated = list(estimated.spans())
    return outcome


def _has_ledger(folder: Path) -> bool:
    """A first run that failed leaves an empty file."""
    path = folder / FILE_NAME
    with unreadable(folder):
        if folder.is_file():
            raise InputError(f"{folder}: is a file; --out names a folder")
        return path.is_file() and path.stat().st_size > 0


def _begin(delivery: Delivery, database: Database, folder: Path, restate: bool) -> RunResult:
    config = delivery.config
    if has_rows(database, "positions"):
        raise InputError(f"{folder}: holds the ledger of a sink; choose another folder")
    before = context_in(StageStore(database, "intake"))
    if before is None:
        return RunResult()
    if before.community != config.id:
        raise InputError(
            f"{folder}: holds the ledger of {before.community!r}, not of {config.id!r}; "
            "choose another folder"
        )
    requested = {digest for _, digest in before.setup.requested or before.setup.timeline}
    nothing_new = {digest for digest, _ in delivery.new_files}.issubset(known_files(database))
    return RunResult(
        repeated=nothing_new and not restate and requested == {checked_schedule(config).digest},
        earlier=latest_statements(database),
        unbilled=latest_unbilled(database, config.id),
    )


def _events(
    delivery: Delivery, database: Database, outcome: RunResult, restate: bool
) -> Iterator[Input]:
    recovered = recovered_inputs(database, _DELIVERY)
    events = delivery.events(_DELIVERY, restate=restate)
    yield next(events)  # the configuration
    yield from recovered
    for event in events:
        if not isinstance(event, Readings):
            yield event
            continue
        rows = without_superseded(database, event)
        outcome.superseded += len(event) - len(rows)
        if len(rows):
            yield rows


def _stored(events: Iterator[Input], database: Database) -> Iterator[Input]:
    for event in events:
        database.execute("INSERT INTO inputs (event) VALUES (?)", (encode(event),))
        yield event


class _Draft:
    """A store whose changes stay in memory."""

    def __init__(self, base: Store) -> None:
        self._base = base
        self._changes: dict[str, bytes | None] = {}

    def get(self, key: str) -> bytes | None:
        return self._changes[key] if key in self._changes else self._base.get(key)

    def put(self, key: str, value: bytes) -> None:
        self._changes[key] = value

    def delete(self, key: str) -> None:
        self._changes[key] = None
