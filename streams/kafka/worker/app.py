"""A worker: a Faust app with one agent per stage, and a task for each partition it is given."""

import asyncio
import gc
import logging
import signal
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import faust

from settlement.model.codec import NewerFormatError
from streams.errors import InputError
from streams.kafka.client.connection import KAFKA_ERRORS, Connection, report_unless_kafkas
from streams.kafka.client.topics import STAGE_INPUTS, Topics
from streams.kafka.worker.lag import LagWatcher
from streams.kafka.worker.task import ShardTask, cancel
from streams.kafka.worker.transaction import Shard
from streams.monitoring import health

log = logging.getLogger(__name__)

_WATCH_S = 0.2
_REJOIN_DELAY_S = 1.0
_LEAVE_TIMEOUT_S = 10.0


@dataclass(frozen=True)
class WorkerSettings:
    connection: Connection
    topics: Topics
    stages: tuple[str, ...]
    folder: Path
    session_timeout_s: float


def run_worker(settings: WorkerSettings) -> None:
    """Work until SIGTERM or SIGINT. Any fault but Kafka's own ends the worker."""
    gc.collect()
    gc.freeze()  # the libraries and kernels stay, and walking them would pause every partition
    try:
        asyncio.run(_Worker(settings).run())
    except NewerFormatError as error:
        raise InputError(str(error)) from None
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{settings.folder}: {error}. It holds only copies, and may be deleted"
        ) from None


class _Worker:
    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        self._stage_of = {settings.topics.name(STAGE_INPUTS[s]): s for s in settings.stages}
        self._tasks: dict[tuple[str, int], ShardTask] = {}
        self._closing: set[asyncio.Task[None]] = set()
        self._owned = asyncio.Event()
        self._stopping = asyncio.Event()
        self._fault: BaseException | None = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(report_unless_kafkas)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stopping.set)
        lag = LagWatcher(self._settings.connection, self._settings.topics)
        watchers = [asyncio.create_task(work) for work in (self._report_health(), lag.run())]
        try:
            await self._stay_in_group()
        finally:
            await asyncio.gather(*map(cancel, watchers))
        if self._fault:
            raise self._fault

    async def _report_health(self) -> None:
        while True:
            health.beat()
            restored = all(task.restored for task in self._tasks.values())
            health.set_ready(self._owned.is_set() and restored)
            await asyncio.sleep(_WATCH_S)

    async def _stay_in_group(self) -> None:
        while not self._stopping.is_set():
            try:
                await self._take_part()
            except KAFKA_ERRORS as error:
                log.warning("joining the group again after %r", error)
                await asyncio.sleep(_REJOIN_DELAY_S)

    async def _take_part(self) -> None:
        app = self._app()
        starting = asyncio.create_task(app.start())
        try:
            while not self._stopping.is_set():
                if starting.done():
                    starting.result()
                if app.crash_reason:
                    raise app.crash_reason
                await asyncio.sleep(_WATCH_S)
        finally:
            app.on_partitions_assigned.disconnect(self._on_assigned)
            self._owned.clear()
            self._keep_only([])
            await asyncio.gather(*self._closing)
            starting.cancel()
            with suppress(*KAFKA_ERRORS):
                await asyncio.wait_for(app.stop(), _LEAVE_TIMEOUT_S)

    def _app(self) -> Any:
        app = _faust_app(self._settings)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)
        for name, stage in self._stage_of.items():
            # Without acks Faust keeps nothing for a message, and commits no offset.
            topic = app.topic(name, acks=False, key_type=bytes, value_type=bytes)
            app.agent(topic, name=stage)(self._agent)
        return app

    async def _agent(self, stream: Any) -> None:
        async for event in stream.events():
            message = event.message
            if task := self._tasks.get((message.topic, message.partition)):
                await task.inbox.put(message)

    async def _on_revoked(self, *_: object, **__: object) -> None:
        # Most partitions come straight back. Their tasks go on meanwhile, which fencing makes safe.
        self._owned.clear()

    async def _on_assigned(self, _: object, assigned: set[tuple[str, int]], **__: object) -> None:
        self._keep_only(assigned)
        for topic, partition in sorted(set(assigned) - self._tasks.keys()):
            self._tasks[topic, partition] = self._start(self._stage_of[topic], partition)
        self._owned.set()
        names = [f"{self._stage_of[topic]}-{partition}" for topic, partition in sorted(assigned)]
        log.info("assigned %s", ", ".join(names) or "nothing")

    def _start(self, stage: str, partition: int) -> ShardTask:
        settings = self._settings
        shard = Shard(settings.topics, stage, partition)
        task = ShardTask(settings.connection, shard, settings.folder, self._owned)
        task.running.add_done_callback(partial(self._on_task_done, shard))
        return task

    def _keep_only(self, places: Iterable[tuple[str, int]]) -> None:
        for place in self._tasks.keys() - set(places):
            closing = asyncio.create_task(self._tasks.pop(place).stop())
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)

    def _on_task_done(self, shard: Shard, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            log.error("failed", extra=shard.log_fields)
            self._fault = self._fault or task.exception()
            self._stopping.set()


def _faust_app(settings: WorkerSettings) -> Any:
    timeout_s = settings.session_timeout_s
    app = faust.App(
        settings.topics.prefix,
        **settings.connection.for_faust(),
        loop=asyncio.get_running_loop(),
        datadir=settings.folder / "faust",
        key_serializer="raw",
        value_serializer="raw",
        web_enabled=False,
        topic_allow_declare=False,
        topic_disable_leader=True,
        stream_wait_empty=False,
        stream_recovery_delay=0,
        stream_buffer_maxsize=32,  # counted in messages, and each may be a megabyte
        broker_session_timeout=timeout_s,
        broker_heartbeat_interval=min(timeout_s / 3, 1.0),
        broker_rebalance_timeout=max(timeout_s, 30.0),
        broker_request_timeout=max(timeout_s, 30.0) + 10,
    )
    # Faust's only switch for reading committed records. Its `exactly_once` setting is ignored
    # outside `faust.Worker`, and would also start transactions of its own.
    app.consumer.in_transaction = True
    return app
