"""Copy the output topics' records into a ledger.

Records and the offset after them go into one transaction of the ledger, provided that the ledger
still stands where the sink left it. So a sink may be killed, doubled or have its ledger restored at
any moment, and needs no consumer group.
"""

import asyncio
import logging
import signal
import zlib
from contextlib import suppress
from time import monotonic
from zoneinfo import available_timezones

import orjson
from aiokafka import TopicPartition
from pydantic import ValidationError

from settlement.model.base import MAX_ID_LENGTH, SCHEMA_VERSION
from settlement.model.outputs import rejection
from settlement.model.records import OUTPUT_TOPICS, CoalitionsRecord, Record, RejectedRecord
from settlement.model.store import REMOVED
from streams.errors import InputError
from streams.kafka.client.admin import identity_of
from streams.kafka.client.batches import Received, name_of
from streams.kafka.client.connection import (
    KAFKA_ERRORS,
    Connection,
    NoAnswerError,
    report_unless_kafka_error,
)
from streams.kafka.client.reader import LostDataError, Reader, open_reader
from streams.kafka.client.topics import STATUS, Topics, state_topic
from streams.ledger import followed
from streams.ledger.database import AwayError, Database, LedgerError, ReadOnlyError, has_rows
from streams.ledger.places import open_to_append, open_to_read
from streams.ledger.statuses import store_statuses
from streams.ledger.writer import Writer
from streams.monitoring import health, metrics

log = logging.getLogger(__name__)

_STATE = state_topic("settlement")
_TO_EXPLAIN = ("window/", "config/", REMOVED)
_LOSS_TOLERATED = ("setpoints", _STATE, STATUS)  # records lost from these topics are skipped
_IDLE_S, _RETRY_S, _LOOK_AGAIN_S = 0.25, 1.0, 2.0
_KEYS = ("community", "number", "member", "period", "rule", "method", "currency")
_RECOVERY_HINT = "`wattpool rebuild` with the option `ledger` issues it all again for this ledger"

Offsets = dict[TopicPartition, int]


class _OffsetsMovedError(Exception):
    """The ledger's stored offsets are not those that this sink last wrote."""


def run_sink(connection: Connection, topics: Topics, ledger: str, *, follow: bool) -> None:
    """Run the sink until SIGTERM or SIGINT, or without `follow` until it has caught up."""
    with suppress(asyncio.CancelledError):
        asyncio.run(_Sink(connection, topics, ledger, follow).run())


class _Sink:
    def __init__(self, connection: Connection, topics: Topics, ledger: str, follow: bool) -> None:
        self._connection, self._topics, self._ledger = connection, topics, ledger
        self._follows, self._has_begun = follow, False
        read = (*OUTPUT_TOPICS, _STATE, STATUS)
        self._places = [place for topic in read for place in topics.places(topic)]
        self._zones = available_timezones()

    async def run(self) -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task is not None
        loop.set_exception_handler(report_unless_kafka_error)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, task.cancel)
        while True:
            try:
                self._begin()
                async with open_reader(self._connection) as reader:
                    await self._follow(reader, await self._resume(reader))
                return
            except _OffsetsMovedError:
                log.warning("the ledger was restored, or has another sink; going on from there")
            except (*KAFKA_ERRORS, NoAnswerError, LedgerError) as error:
                if isinstance(error, LedgerError) and not self._should_retry(error):
                    raise
                log.warning("trying again after %r", error)
                health.beat()
                health.set_ready(False)
                await asyncio.sleep(_RETRY_S)

    def _should_retry(self, error: LedgerError) -> bool:
        """Whether to retry after a ledger error. After startup, it may be a restore in progress."""
        if not self._has_begun:
            return self._follows and isinstance(error, ReadOnlyError)
        return self._follows or isinstance(error, AwayError)

    def _begin(self) -> None:
        """Create the ledger if needed, but only at startup, so it never obstructs a restore."""
        if not self._has_begun:
            with open_to_append(self._ledger) as database:
                if has_rows(database, "inputs"):
                    raise InputError(f"{self._ledger}: holds the ledger of `run`; choose another")
                if not self._positions(database):
                    # A run's ledger has one community, and saves the time that this index takes.
                    index = "bills_by_member ON bills (member_number, start_s)"
                    database.execute(f"CREATE INDEX IF NOT EXISTS {index}")
                self._add_places(database)
            self._has_begun = True
            log.info("following %s", ", ".join(map(self._topics.name, OUTPUT_TOPICS)))

    def _positions(self, database: Database) -> Offsets:
        known = {TopicPartition(*place): at for place, at in followed.positions(database).items()}
        for place in known.keys() - set(self._places):
            raise InputError(f"the ledger follows {place.topic}; each prefix needs its own")
        return known

    def _add_places(self, database: Database) -> None:
        new = set(self._places) - self._positions(database).keys()
        database.executemany("INSERT INTO positions VALUES (?, ?, 0)", sorted(new))

    def _stored_positions(self) -> Offsets:
        with open_to_read(self._ledger) as database:
            if known := self._positions(database):
                return known
        raise AwayError("the ledger has no positions; is it being restored?")

    async def _resume(self, reader: Reader) -> Offsets:
        """Return the ledger's offsets, after checking that the topics are those it has read."""
        identity = await asyncio.to_thread(identity_of, self._connection, self._topics.prefix)
        self._stored_positions()
        with open_to_append(self._ledger) as database:
            self._add_places(database)
            offsets, notes = self._positions(database), followed.notes(database)
        ids = {place.topic: identity.topic_ids.get(self._short(place), "") for place in offsets}
        for place, offset in offsets.items():
            if self._short(place) in _LOSS_TOLERATED:
                continue
            if not await reader.reaches(place, offset):
                cause = "so it followed another cluster, a deleted topic or one since restored"
                raise InputError(
                    f"the ledger has read past the end of {name_of(place)}, {cause}. "
                    f"{_RECOVERY_HINT}"
                )
            is_same = ids[place.topic] in ("", notes.get(place.topic, ids[place.topic]))
            if not (is_same and await _still_has(reader, place, notes.get(name_of(place)))):
                cause = "it was deleted, or restored from a backup"
                raise InputError(
                    f"{name_of(place)} is not what the ledger read: {cause}. {_RECOVERY_HINT}"
                )
        with open_to_append(self._ledger) as database:
            followed.store_notes(database, {topic: id for topic, id in ids.items() if id})
            followed.store_notes(database, {followed.BROKERS: self._connection.bootstrap})
        return offsets

    async def _follow(self, reader: Reader, offsets: Offsets) -> None:
        looked_at = monotonic()
        while True:
            ends = await reader.ends_of(self._places)
            behind = [place for place in self._places if ends[place] != offsets[place]]
            lag = sum(max(ends[place] - offsets[place], 0) for place in behind)
            metrics.LAG.labels("sink").set(lag)
            health.beat()
            health.set_ready(True)
            if behind or not self._follows or monotonic() - looked_at > _LOOK_AGAIN_S:
                if self._stored_positions() != offsets:
                    raise _OffsetsMovedError
                looked_at = monotonic()
            if not behind:
                if not self._follows:
                    return
                await asyncio.sleep(_IDLE_S)
            for place in behind:
                batch, position = await self._read(reader, place, offsets[place], ends[place])
                self._store(place, batch, offsets[place], position)
                offsets[place] = position
                health.beat()

    async def _read(
        self, reader: Reader, place: TopicPartition, offset: int, end: int
    ) -> tuple[list[Received], int]:
        is_past_the_end = end < offset and not await reader.reaches(place, offset)
        if self._short(place) in _LOSS_TOLERATED:
            offset = max(0 if is_past_the_end else offset, await reader.start_of(place))
        elif is_past_the_end:
            raise _OffsetsMovedError  # and `_resume` says why
        try:
            return await reader.read(place, offset, end)
        except LostDataError:
            if self._short(place) in _LOSS_TOLERATED:
                return [], offset
            raise InputError(
                f"{name_of(place)} has lost records at offset {offset} that the ledger lacks. "
                f"{_RECOVERY_HINT}"
            ) from None

    def _store(self, place: TopicPartition, batch: list[Received], before: int, after: int) -> None:
        topic = self._short(place)
        records = [self._record(message) for message in batch] if topic in OUTPUT_TOPICS else []
        with open_to_append(self._ledger) as database:
            if followed.positions(database).get(place) != before:
                raise _OffsetsMovedError
            if topic == _STATE:
                followed.store_state(database, filter(None, map(_to_explain, batch)))
            elif topic == STATUS:
                store_statuses(database, ((message.key, message.value) for message in batch))
            elif batch:
                gone = followed.removed(database)
                kept = [record for record in records if vars(record)["community"] not in gone]
                Writer(database, repeats=True).write_records(kept)
                followed.store_notes(database, {name_of(place): _fingerprint(batch[-1])})
            update = "UPDATE positions SET next_offset = ? WHERE topic = ? AND partition = ?"
            database.execute(update, (after, *place))
        metrics.MESSAGES.labels("sink").inc(len(batch))

    def _short(self, place: TopicPartition) -> str:
        return self._topics.short(place.topic)

    def _record(self, message: Received) -> Record:
        """Parse a record. An invalid one becomes a rejection, so it cannot hold up the bills."""
        source, value = f"{name_of(message)}:{message.offset}", message.value
        try:
            record = OUTPUT_TOPICS[self._topics.short(message.topic)].model_validate_json(
                value or b""
            )
            if isinstance(record, RejectedRecord) or self._fits(record):
                return record
        except ValidationError:
            _refuse_newer(value or b"", source)
        log.warning("%s is no record of its topic", source)
        payload = (value or b"").decode(errors="replace")
        return rejection(None, "invalid", "no record of this topic", source, payload=payload)

    def _fits(self, record: Record) -> bool:
        """Whether the ledger's columns can hold the record's values."""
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


def _fingerprint(message: Received) -> str:
    return f"{message.offset} {zlib.crc32(message.value or b'')}"


async def _still_has(reader: Reader, place: TopicPartition, fingerprint: str | None) -> bool:
    """Whether the last record read is still at its offset. Ids do not reveal a restored cluster."""
    if not fingerprint or (offset := int(fingerprint.split()[0])) < await reader.start_of(place):
        return True
    batch, _ = await reader.read(place, offset, offset + 1)
    return bool(batch) and _fingerprint(batch[0]) == fingerprint


def _to_explain(message: Received) -> tuple[str, str, int, bytes | None] | None:
    if not (message.key or b"").startswith(b"["):
        return None
    community, key, part = orjson.loads(message.key or b"")
    return (community, key, part, message.value) if key.startswith(_TO_EXPLAIN) else None
