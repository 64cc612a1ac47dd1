"""Solve a day's schedule in another process, while the partition's other communities go on.

Until it is solved, that community's events wait in its own state, in order. They get there in the
transaction that consumes them, so after a crash the next owner solves the day again and goes on.
"""

import os
import subprocess
import sys
from contextlib import closing
from tempfile import TemporaryFile
from weakref import WeakSet

from settlement.model import codec
from settlement.model.blocks import Handoff
from settlement.model.handoffs import Configured, DayAhead, Scheduled
from settlement.model.store import Store
from settlement.model.terms import schedule_of
from streams.kafka.worker.transaction import Transaction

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
        self._queues: dict[str, range] | None = None  # by community, the numbers of what waits
        self._solvers: dict[str, _Solver] = {}

    @property
    def can_go_on(self) -> bool:
        if self._queues is None:
            return True
        solvers = map(self._solvers.get, self._queues)
        return any(solver.done if solver else _has_room() for solver in solvers)

    def take(self, event: Handoff, transaction: Transaction) -> None:
        queues, community = self._restored(transaction), event.community
        if community not in queues and not isinstance(event, DayAhead):
            transaction.process(event)
            return
        queue = queues.get(community, range(0))
        transaction.put_aside(community, f"{_QUEUE}/{queue.stop}", codec.encode(event))
        self._keep(community, range(queue.start, queue.stop + 1), transaction)

    def go_on(self, transaction: Transaction) -> None:
        for community, queue in list(self._restored(transaction).items()):
            store = transaction.store(community)
            while queue and not transaction.full:
                key = f"{_QUEUE}/{queue.start}"
                if (event := self._ready(community, key, store)) is None:
                    break
                transaction.process(event)
                store.delete(key)
                self._keep(community, queue := queue[1:], transaction)

    def close(self) -> None:
        for solver in list(self._solvers.values()):
            solver.close()

    def _ready(self, community: str, key: str, store: Store) -> Handoff | None:
        if solver := self._solvers.get(community):
            if not solver.done:
                return None
            with closing(self._solvers.pop(community)):
                return solver.result()
        event = codec.load(Handoff, store, key)
        if not isinstance(event, DayAhead):
            return event
        if _has_room():
            self._solvers[community] = _Solver(event, store)
        return None

    def _restored(self, transaction: Transaction) -> dict[str, range]:
        if self._queues is None:
            stored = {c: transaction.store(c).get(_QUEUE) for c in transaction.copy.communities()}
            ends = {c: codec.unpack(value).split() for c, value in stored.items() if value}
            self._queues = {c: range(int(first), int(end)) for c, (first, end) in ends.items()}
        return self._queues

    def _keep(self, community: str, queue: range, transaction: Transaction) -> None:
        queues, store = self._restored(transaction), transaction.store(community)
        queues.pop(community, None)  # to the back, so that communities take turns at the solvers
        if queue:
            queues[community] = queue
            store.put(_QUEUE, codec.pack(b"%d %d" % (queue.start, queue.stop)))
        else:
            store.delete(_QUEUE)


def _has_room() -> bool:
    return sum(not solver.done for solver in list(_Solver.running)) < _MOST_AT_ONCE
