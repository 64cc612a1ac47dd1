"""Send a use case's events to Kafka, and find their records in the sink's ledger."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from settlement.billing.invoices import InvoiceDraft
from settlement.intake.edits import key_changes
from settlement.model.blocks import Input
from settlement.model.config import Community
from settlement.model.inputs import Configure, IssueInvoices, Post, Receipt, Restate
from settlement.model.messages import ConfigureMessage, Message, RemoveMessage
from settlement.model.postings import Posting
from settlement.model.records import OUTPUT_TOPICS, PostingRecord, Record
from streams.embedded.run import open_run
from streams.embedded.settling import RunResult
from streams.errors import InputError
from streams.inputs.delivery import Delivery, KnownFiles, delivery_name
from streams.kafka.client.admin import existing_topics, partition_counts
from streams.kafka.client.connection import Connection, NotAllowedError
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import Topics
from streams.kafka.tools.control import control_messages, removed_error
from streams.kafka.tools.history import InputHistory
from streams.kafka.tools.replay import (
    Published,
    paced,
    publish_receipt,
    published,
    replay,
    send_control,
    send_removal,
)
from streams.kafka.tools.terms import intake_contexts
from streams.ledger import followed
from streams.ledger.audit.replay import Replay
from streams.ledger.communities import find_community
from streams.ledger.database import Database, writing
from streams.ledger.drafts import draft_from_records, unapplied_edits
from streams.ledger.places import open_to_read
from streams.ledger.postings import postings_after
from streams.ledger.queries import rejected_records
from streams.services.backends import DeliveryOptions, StandingTerms
from streams.services.location import Location
from streams.wire.events import messages_for

_WAIT_S, _FIRST_POLL_S, _POLL_S = 120, 0.05, 0.5


@dataclass
class KafkaBackend:
    """The workers of a prefix. They settle later, so only a dry run has figures."""

    location: Location
    _published: dict[str, Published] = field(default_factory=dict, init=False)

    @cached_property
    def _connection(self) -> Connection:
        return Connection.from_environment(self.location.bootstrap)

    @cached_property
    def _topics(self) -> Topics:
        prefix = self.location.prefix
        topics = existing_topics(self._connection, prefix, upgraded=True)
        if self.location.ledger is not None:
            with open_to_read(self.location.ledger) as database:
                if followed.followed_prefix(database) != prefix:
                    cause = f"the ledger does not follow {topics.name('invoices')}"
                    raise InputError(cause, field="prefix")
        return topics

    def known_files(self, community: str) -> KnownFiles:
        before = self._published[community] = published(self._connection, self._topics, community)
        # Live meters, and the receipts of format 2, do not say how far the readings go.
        unknown_s = int(time.time()) if before.terms else None
        return KnownFiles(before.files, [], before.last_start_s or unknown_s)

    def standing_terms(self, communities: Collection[str]) -> dict[str, StandingTerms]:
        last, removed, contexts = dict[str, ConfigureMessage](), set[str](), {}
        undated: dict[str, Community] = {}
        with open_log(self._connection) as log:
            for message in control_messages(log, self._topics, "configure", "remove"):
                if isinstance(message, RemoveMessage):
                    removed.add(message.community)
                elif isinstance(message, ConfigureMessage) and message.community in communities:
                    last[name := message.community] = message
                    if name not in undated or not message.effective_from:
                        undated[name] = message.config  # a first one holds whatever its date
            # A user who may only publish has no right to read the state.
            with suppress(NotAllowedError):
                contexts = intake_contexts(log, self._topics, communities)
        standing = {name: StandingTerms(context) for name, context in contexts.items()}
        for name, given in last.items():
            if name not in contexts or not given.effective_from:
                standing[name] = StandingTerms(contexts.get(name), undated[name])
        return standing | {n: StandingTerms(refusal=str(removed_error(n))) for n in removed}

    def publish_terms(self, configs: dict[Path, Community], options: DeliveryOptions) -> None:
        """Publish configurations, unless it is a dry run or one of them is too large."""
        events = [
            event
            for path, config in configs.items()
            for event in _terms_events(config, str(path), options.restate)
        ]
        for event in events:
            list(messages_for(event))
        if events and not options.dry_run:
            replay(self._connection, self._topics, events)

    def send_control(self, message: Message) -> None:
        send_control(self._connection, self._topics, message)

    def remove(self, community: str) -> None:
        send_removal(self._connection, self._topics, community)

    def issued(self, community: str) -> Iterator[Record]:
        """Yield the community's documents and postings, as the topics have them."""
        with open_log(self._connection) as log:
            for topic in ("invoices", "postings"):
                for found in log.all_of(self._topics.place(topic, self._topics.home(community))):
                    if found.key == community.encode():
                        yield OUTPUT_TOPICS[topic].model_validate_json(found.value or b"")

    def inputs(self, community: str) -> Iterator[Input]:
        prefix = self._topics.prefix
        with open_log(self._connection) as log:
            history = InputHistory(log, prefix, partition_counts(self._connection, prefix))
            yield from (e for e in history.events(only=community) if isinstance(e, Input))

    def deliver(self, delivery: Delivery, options: DeliveryOptions) -> RunResult:
        config, restate, warnings = delivery.config, options.restate, []
        events: Iterable[Input]
        if not (delivery.receipt.files or delivery.known_files):
            # A flush would close the intervals for which live meters have yet to report.
            return self._send(config.id, _terms_events(config, "configure", restate), options)
        if options.speed:
            events = paced(delivery.live_events(restate=restate), options.speed)
        else:
            events = delivery.events(delivery_name(), restate=restate)
        if not (restate or options.revert) and self._published[config.id].has_replaced(config):
            events = (event for event in events if not isinstance(event, Configure))
            cause = "later terms have replaced these, and stand; the option `revert` goes back"
            warnings.append(f"{delivery.config_path}: {cause}")
        elif self._published[config.id].has_dated and not options.speed:
            standing = self.standing_terms([config.id])[config.id]
            is_unchanged = not any(key_changes(old, config) for old in standing.configs)
            if standing.scheduled and is_unchanged and not (restate or options.revert):
                events = (event for event in events if not isinstance(event, Configure))
            else:
                warnings += (f"{delivery.config_path}: it replaces {s}" for s in standing.scheduled)
        result = self._send(config.id, events, options, delivery.receipt)
        result.warnings += warnings
        return result

    def withdraw(
        self, events: Iterable[Input], receipt: Receipt, options: DeliveryOptions
    ) -> RunResult:
        return self._send(receipt.community, events, options, receipt)

    def _send(
        self,
        community: str,
        events: Iterable[Input],
        options: DeliveryOptions,
        receipt: Receipt | None = None,
    ) -> RunResult:
        if options.dry_run:
            return self._dry_run(community, events, options)
        count = replay(self._connection, self._topics, events)
        if receipt:
            fields = receipt.model_dump(exclude={"version", "delivery"})
            publish_receipt(self._connection, self._topics, **fields)
        return RunResult(readings=count, published_to=self._topics.prefix)

    def _dry_run(
        self, community: str, events: Iterable[Input], options: DeliveryOptions
    ) -> RunResult:
        """Settle the community's past in a temporary ledger, and then the events."""
        with TemporaryDirectory(prefix="wattpool-") as folder:
            with writing(Path(folder)) as database:
                Replay(database).take_all(self.inputs(community))
            with open_run(Path(folder), community) as ledger:
                ledger.settle(events, options.on_progress)
        return ledger.result

    def draft(
        self, order: IssueInvoices, config: Community | None, database: Database
    ) -> tuple[InvoiceDraft, list[str]]:
        assert config is not None, "a sink has no [invoicing], so the caller has a configuration"
        community = find_community(database, order.community)
        drafted = draft_from_records(order, config, database, community)
        return drafted, list(unapplied_edits(order, config, database))

    def issue(self, order: IssueInvoices, config: Community | None, expected: InvoiceDraft) -> None:
        """Publish the order, and wait until the sink has its documents or its refusal."""

        def is_issued(database: Database) -> bool:
            return not self.draft(order, config, database)[0].documents

        self._order(order, "not_invoiced", "issued", is_issued)

    def post(self, order: Post) -> list[PostingRecord]:
        assert order.order.after is not None
        wanted, before, found = order.order.postings, order.order.after[1], list[PostingRecord]()

        def is_posted(database: Database) -> bool:
            found[:] = postings_after(database, order.community, before)[: len(wanted)]
            return [_gist(record) for record in found] == [_gist(posting) for posting in wanted]

        self._order(order, "not_posted", "posted", is_posted)
        return found

    def _order(
        self, order: Input, code: str, done: str, has_arrived: Callable[[Database], bool]
    ) -> None:
        deadline, pause_s = time.monotonic() + _WAIT_S, _FIRST_POLL_S
        with self.location.reading() as (database, community):
            earlier, changes = len(_refusals(database, community.id, code)), community.changes
        replay(self._connection, self._topics, [order])
        while time.monotonic() < deadline:
            time.sleep(pause_s := min(2 * pause_s, _POLL_S))
            with self.location.reading() as (database, community):
                if changes == (changes := community.changes):
                    continue
                if has_arrived(database):
                    return
                if reasons := _refusals(database, community.id, code)[earlier:]:
                    raise InputError.listing(reasons, f"nothing was {done}: ").about(code)
        raise InputError(
            f"the order is published, but what it has {done} has not reached the ledger. See that "
            "a worker and the sink are running, and look at the ledger before you give it again",
            code="no_answer",
        )


def _terms_events(config: Community, source: str, restate: bool) -> list[Input]:
    terms = Configure(community=config.id, config=config, source=source)
    return [terms, *[Restate(community=config.id, source=source)] * restate]


def _gist(posting: Posting) -> tuple[object, ...]:
    return (
        posting.kind,
        posting.date,
        posting.member,
        posting.micros,
        posting.reference,
        posting.sha256,
    )


def _refusals(database: Database, community: str, code: str) -> list[str]:
    return [record["reason"] for record in rejected_records(database, community, code)]
