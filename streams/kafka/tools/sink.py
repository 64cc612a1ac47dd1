"""Follow the output topics into a ledger.

Records and the offset after them go into one transaction of the ledger, and the ledger skips what
it has. So a sink may be killed at any moment, and needs no consumer group.
"""

import asyncio
import logging
import signal
from contextlib import suppress
from zoneinfo import available_timezones

import orjson
from aiokafka import TopicPartition
from pydantic import ValidationError

from settlement.model.base import MAX_ID_LENGTH, SCHEMA_VERSION
from settlement.model.outputs import rejection
from settlement.model.records import (
    OUTPUT_TOPICS,
    CoalitionsRecord,
    Record,
    RejectedRecord,
    SetpointRecord,
)
from streams.errors import InputError
from streams.kafka.client.connection import KAFKA_ERRORS, Connection, report_unless_kafkas
from streams.kafka.client.reader import Reader, Received, open_reader
from streams.kafka.client.topics import Topics
from streams.ledger.database import AwayError, has_rows
from streams.ledger.places import open_to_append
from streams.ledger.writer import Writer
from streams.monitoring import health, metrics

log = logging.getLogger(__name__)

KEPT_TOPICS = tuple(OUTPUT_TOPICS)
_IDLE_S, _RETRY_S = 0.25, 1.0
_KEYS = ("community", "number", "member", "period", "rule", "method", "currency")

Offsets = dict[TopicPartition, int]


def run_sink(connection: Connection, topics: Topics, ledger: str, *, follow: bool) -> None:
    """Until SIGTERM or SIGINT; without `follow`, until it has all that was committed."""
    sink = _Sink(connection, topics, ledger)
    sink.positions()  # a first failure is the user's to mend; later ones are waited out
    log.info("following %s", ", ".join(map(topics.name, KEPT_TOPICS)))
    with suppress(asyncio.CancelledError):
        asyncio.run(sink.run(follow=follow))


class _Sink:
    def __init__(self, connection: Connection, topics: Topics, ledger: str) -> None:
        self._connection, self._ledger = connection, ledger
        self._kinds = {topics.name(topic): OUTPUT_TOPICS[topic] for topic in KEPT_TOPICS}
        self._places = [TopicPartition(t, n) for t in self._kinds for n in range(topics.partitions)]
        self._zones = available_timezones()

    def positions(self) -> Offsets:
        with open_to_append(self._ledger) as database:
            if has_rows(database, "inputs"):
                raise InputError(f"{self._ledger}: holds the ledger of `run`; choose another")
            rows = database.execute("SELECT topic, partition, next_offset FROM positions")
            known = {TopicPartition(topic, number): offset for topic, number, offset in rows}
            for place in known.keys() - set(self._places):
                raise InputError(f"the ledger follows {place.topic}; a --prefix needs its own")
            if not known:
                # A run's ledger has one community, and saves the time that this index takes.
                index = "bills_by_member ON bills (member_number, start_s)"
                database.execute(f"CREATE INDEX IF NOT EXISTS {index}")
            new = [place for place in self._places if place not in known]
            database.executemany("INSERT INTO positions VALUES (?, ?, 0)", new)
        return dict.fromkeys(self._places, 0) | known

    async def run(self, *, follow: bool) -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task is not None
        loop.set_exception_handler(report_unless_kafkas)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, task.cancel)
        # The clients swallow a cancellation that reaches them while they are closing.
        while not task.cancelling():
            try:
                async with open_reader(self._connection, self._places) as reader:
                    await self._follow(reader, self.positions(), follow=follow)
                return
            except (*KAFKA_ERRORS, AwayError) as error:
                log.warning("trying again after %r", error)
                health.beat()
                health.set_ready(False)
                await asyncio.sleep(_RETRY_S)

    async def _follow(self, reader: Reader, offsets: Offsets, *, follow: bool) -> None:
        while True:
            ends = await reader.ends_of(self._places)
            lags = {place: ends[place] - offset for place, offset in offsets.items()}
            if lags[least := min(lags, key=lags.__getitem__)] < 0:
                raise InputError(
                    f"the ledger has read past the end of {least.topic}/{least.partition}, so it "
                    "followed another cluster or a deleted topic; start a new ledger"
                )
            metrics.LAG.labels("sink").set(sum(lags.values()))
            health.beat()
            health.set_ready(True)
            if not any(lags.values()):
                if not follow:
                    return
                await asyncio.sleep(_IDLE_S)
            for place in filter(lags.get, self._places):
                if self._kinds[place.topic] is SetpointRecord:  # they need not be kept for long
                    offsets[place] = max(offsets[place], await reader.start_of(place))
                batch, offsets[place] = await reader.read(place, offsets[place], ends[place])
                self._store(place, batch, offsets[place])
                health.beat()

    def _store(self, place: TopicPartition, batch: list[Received], next_offset: int) -> None:
        records = [self._record(message) for message in batch]
        with open_to_append(self._ledger) as database:
            Writer(database, repeats=True).write_records(records)
            update = "UPDATE positions SET next_offset = ? WHERE topic = ? AND partition = ?"
            database.execute(update, (next_offset, *place))
        metrics.MESSAGES.labels("sink").inc(len(batch))

    def _record(self, message: Received) -> Record:
        """What no worker wrote is kept as a rejection, so that it cannot hold up the bills."""
        source, value = f"{message.topic}/{message.partition}:{message.offset}", message.value
        try:
            record = self._kinds[message.topic].model_validate_json(value or b"")
            if isinstance(record, RejectedRecord) or self._fits(record):
                return record
        except ValidationError:
            _refuse_newer(value or b"", source)
        log.warning("%s is no record of its topic", source)
        payload = (value or b"").decode(errors="replace")
        return rejection(None, "invalid", "no record of this topic", source, payload=payload)

    def _fits(self, record: Record) -> bool:
        """Whether a ledger's columns can hold it."""
        fields = vars(record)
        keys = [fields[name] for name in _KEYS if isinstance(fields.get(name), str)]
        return (
            all(key.isprintable() and len(key) <= MAX_ID_LENGTH for key in keys)
            and all(abs(value) < 2**63 for value in fields.values() if type(value) is int)
            and (not isinstance(record, CoalitionsRecord) or record.timezone in self._zones)
        )


def _refuse_newer(value: bytes, source: str) -> None:
    with suppress(orjson.JSONDecodeError, LookupError, TypeError):
        if (version := orjson.loads(value)["schema_version"]) > SCHEMA_VERSION:
            raise InputError(f"{source}: has schema version {version}; upgrade wattpool")
