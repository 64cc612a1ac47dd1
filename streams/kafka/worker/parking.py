"""Long work is done in turns, so that the partition's other communities go on meanwhile.

It is intake's part of a delivery or a restatement, a later stage's block of one, or a day's
schedule, which another process solves. Until it is done, that community's events wait in its own
state, in order. They get there in the transaction that consumes them, so after a crash the next
owner goes on from the state alone.
"""

import os
import subprocess
import sys
from contextlib import closing
from tempfile import TemporaryFile
from time import monotonic
from weakref import WeakSet

from settlement.intake.stage import is_busy
from settlement.model import codec
from settlement.model.blocks import Event
from settlement.model.handoffs import Closed, Configured, DayAhead, Dispatched, Scheduled, Skipped
from settlement.model.inputs import GoOn
from settlement.model.store import Store
from settlement.model.terms import schedule_of
from streams.kafka.worker.transaction import Transaction

BILLS_PER_PART = 10_000
_TURNS_S = 0.1  # between two polls, unless one piece of work takes longer
_QUEUE = "parked"
_MOST_AT_ONCE = max(os.cpu_count() or 1, 2)


class _Solver:
    running = WeakSet["_Solver"]()

    def __init__(self, event: DayAhead, store: Store) -> None:
        schedule = schedule_of(event.terms.partition("@")[0], store)
        terms = Configured(
            community=event.community, digest=schedule.digest, config_json=schedule.config_json
        )
        self._answer = TemporaryFile()  # noqa: SIM115
        with TemporaryFile() as question:
            question.writelines(
                codec.encode(block).hex().encode() + b"\n" for block in (terms, event)
            )
            question.seek(0)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "streams.kafka.worker.solver"],
                stdin=question,
                stdout=self._answer,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,  # Ctrl-C is for the worker, which then ends this
            )
        self.running.add(self)

    @property
    def done(self) -> bool:
        return self._process.poll() is not None

    def result(self) -> Scheduled:
        if self._process.returncode:
            raise RuntimeError(f"the solver ended with status {self._process.returncode}")
        self._answer.seek(0)
        return codec.decode_as(Scheduled, self._answer.read())

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._answer.close()


class Parking:
    """Like all that is in memory, it is dropped when a transaction fails."""

    def __init__(self) -> None:
        # By community, the numbers of what waits; empty if intake is only busy. In order of turn.
        self._queues: dict[str, range] | None = None
        self._solvers: dict[str, _Solver | None] = {}  # None waits for room

    @property
    def can_go_on(self) -> bool:
        if self._queues is None:
            return True
        return any(map(self._can_go_on, self._queues))

    def take(self, event: Event, transaction: Transaction) -> None:
        """Process it now, unless it is long work or has to wait behind some."""
        queues, community = self._restored(transaction), event.community
        if community in queues or isinstance(event, DayAhead) or _is_bulk(event):
            queue = queues.get(community, range(0))
            transaction.store(community).put(f"{_QUEUE}/{queue.stop}", codec.encode(event))
            self._keep(community, range(queue.start, queue.stop + 1), transaction)
            return
        transaction.process(event)
        if _is_busy(community, transaction):
            self._keep(community, range(0), transaction)

    def go_on(self, transaction: Transaction) -> None:
        """Give communities a turn each. Those that get none are the first next time."""
        queues, deadline = self._restored(transaction), monotonic() + _TURNS_S
        for community in list(queues):
            queues[community] = queues.pop(community)
            self._turn(community, deadline, transaction)
            if transaction.full or monotonic() >= deadline:
                break

    def close(self) -> None:
        for solver in filter(None, list(self._solvers.values())):
            solver.close()

    def _can_go_on(self, community: str) -> bool:
        if community not in self._solvers:
            return True
        solver = self._solvers[community]
        return solver.done if solver else _has_room()

    def _turn(self, community: str, deadline: float, transaction: Transaction) -> None:
        """What waits, up to and including one piece of long work."""
        queues, store = self._restored(transaction), transaction.store(community)
        while community in queues:
            queue = queues[community]
            event: Event | None
            if _is_busy(community, transaction):
                event = GoOn(community=community, most_bills=BILLS_PER_PART)
            else:
                key, queue = f"{_QUEUE}/{queue.start}", queue[1:]
                if (event := self._ready(community, key, store)) is None:
                    return
                store.delete(key)
            transaction.process(event)
            self._keep(community, queue, transaction)
            if _is_bulk(event) or transaction.full or monotonic() >= deadline:
                return

    def _ready(self, community: str, key: str, store: Store) -> Event | None:
        if solver := self._solvers.get(community):
            if not solver.done:
                return None
            del self._solvers[community]
            with closing(solver):
                return solver.result()
        event = codec.load(Event, store, key)
        assert event is not None
        if not isinstance(event, DayAhead):
            return event
        self._solvers[community] = _Solver(event, store) if _has_room() else None
        return None

    def _restored(self, transaction: Transaction) -> dict[str, range]:
        if self._queues is None:
            self._queues = {}
            for community in transaction.copy.communities():
                if stored := transaction.store(community).get(_QUEUE):
                    self._queues[community] = range(*map(int, codec.unpack(stored).split()))
                elif _is_busy(community, transaction):
                    self._queues[community] = range(0)
            transaction.checkpoint.parked = sum(map(_count, self._queues.values()))
        return self._queues

    def _keep(self, community: str, queue: range, transaction: Transaction) -> None:
        queues, store = self._restored(transaction), transaction.store(community)
        transaction.checkpoint.parked -= _count(queues.get(community))
        if queue:
            store.put(_QUEUE, codec.pack(b"%d %d" % (queue.start, queue.stop)))
        else:
            store.delete(_QUEUE)
        if queue or _is_busy(community, transaction):
            queues[community] = queue
        else:
            del queues[community]
        transaction.checkpoint.parked += _count(queues.get(community))


def _is_bulk(event: Event) -> bool:
    if isinstance(event, Closed | Dispatched):
        return event.reported_until is not None
    return isinstance(event, Skipped | GoOn)


def _is_busy(community: str, transaction: Transaction) -> bool:
    return transaction.shard.stage == "intake" and is_busy(transaction.store(community))


def _count(queue: range | None) -> int:
    """Work under way counts as one, if nothing waits behind it."""
    return 0 if queue is None else max(len(queue), 1)


def _has_room() -> bool:
    return sum(not solver.done for solver in list(_Solver.running)) < _MOST_AT_ONCE
