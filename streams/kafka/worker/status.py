"""Publish what a stage knows of its communities to the topic `status`, and to the metrics.

That topic is no part of the log of record: it depends on the wall clock, and nothing is computed
from it. Each new owner of a partition writes all of its records again.
"""

import logging
import time

import orjson

from settlement.billing.state import SettlementState
from settlement.intake.status import intake_status
from settlement.model.clock import utc
from settlement.model.codec import load
from settlement.model.status import CommunityStatus, StageStatus, WaitingCode
from settlement.model.store import REMOVED, Store
from settlement.model.terms import terms_of
from streams.kafka.client.topics import STATUS
from streams.kafka.worker.parking import Parking
from streams.kafka.worker.transaction import Shard, Transaction
from streams.monitoring.trouble import TROUBLE

log = logging.getLogger(__name__)

_EVERY_S = 5.0
_BUDGET_S = 0.01  # of one transaction, so that no bill waits for a status
_AGAIN_S = 900  # after which an unchanged community is looked at again, as the clock has moved
_MOST_UNKNOWN, _UNKNOWN_S = 20, 86_400  # ids come from anybody, and may be mistyped
_UNKNOWN_CODES = (b'"code":"unknown_community"', b'"code":"bad_configuration"')


class StatusReporter:
    """Adds one shard's changed statuses to its transactions. A failed commit discards it."""

    def __init__(self, shard: Shard, parking: Parking) -> None:
        self._shard, self._parking = shard, parking
        self._published: dict[str, StageStatus] = {}
        self._holdups: dict[str, tuple[WaitingCode, str]] = {}
        self._reported: set[str] = set()
        self._restored: set[str] | None = None  # nobody knows when their billing last moved
        self._unknown: dict[str, int] = {}  # communities without a configuration, and until when
        self._changed: set[str] = set()
        self._due: set[str] = set()
        self._next_round = self._next_full_round = 0.0
        TROUBLE.watch(self, self._published)

    def close(self) -> None:
        TROUBLE.forget(self)

    def add_to(self, transaction: Transaction) -> None:
        """Note what a filled transaction changes, and add the statuses that are due."""
        now_s, started = int(time.time()), time.monotonic()
        self._note(transaction, now_s)
        if not self._due and started >= self._next_round:
            self._begin_round(transaction, started, now_s)
        while self._due and time.monotonic() < started + _BUDGET_S:
            community = self._due.pop()
            try:
                self._report(community, transaction, now_s)
            except Exception:  # no fault of a status may stop the billing
                log.exception("no status of %r", community, extra=self._shard.log_fields)

    def _note(self, transaction: Transaction, now_s: int) -> None:
        for key, value in transaction.state:
            community, name, part = orjson.loads(key)
            self._changed.add(community)
            if value is None and (name, part) in (("setup", 0), ("books", 0)):
                # At once, since the next owner would not know of a community that was removed.
                self._publish(community, None, transaction)
        for (topic, _), messages in transaction.messages.items():
            if topic == "rejected" and self._shard.stage == "intake":
                for whose in {k for k, v, _ in messages if k and v and _lacks_terms(v)}:
                    self._note_unknown(whose.decode(), transaction, now_s)

    def _note_unknown(self, community: str, transaction: Transaction, now_s: int) -> None:
        has_room = community in self._unknown or len(self._unknown) < _MOST_UNKNOWN
        is_own = self._shard.topics.home(community) == self._shard.partition
        if has_room and is_own and transaction.store(community).get("setup") is None:
            self._unknown[community] = now_s + _UNKNOWN_S
            self._changed.add(community)

    def _begin_round(self, transaction: Transaction, started: float, now_s: int) -> None:
        before, self._holdups = self._holdups, self._parking.holdups()
        self._due, self._changed = self._changed | before.keys() | self._holdups.keys(), set()
        self._next_round = started + _EVERY_S
        if started >= self._next_full_round:
            self._next_full_round = started + _AGAIN_S
            self._unknown = {one: end for one, end in self._unknown.items() if end > now_s}
            self._due.update(stored := transaction.copy.communities(), self._published)
            self._restored = set(stored) if self._restored is None else self._restored

    def _report(self, community: str, transaction: Transaction, now_s: int) -> None:
        part = self._part(community, transaction.store(community), now_s)
        if holdup := self._holdups.get(community):
            (code, cause), stage = holdup, self._shard.stage
            part = part or StageStatus(stage=stage, status=CommunityStatus(community=community))
            part.status = part.status.waiting(code, f"{stage}: {cause}" if cause else stage)
        # The first is sent even if there is nothing to say, to replace an earlier owner's.
        if community not in self._reported or part != self._published.get(community):
            self._publish(community, part, transaction)
        self._reported.add(community)

    def _part(self, community: str, store: Store, now_s: int) -> StageStatus | None:
        if self._shard.stage == "settlement":
            return _billed(community, store)
        if self._shard.stage != "intake":
            return None
        blank, before = CommunityStatus(community=community), self._published.get(community)
        if before is None and community not in (self._restored or ()):
            before = StageStatus(stage="intake", status=blank, moved_s=now_s)
        part = intake_status(community, store, now_s, before)
        if part is None and community in self._unknown and store.get(REMOVED) is None:
            status = blank.waiting("configuration")
            return StageStatus(stage="intake", status=status, expires_s=self._unknown[community])
        self._unknown.pop(community, None)
        return part

    def _publish(self, community: str, part: StageStatus | None, transaction: Transaction) -> None:
        if part:
            self._published[community] = part
        else:
            self._published.pop(community, None)
        key = f"{self._shard.stage}/{community}".encode()
        value = part.model_dump_json().encode() if part else None
        transaction.messages[STATUS, self._shard.partition].append((key, value, []))


def _lacks_terms(rejection: bytes) -> bool:
    return any(code in rejection for code in _UNKNOWN_CODES)


def _billed(community: str, store: Store) -> StageStatus | None:
    books = load(SettlementState, store, "books")
    if books is None or not books.end_interval:
        return None
    clock = terms_of(books.terms, store).clock
    until = utc(clock.hour_start(books.end_interval // clock.intervals_per_hour))
    status = CommunityStatus(community=community, billed_until=until)
    return StageStatus(stage="settlement", status=status)
