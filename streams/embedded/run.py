"""Run the four stages in one process, over a folder's ledger."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from settlement.billing.invoices import InvoiceDraft
from settlement.billing.stage import draft_order
from settlement.checks import checked_schedule
from settlement.intake.configuring import not_applied, request_terms
from settlement.intake.stage import intake, load_context
from settlement.model.blocks import Handoff, Input
from settlement.model.codec import encode
from settlement.model.config import Community
from settlement.model.handoffs import InvoicesOrdered
from settlement.model.inputs import Configure, IssueInvoices, Post, Readings, Receipt
from settlement.model.outputs import Postings, Rejected
from settlement.model.records import PostingRecord
from settlement.model.store import UncommittedStore
from settlement.pipeline import STAGES, process, through
from streams.documents.page import report_html
from streams.embedded.settling import RunResult, settle
from streams.errors import InputError
from streams.inputs.delivery import Delivery, KnownFiles
from streams.ledger.background import BufferedStore, background_writer
from streams.ledger.database import Database, StageStore, has_ledger, reading, scratch, writing
from streams.ledger.exports import statements_csv
from streams.ledger.invoices import store_issuer
from streams.ledger.old_statements import store_old_statements
from streams.ledger.progress import OnProgress
from streams.ledger.queries import estimated_spans, known_files, latest_statements, latest_unbilled
from streams.ledger.upgrade import recovered_inputs, without_superseded
from streams.ledger.writer import Writer
from streams.system.files import replace_file

_DELIVERY = "files"  # one name will do, since a run stores all of its delivery or none


class LedgerRun:
    """One transaction on a folder's ledger. A dry run leaves the ledger as it is."""

    def __init__(self, database: Database, community: str, *, dry_run: bool) -> None:
        self.database, self._writer = database, None if dry_run else Writer(database)
        stored = {stage: StageStore(database, stage) for stage in STAGES}
        self.stores = {s: UncommittedStore(stored[s]) if dry_run else stored[s] for s in STAGES}
        self.result = RunResult(
            earlier=latest_statements(database),
            estimated=estimated_spans(database, community),
            unbilled=latest_unbilled(database, community),
        )

    def settle(self, events: Iterable[Input], on_progress: OnProgress | None = None) -> None:
        """Take the events through the stages, and store them with all that comes of them."""
        if not self._writer:
            settle(events, self.stores, self.result, None, on_progress)
            return
        with background_writer() as writer:
            stores = {stage: BufferedStore(self.database, stage, writer) for stage in STAGES}

            def flush() -> None:
                for store in stores.values():
                    store.flush()

            def stored_in_turn() -> Iterator[Input]:
                for event in events:  # which may read the ledger, so nothing is left to write
                    if isinstance(event, Readings) and event.delivery:  # intake only buffers it
                        writer.submit(self._log, event)
                        yield event
                        writer.wait()
                    else:
                        self._log(event)
                        yield event
                        flush()
                flush()

            write = partial(writer.submit, self._writer.write)
            settle(stored_in_turn(), stores, self.result, write, on_progress)

    def note(self, receipt: Receipt) -> None:
        """Add the receipt's files to those that the ledger has, or take them off."""
        if self._writer and (receipt.files or receipt.withdrawn):
            self._log(receipt)
            self._writer.note_files(receipt)

    def _log(self, event: Input) -> None:
        if self._writer:
            self.database.execute("INSERT INTO inputs (event) VALUES (?)", (encode(event),))
            if isinstance(event, Configure):
                self._writer.name_members(event.config)


@contextmanager
def open_run(folder: Path, community: str, *, dry_run: bool = False) -> Iterator[LedgerRun]:
    """Begin a run. Once it has committed, `statements.csv` and `report.html` are written anew."""
    preview = reading(folder, checked=False) if has_ledger(folder) else scratch()
    with preview if dry_run else writing(folder) as database:
        before = load_context(StageStore(database, "intake"))
        if before and before.community != community:
            raise InputError(
                f"{folder}: holds the ledger of {before.community!r}, not of {community!r}; "
                "choose another folder"
            )
        if not dry_run:
            store_old_statements(database)
        yield (run := LedgerRun(database, community, dry_run=dry_run))
        if dry_run:
            return
        report = report_html(database, community)
    replace_file(folder / "statements.csv", statements_csv(run.result.statements))
    replace_file(folder / "report.html", report)


def files_in(folder: Path) -> KnownFiles:
    """The files that the folder's ledger has, oldest first."""
    if not has_ledger(folder):
        return KnownFiles([], [], None)
    with reading(folder, checked=False) as database:
        names = [name for (name,) in database.execute("SELECT name FROM files ORDER BY number")]
        last_s = max(
            (s for (s,) in database.execute("SELECT last_s FROM communities")), default=None
        )
        return KnownFiles(known_files(database), names, last_s)


def settle_delivery(
    delivery: Delivery,
    folder: Path,
    on_progress: OnProgress | None = None,
    *,
    restate: bool = False,
    dry_run: bool = False,
) -> RunResult:
    """Add a delivery to the folder's ledger. For a dry run, the folder need not exist."""
    with open_run(folder, delivery.config.id, dry_run=dry_run) as run:
        result = run.result
        result.repeated = not restate and _has_all_of(delivery, run.database)
        run.settle([] if result.repeated else _events(delivery, run, restate), on_progress)
        result.add_conflicts(delivery, run.stores["intake"])
        if "too_large" not in result.rejected:  # else the files have to be given again
            run.note(delivery.receipt)
        if not dry_run:
            store_issuer(run.database, delivery.config.invoicing)
    return result


def draft_invoices(
    order: IssueInvoices, terms: Community | None, database: Database
) -> tuple[InvoiceDraft, list[str]]:
    """What an order would issue, and a warning about pending edits. Nothing is stored.

    Where `terms` differs from the ledger's configuration, that counts as a pending edit.
    """
    stores = {stage: UncommittedStore(StageStore(database, stage)) for stage in STAGES}
    context = load_context(stores["intake"])
    assert context is not None, "a ledger that lists a community has its configuration"
    if terms:
        request_terms(terms, context)
    *corrections, ordered = intake(order, stores["intake"])
    assert isinstance(ordered, InvoicesOrdered)
    for handoff in (event for event in corrections if isinstance(event, Handoff)):
        list(through(list(STAGES)[1:], handoff, stores))
    drafted, pending = draft_order(ordered, stores["settlement"]), not_applied(context)
    return drafted, [pending] * bool(pending and not (drafted.refusals or order.order.keep_terms))


def post_to_accounts(order: Post, folder: Path) -> list[PostingRecord]:
    """Post an order and return its records. One that is refused leaves no trace."""
    with writing(folder, checked=False) as database:
        database.execute("INSERT INTO inputs (event) VALUES (?)", (encode(order),))
        [output] = process(order, {stage: StageStore(database, stage) for stage in STAGES})
        if isinstance(output, Rejected):
            raise InputError(
                f"nothing was posted: {output.rejections[0].reason}", code="not_posted"
            )
        assert isinstance(output, Postings)
        Writer(database).write(output)
    return output.postings


def _has_all_of(delivery: Delivery, database: Database) -> bool:
    """Whether the ledger has the delivery's configuration and all of its files."""
    if (context := load_context(StageStore(database, "intake"))) is None:
        return False
    digests = {digest for _, digest in context.setup.requested or context.setup.timeline}
    has_files = set(delivery.receipt.files).issubset(known_files(database))
    return has_files and digests == {checked_schedule(delivery.config).digest}


def _events(delivery: Delivery, run: LedgerRun, restate: bool) -> Iterator[Input]:
    """The delivery's events, with what a ledger of format 1 needs for its first restatement."""
    recovered = recovered_inputs(run.database, _DELIVERY)
    events = delivery.events(_DELIVERY, restate=restate)
    yield next(events)  # the configuration
    yield from recovered
    for event in events:
        if not isinstance(event, Readings):
            yield event
            continue
        rows = without_superseded(run.database, event)
        run.result.superseded += len(event) - len(rows)
        if len(rows):
            yield rows
