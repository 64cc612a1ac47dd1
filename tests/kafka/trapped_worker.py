"""`wattpool`, with a worker that signals itself at a chosen step of a commit.

    python -m tests.kafka.trapped_worker TRAP_FILE MODE worker ...

MODE is `transactional`, `plain`, `in-parts` or `in-small-parts`.
Once TRAP_FILE exists, the first worker with something to send in the stage that it names takes it.
A trap for `parked` work waits for a commit that leaves some.
"""

import asyncio
import json
import os
import sys
from pathlib import Path

from aiokafka import AIOKafkaProducer

STEPS = ("outputs sent", "state sent", "all sent", "committed")


def set_trap(path, stage, step, signal, parked=False):
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps({"stage": stage, "step": step, "signal": signal, "parked": parked}))
    draft.rename(path)


def sprung_file(path, pid):
    return path.with_suffix(f".sprung-{pid}")


class TrappedProducer:
    """Stands between one commit and its producer."""

    def __init__(self, producer, path, trap):
        self._producer, self._path, self._trap = producer, path, trap
        self._sprung = asyncio.Event()

    def __getattr__(self, name):
        return getattr(self._producer, name)

    async def send_batch(self, batch, topic, *, partition):
        step = "state sent" if topic.endswith(".state") else "outputs sent"
        if self._trap["step"] in {"state sent", "outputs sent"} - {step}:
            await self._sprung.wait()
        delivery = await self._producer.send_batch(batch, topic, partition=partition)
        await delivery
        if not topic.endswith(".status"):
            self._reach(step)
        return delivery

    async def commit_transaction(self):
        self._reach("all sent")
        await self._producer.commit_transaction()
        self._reach("committed")

    def _reach(self, step):
        if step == self._trap["step"] and not self._sprung.is_set():
            self._sprung.set()
            sprung_file(self._path, os.getpid()).touch()
            os.kill(os.getpid(), self._trap["signal"])

    def give_back_unless_sprung(self):
        if not self._sprung.is_set():
            set_trap(self._path, **self._trap)


class PlainProducer(AIOKafkaProducer):
    """Writes the same messages, with no transaction around them."""

    def __init__(self, *, transactional_id, **settings):
        super().__init__(enable_idempotence=True, **settings)

    async def _skip(self, *_):
        pass

    begin_transaction = send_offsets_to_transaction = commit_transaction = _skip


def take_trap(path, transaction):
    try:
        trap = json.loads(path.read_text())
        if trap["stage"] == transaction.shard.stage and (
            transaction.checkpoint.parked or not trap["parked"]
        ):
            path.unlink()  # succeeds for one worker only
            return trap
    except FileNotFoundError:
        pass
    return None


def trapped(commit, path):
    async def trapped_commit(producer, transaction):
        topics = {topic for topic, _ in transaction.messages} - {"status"}
        if isinstance(producer, PlainProducer):  # which is there to show bills that are repeated
            topics = topics == {"billing"}
        trap = topics and take_trap(path, transaction)
        if not trap:
            return await commit(producer, transaction)
        producer = TrappedProducer(producer, path, trap)
        try:
            return await commit(producer, transaction)
        finally:
            producer.give_back_unless_sprung()

    return trapped_commit


if __name__ == "__main__":
    from streams.cli.main import main
    from streams.kafka.worker import commit, parking, task

    task.commit = trapped(task.commit, Path(sys.argv.pop(1)))
    match sys.argv.pop(1):
        case "plain":
            commit.AIOKafkaProducer = PlainProducer
        case "in-small-parts":  # which must not share a commit, or a few days would take only one
            parking.BILLS_PER_PART, parking._DEFER_S = 9, 0
        case "in-parts":
            parking.BILLS_PER_PART = 100
    main()
