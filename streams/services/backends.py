"""The two places to which events go: a folder's ledger, and Kafka."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from settlement.billing.invoices import InvoiceDraft
from settlement.intake.scheduled import scheduled_for, scheduled_terms
from settlement.intake.stage import load_context
from settlement.intake.state import IntakeContext, entry_at
from settlement.model.blocks import Input
from settlement.model.config import Community
from settlement.model.inputs import IssueInvoices, Post, Receipt
from settlement.model.records import PostingRecord
from settlement.model.store import MemoryStore
from settlement.model.terms import schedule_of
from streams.embedded import run
from streams.embedded.settling import RunResult
from streams.errors import InputError
from streams.inputs.delivery import Delivery, KnownFiles
from streams.ledger.database import Database, StageStore, follows_topics, has_ledger
from streams.ledger.inputs import stored_inputs
from streams.ledger.places import open_to_read
from streams.ledger.progress import OnProgress, no_progress
from streams.services.location import Location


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
        return run.files_in(self.folder)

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
        how = {"restate": options.restate, "dry_run": options.dry_run}
        return run.settle_delivery(delivery, self.folder, options.on_progress, **how)

    def withdraw(
        self, events: Iterable[Input], receipt: Receipt, options: DeliveryOptions
    ) -> RunResult:
        with run.open_run(self.folder, receipt.community, dry_run=options.dry_run) as ledger:
            ledger.settle(events, options.on_progress)
            ledger.note(receipt)
        return ledger.result

    def draft(
        self, order: IssueInvoices, config: Community | None, database: Database
    ) -> tuple[InvoiceDraft, list[str]]:
        return run.draft_invoices(order, config, database)

    def issue(self, order: IssueInvoices, config: Community | None, expected: InvoiceDraft) -> None:
        with run.open_run(self.folder, order.community) as ledger:
            ledger.settle([order])
            # Only the documents that were checked against the register may be issued.
            if ledger.result.invoices != expected.documents:
                cause = "the ledger has just changed; nothing was issued, try again"
                raise InputError(f"{self.folder}: {cause}", code="ledger_busy")

    def post(self, order: Post) -> list[PostingRecord]:
        return run.post_to_accounts(order, self.folder)
