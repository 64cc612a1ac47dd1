"""Keep one community from blocking others: long work runs in turns, and failures are set aside.

Long work is intake's part of a delivery or a restatement, a later stage's block of one, a day's
schedule, any event that turns out to be slow, or what a community sends beyond its share of a
transaction. Until it is done, that community's events wait in its own state, in order. They get
there in the transaction that consumes them, so after a crash the next owner goes on from the state
alone. Waiting changes no event and no community's order of them, and so no result.

A community whose event raises, or runs out of time, waits in the same way until it is resumed.
"""

import logging
import os
import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import median_low
from time import monotonic, time

from settlement.intake.stage import is_busy
from settlement.model import codec
from settlement.model.blocks import Event, Handoff
from settlement.model.handoffs import Closed, DayAhead, Dispatched, Removed, Skipped
from settlement.model.inputs import Configure, Continue, Remove
from settlement.model.status import WaitingCode
from settlement.model.store import REMOVED
from streams.kafka.worker import jobs, substitution
from streams.kafka.worker.compute import Timetable
from streams.kafka.worker.jobs import Job
from streams.kafka.worker.transaction import Transaction

log = logging.getLogger(__name__)

BILLS_PER_PART = 10_000
EVENT_TIMEOUT_S = 900
SLOW_S = 2.0  # an event that takes longer names its community, until that has caught up
_PATIENCE_S = 0.03  # after this, an event continues in the background and others get a turn
_TURN_S = 0.01  # of parked work between two polls, and of one community's new events
_DEFER_S = 0.25  # how long the results of backlogs may wait to share a commit
_USUAL_COMMIT_S, _MOST_STRETCH, _COMMITS_COMPARED = 0.04, 8, 5
_EVENTS_AT_LEAST = 3  # an interval's usual events are never parked for their time alone
_IDLE_S, _BUSY_S = 0.5, 0.02
_QUEUE, _ASIDE = "parked", "aside"
_MAX_SOLVERS = 2 * max(os.cpu_count() or 1, 2)
_NAMED, _CAUSE_CHARACTERS = 5, 120  # a note beside a group's offset holds 4,096 bytes
_INFRASTRUCTURE_ERRORS = (sqlite3.Error, codec.NewerFormatError, ConnectionError)
_TIMETABLE = Timetable()


class Resumed(Handoff):
    """A handoff that resumes a community in every later stage, bypassing its parked events."""


class Parking:
    """Schedules a partition's events, parking those that must wait. A failed commit discards it."""

    def __init__(
        self,
        timeout_s: float = EVENT_TIMEOUT_S,
        patience_s: float | None = _PATIENCE_S,
        exchange: Sequence[str] = (),
        turn_s: float = _TURN_S,
    ) -> None:
        self._timeout_s, self._patience_s, self._exchange = timeout_s, patience_s, exchange
        self._restored = self._closed = False
        self._shortest_turn_s = turn_s
        self._commits_s = deque([0.0], _COMMITS_COMPARED)
        self._turn_at: float | None = None
        # Each community's parked event numbers; empty if intake is merely busy.
        self._queues: dict[str, range] = {}
        self._jobs: dict[str, Job] = {}
        self._aside: dict[str, str] = {}
        self._unsolved: set[str] = set()  # their next event is a schedule, and waits for a core
        self._slow_since: dict[str, int] = {}
        self._served_s: dict[str, float] = {}  # the turns that each has had since it was parked

    @property
    def can_continue(self) -> bool:
        return not self._restored or any(map(self._is_runnable, self._queues))

    @property
    def stretch(self) -> float:
        """The factor on all lengths of time, so that slow commits do not outweigh their work."""
        return min(max(median_low(self._commits_s) / _USUAL_COMMIT_S, 1), _MOST_STRETCH)

    @property
    def _turn_s(self) -> float:
        return self._shortest_turn_s * self.stretch

    def note_commit(self, seconds: float) -> None:
        self._commits_s.append(seconds)

    def can_defer(self, transaction: Transaction) -> bool:
        """Whether a commit can wait for more turns, since all its results are of backlogs."""
        if transaction.is_large or monotonic() >= transaction.opened + _DEFER_S * self.stretch:
            return False
        return transaction.recipients <= self._queues.keys() and self.can_continue

    def has_its_turn(self) -> bool:
        """Whether parked work is due. The first call that finds some books a time for it."""
        if self._turn_at is None and self.can_continue:
            self._turn_at = _TIMETABLE.reserve(self._turn_s)
        return self._turn_at is not None and monotonic() >= self._turn_at

    def poll_s(self) -> float:
        """Return the seconds that the next poll may wait for new input."""
        self.has_its_turn()
        if self._turn_at is not None:
            return min(max(self._turn_at - monotonic(), 0), _IDLE_S)
        return _BUSY_S if self._queues.keys() - self._aside.keys() else _IDLE_S

    def is_set_aside(self, community: str) -> bool:
        return community in self._aside

    def holdups(self) -> dict[str, tuple[WaitingCode, str]]:
        """Return each waiting community's kind of holdup, with the cause if it is set aside."""
        solving = self._unsolved | {c for c, job in self._jobs.items() if job.is_schedule}
        found: dict[str, tuple[WaitingCode, str]] = dict.fromkeys(self._queues, ("backlog", ""))
        found.update((c, ("schedule", "")) for c in solving)
        found.update((c, ("slow_event", "")) for c in self._slow_since)
        found |= {c: ("set_aside", cause) for c, cause in self._aside.items()}
        return found

    def take(self, event: Event, transaction: Transaction) -> None:
        """Process an event now, or park it if it is long work or must wait behind some."""
        self._restore(transaction)
        community = event.community
        if isinstance(event, Resumed):
            self.resume(community, transaction)
            return
        if isinstance(event, Remove | Removed):
            self._remove(community, transaction)
            return
        queue = self._queues.get(community, range(0))
        long = community in self._queues or isinstance(event, DayAhead) or _is_bulk(event)
        spent = transaction.spent[community]
        long |= len(spent) >= _EVENTS_AT_LEAST and sum(spent) >= self._turn_s
        if long or not self._start(event, transaction):
            transaction.write(community, f"{_QUEUE}/{queue.stop}", codec.encode(event))
            self._store_queue(community, range(queue.start, queue.stop + 1), transaction)
        elif _is_busy(community, transaction):
            self._store_queue(community, queue, transaction)

    def resume(self, community: str, transaction: Transaction) -> None:
        """Try again with a community that is set aside, and give slow hours a later method."""
        self._restore(transaction)
        is_stuck = community in self._slow_since or community in self._aside
        if is_stuck and transaction.shard.stage == "formation":
            waiting = self._parked(community, transaction)
            made = substitution.substitute(community, waiting, transaction)
            if made and (job := self._jobs.pop(community, None)):
                job.cancel()
        if self._aside.pop(community, None) is not None:
            log.info("resumed %r", community, extra=transaction.shard.log_fields)
            transaction.write(community, _ASIDE, None)
            self._count(transaction)
        if transaction.shard.stage != "settlement":
            transaction.publish(Resumed(community=community))

    def continue_work(self, transaction: Transaction) -> None:
        """Give communities a turn each, beginning with those that have had the least time."""
        self._restore(transaction)
        deadline = monotonic() + self._turn_s
        for community in sorted(self._queues, key=lambda c: self._served_s.get(c, 0)):
            if self._has_turned_slow(community):
                self._name_as_slow(community, transaction)
            begun = monotonic()
            self._turn(community, deadline, transaction)
            if community in self._queues:
                self._served_s[community] = self._served_s.get(community, 0) + monotonic() - begun
            if transaction.full or monotonic() >= deadline:
                break
        self._count(transaction)
        if self._turn_at is not None:
            self._turn_at = None
            _TIMETABLE.give_back(deadline - monotonic())

    def close(self) -> None:
        """Cancel all jobs. If a step is still running, its transaction is dropped."""
        self._closed = True
        for job in list(self._jobs.values()):
            job.cancel()

    def _remove(self, community: str, transaction: Transaction) -> None:
        """Drop a community's work and all of its keys, but for the mark that it was removed."""
        if job := self._jobs.pop(community, None):
            job.cancel()
        for known in (self._queues, self._aside, self._slow_since, self._served_s):
            known.pop(community, None)
        self._unsolved.discard(community)
        for key in {*transaction.copy.keys_of(community), *transaction.store(community).changes}:
            transaction.write(community, key, None)
        transaction.write(community, REMOVED, codec.pack(b""))
        if transaction.shard.stage != "settlement":
            transaction.publish(Removed(community=community))
        self._count(transaction)

    def _is_runnable(self, community: str) -> bool:
        if job := self._jobs.get(community):
            return self._is_over(job) or self._has_turned_slow(community)
        lacks_a_core = community in self._unsolved and jobs.solving() >= _MAX_SOLVERS
        return not (lacks_a_core or community in self._aside)

    def _is_over(self, job: Job) -> bool:
        return job.wait(0) or job.running_s > self._timeout_s

    def _has_turned_slow(self, community: str) -> bool:
        job = self._jobs.get(community)
        is_slow = job is not None and not job.is_schedule and job.seconds > SLOW_S
        return is_slow and community not in self._slow_since

    def _name_as_slow(self, community: str, transaction: Transaction) -> None:
        self._slow_since[community] = int(time() - self._jobs[community].seconds)
        words = "%r is slow: an event has taken more than %g s, and goes on in the background"
        log.warning(words, community, SLOW_S, extra=transaction.shard.log_fields)

    def _parked(self, community: str, transaction: Transaction) -> Iterator[Event]:
        for number in self._queues.get(community, ()):
            yield codec.load_existing(Event, transaction.store(community), f"{_QUEUE}/{number}")

    def _turn(self, community: str, deadline: float, transaction: Transaction) -> None:
        """Process a community's parked events, up to and including one piece of long work."""
        while community in self._queues and self._is_runnable(community):
            queue, busy = self._queues[community], _is_busy(community, transaction)
            key, long = f"{_QUEUE}/{queue.start}", True
            if job := self._jobs.get(community):
                done = self._is_over(job) and self._finish(community, transaction)
            else:
                event: Event | None = Continue(community=community, most_bills=BILLS_PER_PART)
                event = event if busy else codec.load(Event, transaction.store(community), key)
                assert event is not None
                if isinstance(event, DayAhead) and jobs.solving() >= _MAX_SOLVERS:
                    self._unsolved.add(community)
                    return
                self._unsolved.discard(community)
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
        patience_s = self._patience_s and self._patience_s * self.stretch
        if job.is_schedule:
            patience_s = 0
        elif patience_s and event.community in self._slow_since:
            patience_s /= 10
        ended = job.attend(patience_s)
        transaction.spent[event.community].append(job.seconds)
        return ended and self._finish(event.community, transaction)

    def _finish(self, community: str, transaction: Transaction) -> bool:
        job = self._jobs.pop(community)
        if self._closed:
            raise InterruptedError
        if not job.wait(0):
            job.cancel()
            cause, fault = f"an event took more than {self._timeout_s:g} s", None
        elif (fault := job.fault) is None:
            if transaction.shard.stage == "formation":
                substitution.note_formed(job.event, transaction)
            transaction.adopt(job.effects)
            if _is_new_configuration(job.event, transaction):
                transaction.publish(Resumed(community=community))
            return True
        elif isinstance(fault, _INFRASTRUCTURE_ERRORS):
            raise fault
        else:
            cause = f"an event raised {fault!r}"
        words = "set %r aside, with its input kept: %s. `wattpool resume` tries again"
        log.error(words, community, cause, exc_info=fault, extra=transaction.shard.log_fields)
        self._slow_since.pop(community, None)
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
            self._slow_since.pop(community, None)
            self._served_s.pop(community, None)
        self._count(transaction)

    def _count(self, transaction: Transaction) -> None:
        """Update the checkpoint's counts. Work in progress with an empty queue counts as one."""
        checkpoint, aside = transaction.checkpoint, self._aside
        checkpoint.parked = sum(max(len(q), 1) for c, q in self._queues.items() if c not in aside)
        checkpoint.aside, checkpoint.causes = len(aside), dict(islice(aside.items(), _NAMED))
        checkpoint.slow = len(self._slow_since)
        checkpoint.slow_since = dict(islice(self._slow_since.items(), _NAMED))


def _is_new_configuration(event: Event, transaction: Transaction) -> bool:
    """Whether an event is an undated configuration from `control`, and no rebuild's copy of one."""
    if not isinstance(event, Configure) or event.delivery or event.effective_from:
        return False
    return event.source.startswith(transaction.shard.topics.name("control") + "/")


def _is_bulk(event: Event) -> bool:
    if isinstance(event, Closed | Dispatched):
        return event.reported_until is not None
    return isinstance(event, Skipped | Continue)


def _is_busy(community: str, transaction: Transaction) -> bool:
    return transaction.shard.stage == "intake" and is_busy(transaction.store(community))
