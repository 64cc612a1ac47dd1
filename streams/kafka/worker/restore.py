"""Bring a local copy up to the end of its state topic, and prove that it is."""

from aiokafka import TopicPartition

from streams.errors import InputError
from streams.kafka.client.reader import LostDataError, Reader
from streams.kafka.worker.checkpoint import CHECKPOINT_KEY, Checkpoint
from streams.kafka.worker.compute import compute
from streams.kafka.worker.local_copy import LocalCopy

# Compaction can take a tombstone from ahead of a slow reader, so one failure proves nothing.
_ATTEMPTS = 3


async def restore(
    reader: Reader, place: TopicPartition, copy: LocalCopy, end: int
) -> Checkpoint | None:
    """Restore the copy, and return the checkpoint, if any. The previous owner must be fenced.

    A copy may have missed a tombstone, come from another cluster, or be newer than a backup.
    Whatever the cause, its digest then differs from the checkpoint's, and it is made anew.
    """
    bookmark, start = await compute(copy.bookmark), await reader.start_of(place)
    if bookmark is not None:
        found = await _replay(reader, place, copy, max(bookmark, start), end)
        if found and found.digest == copy.digest:
            return found
    for _ in range(_ATTEMPTS):
        await compute(copy.wipe)
        found = await _replay(reader, place, copy, await reader.start_of(place), end)
        if found.digest in (None, copy.digest) if found else not copy.digest:
            return found
    await compute(copy.wipe)
    raise InputError(
        f"{place.topic}/{place.partition} does not hold the state that was written. It was not "
        "only compacted, or a broker was away for longer than delete.retention.ms. Restore it,"
        " or make a new prefix with `wattpool rebuild`"
    )


async def resume_offset(reader: Reader, place: TopicPartition, checkpointed: int | None) -> int:
    """Return the offset at which to resume an input topic, or raise if the topic has lost it."""
    start = await reader.start_of(place)
    if checkpointed is None:
        return start
    if checkpointed < start or not await reader.reaches(place, checkpointed):
        raise LostDataError(place, checkpointed)
    return checkpointed


async def _replay(
    reader: Reader, place: TopicPartition, copy: LocalCopy, start: int, end: int
) -> Checkpoint | None:
    """Apply the state records from `start` to `end`, and return the last checkpoint among them."""
    found = None
    async for batch in reader.between(place, start, end):
        last = next((m for m in reversed(batch) if m.key == CHECKPOINT_KEY and m.value), None)
        found = Checkpoint.decode(last.value or b"") if last else found
        records = [(m.key, m.value) for m in batch if m.key and m.key != CHECKPOINT_KEY]
        await compute(copy.apply, records, last.offset if last else None)
    return found
