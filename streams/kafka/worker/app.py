"""A worker: a Faust app with one agent per stage, and a task for each partition it is given.

The agents subscribe, and Faust shares their partitions among the workers. Each task then takes
whole fetches itself, since Faust would drop and repeat messages at every rebalance.
"""

import asyncio
import gc
import logging
import os
import signal
import sqlite3
import threading
from collections.abc import Iterable
from functools import partial
from time import monotonic
from typing import Any

import faust
import mode

from settlement.model.codec import NewerFormatError
from settlement.numerics.kernels import Kernel
from streams.errors import InputError
from streams.kafka.client.admin import Identity, identity_of
from streams.kafka.client.connection import (
    KAFKA_ERRORS,
    REQUEST_TIMEOUT_S,
    refuse_if_not_allowed,
    report_unless_kafka_error,
)
from streams.kafka.client.reader import open_reader
from streams.kafka.client.topics import STAGE_INPUTS
from streams.kafka.worker import compute, jobs
from streams.kafka.worker.lag import LagWatcher
from streams.kafka.worker.restore import identity_change, refuse_added_partitions
from streams.kafka.worker.task import ShardTask, WorkerSettings, cancel
from streams.kafka.worker.transaction import Shard
from streams.monitoring import health, metrics

log = logging.getLogger(__name__)

_WATCH_S = 0.2
_REJOIN_DELAY_S = 1.0
_LEAVE_TIMEOUT_S = 5.0
_STOP_TIMEOUT_S = 15.0
_SLOW_S = 10.0  # a step that takes longer shows in `/readyz`
_IDENTITY_S, _IDENTITY_DOUBTS = 5.0, 2
_BROKERS_S, _BROKERS_TIMEOUT_S = 0.5, 2.0
_NEVER_S = 10**9


def run_worker(settings: WorkerSettings) -> None:
    """Work until SIGTERM or SIGINT. Any fault but Kafka's or a community's ends the worker."""
    gc.collect()
    gc.freeze()  # the libraries and kernels stay, and walking them would pause every partition
    Kernel.caller = jobs.call_kernel
    metrics.LONGEST_EVENT.set_function(jobs.longest_s)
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
        self._stopping = threading.Event()
        self._fault: BaseException | None = None
        self._member: Any = None  # the Faust app that is in the group

    async def run(self) -> None:
        asyncio.get_running_loop().set_exception_handler(report_unless_kafka_error)
        for number in (signal.SIGTERM, signal.SIGINT):  # not by the loop, which may be held up
            signal.signal(number, lambda *_: self._stop())
        threading.Thread(target=self._watch_identity, name="identity", daemon=True).start()
        lag = LagWatcher(self._settings.connection, self._settings.topics)
        watching = self._report_health(), self._watch_brokers(), lag.run()
        watchers = [asyncio.create_task(work) for work in watching]
        try:
            await self._stay_in_group()
        finally:
            await asyncio.gather(*map(cancel, watchers))
        if self._fault:
            raise self._fault

    def _stop(self, fault: BaseException | None = None) -> None:
        if self._stopping.is_set():
            return
        self._fault = fault
        self._stopping.set()
        deadline = threading.Timer(_STOP_TIMEOUT_S, self._give_up)
        deadline.daemon = True
        deadline.start()

    def _give_up(self) -> None:
        """Exit at once. Nothing is lost, since uncommitted work is done again."""
        log.warning("ending without waiting any longer%s", f": {self._fault}" * bool(self._fault))
        os._exit(2 if self._fault else 0)

    def _watch_identity(self) -> None:
        settings, mismatches = self._settings, 0
        while not self._stopping.wait(_IDENTITY_S):
            try:
                now: Identity = identity_of(settings.connection, settings.topics.prefix)
            except Exception:  # the tasks report a cluster that is away
                continue
            # A broker that has just come back may not know the topics yet.
            change = identity_change(settings.identity, now, settings.topics)
            mismatches = mismatches + 1 if change else 0
            if mismatches >= _IDENTITY_DOUBTS:
                self._stop(change)

    async def _watch_brokers(self) -> None:
        """Reopen all tasks when a broker drops out, so they do not time out on it one by one."""
        known = set[str]()
        async with open_reader(self._settings.connection) as reader:
            while True:
                try:
                    brokers = await asyncio.wait_for(reader.brokers(), _BROKERS_TIMEOUT_S)
                except KAFKA_ERRORS:
                    reader.close()
                else:
                    if gone := sorted(known - brokers):
                        log.warning("the cluster has lost %s", ", ".join(gone))
                        for task in self._tasks.values():
                            task.reopen()
                        _turn_group_away_from(gone, self._member)
                    known = brokers
                await asyncio.sleep(_BROKERS_S)

    async def _report_health(self) -> None:
        while True:
            if compute.busy_s() < _SLOW_S:
                health.beat()
            trouble = self._unready_reason()
            health.set_ready(not trouble, trouble)
            await asyncio.sleep(_WATCH_S)

    def _unready_reason(self) -> str:
        for task in self._tasks.values():
            if task.last_step is None:
                return f"{task.shard} is not restored"
            if (seconds := monotonic() - task.last_step) > _SLOW_S:
                return f"{task.shard} has been stuck for {seconds:.0f} s"
        return "" if self._owned.is_set() else "it is not in the group"

    async def _stay_in_group(self) -> None:
        while not self._stopping.is_set():
            try:
                await self._run_in_group()
            except KAFKA_ERRORS as error:
                refuse_if_not_allowed(error, self._settings.topics.prefix)
                log.warning("joining the group again after %r", error)
                await asyncio.sleep(_REJOIN_DELAY_S)

    async def _run_in_group(self) -> None:
        app = self._member = self._app()
        starting = asyncio.create_task(self._start_app(app))
        try:
            while not self._stopping.is_set():
                if starting.done():
                    starting.result()
                if fault := app.crash_reason or _fault_in_group(app):
                    raise fault
                await asyncio.sleep(_WATCH_S)
        finally:
            app.on_partitions_assigned.disconnect(self._on_assigned)
            self._owned.clear()
            self._keep_only([])
            await asyncio.gather(*self._closing)
            starting.cancel()
            try:
                await asyncio.wait_for(app.stop(), _LEAVE_TIMEOUT_S)
            except KAFKA_ERRORS:
                if self._stopping.is_set():
                    self._give_up()  # Faust's thread would keep the process

    async def _start_app(self, app: Any) -> None:
        async with open_reader(self._settings.connection) as reader:
            await refuse_added_partitions(reader, self._settings.topics)
        await app.start()

    def _app(self) -> Any:
        app = _faust_app(self._settings)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)
        for name, stage in self._stage_of.items():
            topic = app.topic(name, acks=False, key_type=bytes, value_type=bytes)
            app.agent(topic, name=stage)(_subscribed)
        return app

    async def _on_revoked(self, *_: object, **__: object) -> None:
        # Most partitions come straight back. Their tasks go on meanwhile, which fencing makes safe.
        self._owned.clear()

    async def _on_assigned(self, _: object, assigned: set[tuple[str, int]], **__: object) -> None:
        # A partition that has just been added gets no task, and `_watch_identity` soon refuses.
        known = {place for place in assigned if place[1] < self._settings.topics.partitions}
        self._keep_only(known)
        for topic, partition in sorted(known - self._tasks.keys()):
            shard = Shard(self._settings.topics, self._stage_of[topic], partition)
            task = self._tasks[topic, partition] = ShardTask(self._settings, shard, self._owned)
            task.running.add_done_callback(partial(self._on_task_done, shard))
        self._owned.set()
        names = [f"{self._stage_of[topic]}-{partition}" for topic, partition in sorted(known)]
        log.info("assigned %s", ", ".join(names) or "nothing")

    def _keep_only(self, places: Iterable[tuple[str, int]]) -> None:
        for place in self._tasks.keys() - set(places):
            closing = asyncio.create_task(self._tasks.pop(place).stop())
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)

    def _on_task_done(self, shard: Shard, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            log.error("failed", extra=shard.log_fields)
            self._stop(task.exception())


async def _subscribed(stream: Any) -> None:
    async for _ in stream:
        raise AssertionError("Faust has delivered a message")


def _fault_in_group(app: Any) -> BaseException | None:
    """Return the group coordinator's pending error, which only a fetch would otherwise raise."""
    coordinator = getattr(app.consumer._thread._consumer, "_coordinator", None)
    return getattr(coordinator, "_pending_exception", None)


def _turn_group_away_from(gone: list[str], app: Any) -> None:
    """Make the group's client drop lost brokers, so that its heartbeats find the new coordinator.

    Its requests must be allowed to outlast a session. Left waiting for a hung coordinator, the
    worker would lose its place in the group, and its partitions would be shared out again.
    """
    client = getattr(app and app.consumer._thread._consumer, "_client", None)
    if client is None or client._loop.is_closed():
        return

    def drop() -> None:
        for broker in client.cluster.brokers():
            if f"{broker.host}:{broker.port}" in gone:
                client.cluster._brokers.pop(broker.nodeId, None)  # or it might be asked the way
        for link in list(client._conns.values()):
            if f"{link.host}:{link.port}" in gone:
                link.close()

    client._loop.call_soon_threadsafe(drop)  # Faust runs it in a thread of its own


def _no_fetcher(_: object, **options: Any) -> Any:
    return mode.Service(**options)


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
        consumer_auto_offset_reset="latest",
        consumer_max_fetch_size=1,
        broker_commit_interval=_NEVER_S,
        broker_max_poll_interval=_NEVER_S,
        broker_session_timeout=timeout_s,
        broker_heartbeat_interval=min(timeout_s / 3, 1.0),
        broker_rebalance_timeout=timeout_s,
        broker_request_timeout=timeout_s + REQUEST_TIMEOUT_S,  # joining waits for the silent
        producer_request_timeout=REQUEST_TIMEOUT_S,
    )
    app.transport.Fetcher = _no_fetcher
    return app
