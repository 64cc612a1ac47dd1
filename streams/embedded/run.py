"""Run the four stages in one process, over a folder's ledger."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from settlement.intake.stage import load_context
from settlement.model.blocks import Input, Output
from settlement.model.codec import encode
from settlement.model.inputs import Configure, Flush, Readings, Receipt
from settlement.model.store import UncommittedStore
from settlement.pipeline import STAGES
from streams.documents.page import prepare_report, report_html
from streams.embedded.settling import RunResult, settle
from streams.errors import InputError
from streams.ledger.background import Packed, background_threads
from streams.ledger.buffered_store import BufferedStore
from streams.ledger.database import Database, StageStore, has_ledger, reading, scratch, writing
from streams.ledger.exports import statements_csv
from streams.ledger.inputs import append_input
from streams.ledger.old_statements import store_old_statements
from streams.ledger.progress import OnProgress, no_progress
from streams.ledger.queries import estimated_spans, latest_statements, latest_unbilled
from streams.ledger.writer import Writer
from streams.system.files import replace_file
from streams.system.threads import meanwhile


class LedgerRun:
    """One transaction on a folder's ledger. A dry run leaves the ledger as it is."""

    def __init__(self, database: Database, community: str, *, dry_run: bool) -> None:
        self.database, self._writer = database, None if dry_run else Writer(database)
        stored = {stage: StageStore(database, stage) for stage in STAGES}
        self.stores = {s: UncommittedStore(stored[s].get) if dry_run else stored[s] for s in STAGES}
        self.result = RunResult(
            earlier=latest_statements(database),
            estimated=estimated_spans(database, community),
            unbilled=latest_unbilled(database, community),
        )

    def settle(self, events: Iterable[Input], on_progress: OnProgress = no_progress) -> None:
        """Take the events through the stages, and store them with all that comes of them."""
        if not (records := self._writer):
            settle(events, self.stores, self.result, None, on_progress)
            return
        with background_threads() as (writer, packer):
            stores = {s: BufferedStore(self.database, s, writer, packer) for s in STAGES}
            unlogged = deque[Packed]()

            def append(packed: Packed) -> None:
                append_input(self.database, *packed.result())

            def log(*, only_packed: bool) -> None:
                while unlogged and (unlogged[0].done() or not only_packed):
                    writer.submit(append, unlogged.popleft())

            def flush() -> None:
                for store in stores.values():
                    store.flush()

            def stored_in_turn() -> Iterator[Input]:
                for event in events:  # which may read the ledger, so nothing is left to write
                    is_only_buffered = isinstance(event, Readings) and bool(event.delivery)
                    unlogged.append(packer.block(event))
                    log(only_packed=is_only_buffered)
                    if isinstance(event, Configure):
                        writer.submit(records.name_members, event.config)
                    yield event
                    if not is_only_buffered:
                        flush()
                    if isinstance(event, Flush):
                        prepare_report()  # while the writer catches up
                    writer.wait()
                log(only_packed=False)
                flush()

            def write(output: Output) -> None:
                writer.submit(records.write, output, output.array_bytes)

            settle(stored_in_turn(), stores, self.result, write, on_progress)

    def note(self, receipt: Receipt) -> None:
        """Add the receipt's files to those that the ledger has, or take them off."""
        if self._writer and (receipt.files or receipt.withdrawn):
            append_input(self.database, encode(receipt))
            self._writer.note_files(receipt)


@contextmanager
def open_run(folder: Path, community: str, *, dry_run: bool = False) -> Iterator[LedgerRun]:
    """Begin a run. Once it has committed, `statements.csv` and `report.html` are written anew."""
    preview = reading(folder, checked=False) if has_ledger(folder) else scratch()
    with ExitStack() as threads, preview if dry_run else writing(folder) as database:
        before = load_context(StageStore(database, "intake"))
        if before and before.community != community:
            raise InputError(
                f"{folder}: holds the ledger of {before.community!r}, not of {community!r}; "
                "choose another folder"
            )
        if dry_run:
            yield LedgerRun(database, community, dry_run=True)
            return
        store_old_statements(database)
        yield (run := LedgerRun(database, community, dry_run=False))
        report = report_html(database, community)
        # The commit mostly waits for the disk.
        statements = threads.enter_context(meanwhile(lambda: statements_csv(run.result.statements)))
    replace_file(folder / "statements.csv", statements.result())
    replace_file(folder / "report.html", report)
