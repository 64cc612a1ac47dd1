"""Keep one community from blocking others: long work runs in turns, and failures are set aside.

Long work is intake's part of a delivery or a restatement, a later stage's block of one, a day's
schedule, or any event that turns out to be slow. Until it is done, that community's events wait in
its own state, in order. They get there in the transaction that consumes them, so after a crash the
next owner goes on from the state alone.

A community whose event raises, or runs out of time, waits in the same way until it is resumed.
"""

import logging
import os
import sqlite3
from collections.abc import Sequence
from itertools import islice
from time import monotonic

from settlement.intake.stage import is_busy
from settlement.model import codec
from settlement.model.blocks import Event, Handoff
from settlement.model.handoffs import Closed, DayAhead, Dispatched, Skipped
from settlement.model.inputs import Continue
from streams.kafka.worker import jobs
from streams.kafka.worker.jobs import Job
from streams.kafka.worker.transaction import Transaction

log = logging.getLogger(__name__)

BILLS_PER_PART = 10_000
EVENT_TIMEOUT_S = 900
_PATIENCE_S = 0.5  # after this, an event continues in the background and others get a turn
_TURNS_S = 0.1  # between two polls, unless one piece of work takes longer
_IDLE_S, _BUSY_S = 0.5, 0.02
_QUEUE, _ASIDE = "parked", "aside"
_MAX_JOBS = 2 * max(os.cpu_count() or 1, 2)
_NAMED, _CAUSE_CHARACTERS = 5, 120  # a note beside a group's offset holds 4,096 bytes
_INFRASTRUCTURE_ERRORS = (sqlite3.Error, codec.NewerFormatError, ConnectionError)


class Resumed(Handoff):
    """A handoff that resumes a community in every later stage, bypassing its parked events."""


class Parking:
    """Schedules a partition's events, parking those that must wait. A failed commit discards it."""

    def __init__(
        self,
        timeout_s: float = EVENT_TIMEOUT_S,
        patience_s: float | None = _PATIENCE_S,
        exchange: Sequence[str] = (),
    ) -> None:
        self._timeout_s, self._patience_s, self._exchange = timeout_s, patience_s, exchange
        self._restored = self._closed = False
        # Each community's parked event numbers, in turn order; empty if intake is merely busy.
        self._queues: dict[str, range] = {}
        self._jobs: dict[str, Job] = {}
        self._aside: dict[str, str] = {}

    @property
    def can_continue(self) -> bool:
        return not self._restored or any(map(self._is_runnable, self._queues))

    @property
    def wait_s(self) -> float:
        """The seconds that the next poll may wait for new input."""
        if self.can_continue:
            return 0
        return _BUSY_S if self._queues.keys() - self._aside.keys() else _IDLE_S

    def is_set_aside(self, community: str) -> bool:
        return community in self._aside

    def take(self, event: Event, transaction: Transaction) -> None:
        """Process an event now, or park it if it is long work or must wait behind some."""
        self._restore(transaction)
        community = event.community
        if isinstance(event, Resumed):
            self.resume(community, transaction)
            return
        queue = self._queues.get(community, range(0))
        long = community in self._queues or isinstance(event, DayAhead) or _is_bulk(event)
        if long or not self._start(event, transaction):
            transaction.write(community, f"{_QUEUE}/{queue.stop}", codec.encode(event))
            self._store_queue(community, range(queue.start, queue.stop + 1), transaction)
        elif _is_busy(community, transaction):
            self._store_queue(community, queue, transaction)

    def resume(self, community: str, transaction: Transaction) -> None:
        self._restore(transaction)
        if self._aside.pop(community, None) is not None:
            log.info("resumed %r", community, extra=transaction.shard.log_fields)
            transaction.write(community, _ASIDE, None)
            self._count(transaction)
        if transaction.shard.stage != "settlement":
            transaction.publish(Resumed(community=community))

    def continue_work(self, transaction: Transaction) -> None:
        """Give communities a turn each. Those that get none are the first next time."""
        self._restore(transaction)
        deadline = monotonic() + _TURNS_S
        for community in list(self._queues):
            self._queues[community] = self._queues.pop(community)
            self._turn(community, deadline, transaction)
            if transaction.full or monotonic() >= deadline:
                break
        self._count(transaction)

    def close(self) -> None:
        """Cancel all jobs. If a step is still running, its transaction is dropped."""
        self._closed = True
        for job in list(self._jobs.values()):
            job.cancel()

    def _is_runnable(self, community: str) -> bool:
        if job := self._jobs.get(community):
            return job.wait(0) or job.seconds > self._timeout_s
        return community not in self._aside and jobs.running() < _MAX_JOBS

    def _turn(self, community: str, deadline: float, transaction: Transaction) -> None:
        """Process a community's parked events, up to and including one piece of long work."""
        while community in self._queues and self._is_runnable(community):
            queue, busy = self._queues[community], _is_busy(community, transaction)
            key, long = f"{_QUEUE}/{queue.start}", True
            if community in self._jobs:
                done = self._finish(community, transaction)
            else:
                event: Event | None = Continue(community=community, most_bills=BILLS_PER_PART)
                event = event if busy else codec.load(Event, transaction.store(community), key)
                assert event is not None
                done, long = self._start(event, transaction), _is_bulk(event)
            if not done:
                return
            if not busy:
                transaction.write(community, key, None)
            self._store_queue(community, queue if busy else queue[1:], transaction)
            if long or transaction.full or monotonic() >= deadline:
                return

    def _start(self, event: Event, transaction: Transaction) -> bool:
        """Start an event's job, and return whether it succeeded within the time allowed inline."""
        job = self._jobs[event.community] = Job(
            event, transaction.effects(event.community), self._exchange
        )
        if self._closed:
            job.cancel()
        ended = job.wait(0 if job.is_schedule else self._patience_s)
        return ended and self._finish(event.community, transaction)

    def _finish(self, community: str, transaction: Transaction) -> bool:
        job = self._jobs.pop(community)
        if self._closed:
            raise InterruptedError
        if not job.wait(0):
            job.cancel()
            cause, fault = f"an event took more than {self._timeout_s:g} s", None
        elif (fault := job.fault) is None:
            transaction.adopt(job.effects)
            return True
        elif isinstance(fault, _INFRASTRUCTURE_ERRORS):
            raise fault
        else:
            cause = f"an event raised {fault!r}"
        words = "set %r aside, with its input kept: %s. `wattpool resume` tries again"
        log.error(words, community, cause, exc_info=fault, extra=transaction.shard.log_fields)
        self._aside[community] = cause = ascii(cause)[1:-1][:_CAUSE_CHARACTERS]
        transaction.write(community, _ASIDE, codec.pack(cause.encode()))
        return False

    def _restore(self, transaction: Transaction) -> None:
        if self._restored:
            return
        for community in transaction.copy.communities():
            store = transaction.store(community)
            if stored := store.get(_QUEUE):
                self._queues[community] = range(*map(int, codec.unpack(stored).split()))
            elif _is_busy(community, transaction):
                self._queues[community] = range(0)
            if cause := store.get(_ASIDE):
                self._aside[community] = codec.unpack(cause).decode()
        self._restored = True
        self._count(transaction)

    def _store_queue(self, community: str, queue: range, transaction: Transaction) -> None:
        numbers = codec.pack(b"%d %d" % (queue.start, queue.stop)) if queue else None
        transaction.write(community, _QUEUE, numbers)
        if queue or _is_busy(community, transaction):
            self._queues[community] = queue
        else:
            del self._queues[community]
        self._count(transaction)

    def _count(self, transaction: Transaction) -> None:
        """Update the checkpoint's counts. Work in progress with an empty queue counts as one."""
        checkpoint, aside = transaction.checkpoint, self._aside
        checkpoint.parked = sum(max(len(q), 1) for c, q in self._queues.items() if c not in aside)
        checkpoint.aside, checkpoint.causes = len(aside), dict(islice(aside.items(), _NAMED))


def _is_bulk(event: Event) -> bool:
    if isinstance(event, Closed | Dispatched):
        return event.reported_until is not None
    return isinstance(event, Skipped | Continue)


def _is_busy(community: str, transaction: Transaction) -> bool:
    return transaction.shard.stage == "intake" and is_busy(transaction.store(community))
