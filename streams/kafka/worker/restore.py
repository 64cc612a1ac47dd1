"""Bring a local copy up to the end of its state topic."""

from aiokafka import TopicPartition

from streams.kafka.client.reader import LostDataError, Reader, Received
from streams.kafka.worker.checkpoint import CHECKPOINT_KEY, Checkpoint
from streams.kafka.worker.compute import compute
from streams.kafka.worker.local_copy import Bookmark, LocalCopy


async def restore(reader: Reader, place: TopicPartition, copy: LocalCopy) -> Checkpoint:
    """The caller has fenced the previous owner, so the topic's end no longer moves."""
    end = await reader.end_of(place)
    bookmark = await compute(copy.bookmark)
    found = None
    if bookmark:
        start = max(bookmark.offset, await reader.start_of(place))
        found = await _replay(reader, place, copy, start, end)
    if not (bookmark and found and found[0].lineage == bookmark.lineage):
        await compute(copy.wipe)
        found = await _replay(reader, place, copy, await reader.start_of(place), end)
    if not found:
        return Checkpoint()
    checkpoint, offset = found
    await compute(copy.apply, [], Bookmark(checkpoint.lineage, offset))
    return checkpoint


async def resume_offset(reader: Reader, place: TopicPartition, checkpointed: int | None) -> int:
    """Where to go on in an input topic, provided that it still is the topic we left."""
    start = await reader.start_of(place)
    if checkpointed is None:
        return start
    if not start <= checkpointed <= await reader.end_of(place):
        raise LostDataError(place, checkpointed)
    return checkpointed


async def _replay(
    reader: Reader, place: TopicPartition, copy: LocalCopy, offset: int, end: int
) -> tuple[Checkpoint, int] | None:
    """Apply the records from `offset` on. Returns the last checkpoint and its offset."""
    found = None
    while offset < end:
        batch, offset = await reader.read(place, offset, end)
        found = _last_checkpoint(batch) or found
        records = [(m.key, m.value) for m in batch if m.key and m.key != CHECKPOINT_KEY]
        await compute(copy.apply, records)
    return found


def _last_checkpoint(batch: list[Received]) -> tuple[Checkpoint, int] | None:
    for message in reversed(batch):
        if message.key == CHECKPOINT_KEY and message.value:
            return Checkpoint.decode(message.value), message.offset
    return None
