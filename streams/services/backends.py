"""The two places to which events go: a folder's ledger, and Kafka."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from settlement.billing.invoices import InvoiceDraft
from settlement.billing.stage import draft_order
from settlement.checks import checked_schedule
from settlement.intake.configuring import not_applied, request_terms
from settlement.intake.scheduled import scheduled_for, scheduled_terms
from settlement.intake.stage import intake, load_context
from settlement.intake.state import IntakeContext, entry_at
from settlement.model.blocks import Handoff, Input
from settlement.model.codec import encode
from settlement.model.config import Community
from settlement.model.handoffs import InvoicesOrdered
from settlement.model.inputs import IssueInvoices, Post, Readings, Receipt
from settlement.model.outputs import Postings, Rejected
from settlement.model.records import PostingRecord
from settlement.model.store import MemoryStore, UncommittedStore
from settlement.model.terms import schedule_of
from settlement.pipeline import STAGES, process, through
from streams.embedded.run import LedgerRun, open_run
from streams.embedded.settling import RunResult
from streams.errors import InputError
from streams.inputs.delivery import Delivery, KnownFiles
from streams.ledger.database import Database, StageStore, follows_topics, has_ledger, writing
from streams.ledger.inputs import append_input, stored_inputs
from streams.ledger.invoices import store_issuer
from streams.ledger.places import open_to_read
from streams.ledger.progress import OnProgress, no_progress
from streams.ledger.queries import known_files
from streams.ledger.upgrade import recovered_inputs, without_superseded
from streams.ledger.writer import Writer
from streams.services.location import Location

_DELIVERY = "files"  # one name will do, since a run stores all of its delivery or none


@dataclass(frozen=True)
class DeliveryOptions:
    restate: bool = False  # apply the configuration to the hours already billed, too
    dry_run: bool = False
    accept_future: bool = False  # take readings that leap over a gap to past the present
    speed: float | None = None  # on Kafka: publish as live meters would, so many times as fast
    revert: bool = False  # on Kafka: publish the configuration, although another followed it
    on_progress: OnProgress = no_progress


@dataclass(frozen=True)
class StandingTerms:
    """What a new configuration of a community is compared with."""

    context: IntakeContext | None = None  # intake's terms and progress, in memory
    published: Community | None = None  # on Kafka, the last one, which may not be in force yet
    replaces_scheduled: bool = False  # as a folder's ledger takes a configuration
    refusal: str = ""  # why it takes none

    @property
    def configs(self) -> list[Community]:
        """The configuration of the next hour to bill, and then the one last published."""
        found = [self.published] if self.published else []
        if context := self.context:
            digest, _ = entry_at(context.setup.timeline, context.first_unbegun_hour)
            found.insert(0, schedule_of(digest, context.store).config)
        return found

    @property
    def scheduled(self) -> list[str]:
        """The scheduled terms, each in words."""
        if (context := self.context) is None:
            return []
        return [scheduled_for(hour, context) for hour, _ in scheduled_terms(context)]


class Backend(Protocol):
    """What a use case needs of the place where a community is settled."""

    def known_files(self, community: str) -> KnownFiles:
        """The files that have been delivered, and not withdrawn."""

    def standing_terms(self, communities: Collection[str]) -> dict[str, StandingTerms]:
        """The terms of those of the communities that have any."""

    def inputs(self, community: str) -> Iterator[Input]:
        """All of the community's inputs so far, in order."""

    def deliver(self, delivery: Delivery, options: DeliveryOptions) -> RunResult:
        """Settle a configuration and its files."""

    def withdraw(
        self, events: Iterable[Input], receipt: Receipt, options: DeliveryOptions
    ) -> RunResult:
        """Settle the delivery of a withdrawal, and forget the files that the receipt names."""

    def draft(
        self, order: IssueInvoices, config: Community | None, database: Database
    ) -> tuple[InvoiceDraft, list[str]]:
        """What an order would issue, and warnings. `config` is the one that the caller gave."""

    def issue(self, order: IssueInvoices, config: Community | None, expected: InvoiceDraft) -> None:
        """Issue an order's documents, and return once the ledger has them."""

    def post(self, order: Post) -> list[PostingRecord]:
        """Post an order, and return its records once the ledger has them."""


def backend_at(location: Location) -> Backend:
    """A folder, unless there is no ledger to name or it is a sink's."""
    if location.ledger is not None and "://" not in location.ledger:
        if not has_ledger(folder := Path(location.ledger)):
            return FolderBackend(folder)
        with open_to_read(location.ledger) as database:
            if not follows_topics(database):
                return FolderBackend(folder)
    from streams.services.kafka_backend import KafkaBackend  # its clients are slow to load

    return KafkaBackend(location)


@dataclass(frozen=True)
class FolderBackend:
    """The stages in this process, over a folder's ledger."""

    folder: Path

    def known_files(self, community: str) -> KnownFiles:
        if not has_ledger(self.folder):
            return KnownFiles([], [], None)
        with open_to_read(str(self.folder)) as database:
            names = [name for (name,) in database.execute("SELECT name FROM files ORDER BY number")]
            [(last_s,)] = database.execute("SELECT max(last_s) FROM communities")
            return KnownFiles(known_files(database), names, last_s)

    def standing_terms(self, communities: Collection[str]) -> dict[str, StandingTerms]:
        if not has_ledger(self.folder):
            return {}
        with open_to_read(str(self.folder)) as database:
            stored, store = StageStore(database, "intake"), MemoryStore()
            if (context := load_context(stored)) is None:
                return {}
            for key in (f"config/{digest}" for digest in context.setup.digests):
                store.put(key, stored.get(key) or b"")
        context.store = store
        return {context.community: StandingTerms(context, replaces_scheduled=True)}

    def inputs(self, community: str) -> Iterator[Input]:
        with open_to_read(str(self.folder)) as database:
            yield from stored_inputs(database)

    def deliver(self, delivery: Delivery, options: DeliveryOptions) -> RunResult:
        """Add a delivery to the ledger. For a dry run, the folder need not exist."""
        with open_run(self.folder, delivery.config.id, dry_run=options.dry_run) as run:
            result, restate = run.result, options.restate
            result.repeated = not restate and _has_all_of(delivery, run.database)
            events = [] if result.repeated else _events(delivery, run, restate)
            run.settle(events, options.on_progress)
            result.add_conflicts(delivery, run.stores["intake"])
            if "too_large" not in result.rejected:  # else the files have to be given again
                run.note(delivery.receipt)
            if not options.dry_run:
                store_issuer(run.database, delivery.config.invoicing)
        return result

    def withdraw(
        self, events: Iterable[Input], receipt: Receipt, options: DeliveryOptions
    ) -> RunResult:
        with open_run(self.folder, receipt.community, dry_run=options.dry_run) as run:
            run.settle(events, options.on_progress)
            run.note(receipt)
        return run.result

    def draft(
        self, order: IssueInvoices, config: Community | None, database: Database
    ) -> tuple[InvoiceDraft, list[str]]:
        """Warn of pending edits. Where `config` differs from the ledger's, that counts as one."""
        stores = {stage: UncommittedStore(StageStore(database, stage).get) for stage in STAGES}
        context = load_context(stores["intake"])
        assert context is not None, "a ledger that lists a community has its configuration"
        if config:
            request_terms(config, context)
        *corrections, ordered = intake(order, stores["intake"])
        assert isinstance(ordered, InvoicesOrdered)
        for handoff in (event for event in corrections if isinstance(event, Handoff)):
            list(through(list(STAGES)[1:], handoff, stores))
        drafted, pending = draft_order(ordered, stores["settlement"]), not_applied(context)
        is_warned = pending and not (drafted.refusals or order.order.keep_terms)
        return drafted, [pending] * bool(is_warned)

    def issue(self, order: IssueInvoices, config: Community | None, expected: InvoiceDraft) -> None:
        with open_run(self.folder, order.community) as run:
            run.settle([order])
            # Only the documents that were checked against the register may be issued.
            if run.result.invoices != expected.documents:
                cause = "the ledger has just changed; nothing was issued, try again"
                raise InputError(f"{self.folder}: {cause}", code="ledger_busy")

    def post(self, order: Post) -> list[PostingRecord]:
        """An order that is refused leaves no trace."""
        with writing(self.folder, checked=False) as database:
            append_input(database, encode(order))
            [output] = process(order, {stage: StageStore(database, stage) for stage in STAGES})
            if isinstance(output, Rejected):
                cause = f"nothing was posted: {output.rejections[0].reason}"
                raise InputError(cause, code="not_posted")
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
