"""Bring a local copy up to the end of its state topic, and prove that it is."""

import orjson
from aiokafka import TopicPartition

from streams.errors import InputError
from streams.kafka.client.admin import REBUILD, Identity
from streams.kafka.client.reader import LostDataError, Reader
from streams.kafka.client.topics import HISTORY, STAGE_INPUTS, Topics, handoff_topic, state_topic
from streams.kafka.worker.checkpoint import CHECKPOINT_KEY, FORMAT_VERSION, Checkpoint
from streams.kafka.worker.compute import compute
from streams.kafka.worker.local_copy import LocalCopy
from streams.kafka.worker.transaction import Shard

# Compaction can take a tombstone from ahead of a slow reader, so one failure proves nothing.
_ATTEMPTS = 3
_FIRST_LOOK = 8  # offsets from a topic's end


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


async def adopt(
    found: Checkpoint | None, shard: Shard, identity: Identity, reader: Reader
) -> Checkpoint:
    """Check that a stage's state belongs to this cluster and its topics, lest it bill twice.

    Returns the restored checkpoint, or a new one, bound to them.
    """
    topics, stage, partition = shard
    state = f"{topics.name(state_topic(stage))}/{partition}"
    for topic in () if found else _output_topics(stage):
        if await _has_held_records(reader, topics.place(topic, partition)):
            raise InputError(
                f"{state} is empty, but {topics.name(topic)} shows that this stage has run. "
                f"Starting afresh would issue everything again. {REBUILD}"
            )
    checkpoint = found or Checkpoint()
    if checkpoint.partitions not in (0, topics.partitions):
        raise _repartitioned(topics)
    if checkpoint.cluster not in ("", identity.cluster):
        raise InputError(f"{state} was written on another cluster, whose offsets differ. {REBUILD}")
    ids = {topic: identity.topic_ids[topic] for topic in _bound_topics(stage)}
    for topic, _ in sorted(checkpoint.topic_ids.items() - ids.items()):
        raise InputError(
            f"{topics.name(topic)} has been deleted and made again since {state} was written. "
            f"{REBUILD}"
        )
    belongs = {"cluster": identity.cluster, "topic_ids": ids, "partitions": topics.partitions}
    return checkpoint.model_copy(update=belongs | {"format": FORMAT_VERSION})


async def refuse_added_partitions(reader: Reader, topics: Topics) -> None:
    """Raise if partitions were added. This runs first, as a new partition has no state to check."""
    ends = await reader.ends_of(topics.places(state_topic("intake")))
    for place, end in ends.items() if not all(ends.values()) else ():
        checkpoint = await _last_checkpoint(reader, place, end)
        if checkpoint and checkpoint.partitions == topics.partitions:
            return
        if checkpoint and (checkpoint.partitions or await _has_misplaced(reader, topics, place)):
            raise _repartitioned(topics)


def identity_change(before: Identity, now: Identity, topics: Topics) -> InputError | None:
    """Return an error if partitions were added or a topic deleted while the worker was running."""
    if now.partitions > before.partitions:
        return _repartitioned(Topics(topics.prefix, now.partitions))
    for topic, _ in sorted(before.topic_ids.items() - now.topic_ids.items()):
        return InputError(
            f"{topics.name(topic)} has been deleted. Start the worker again, and it says whether "
            "it can go on"
        )
    return None


def _repartitioned(topics: Topics) -> InputError:
    return InputError(
        f"partitions have been added to the topics of {topics.prefix}, so communities would move "
        "away from their state and be billed afresh. `wattpool rebuild` with the option "
        f"`partitions` {topics.partitions} makes a prefix with that many"
    )


def _output_topics(stage: str) -> list[str]:
    return (
        ["billing", "statements", "invoices"] if stage == "settlement" else [handoff_topic(stage)]
    )


def _bound_topics(stage: str) -> list[str]:
    sides = ["forecasts", "control", HISTORY] if stage == "intake" else []
    handoffs = [] if stage == "settlement" else [handoff_topic(stage)]
    return [state_topic(stage), STAGE_INPUTS[stage], *sides, *handoffs]


async def _has_held_records(reader: Reader, place: TopicPartition) -> bool:
    if await reader.start_of(place):
        return True
    return bool((await reader.read(place, 0, await reader.end_of(place)))[0])


async def _last_checkpoint(reader: Reader, place: TopicPartition, end: int) -> Checkpoint | None:
    start, reach = await reader.start_of(place), _FIRST_LOOK
    while end > start:
        first, value = max(end - reach, start), None
        async for batch in reader.between(place, first, end):
            value = next((m.value for m in reversed(batch) if m.key == CHECKPOINT_KEY), value)
        if value:
            return Checkpoint.decode(value)
        end, reach = first, 8 * reach
    return None


async def _has_misplaced(reader: Reader, topics: Topics, place: TopicPartition) -> bool:
    """Whether a state partition has another's communities, which shows format 1 repartitioned."""
    async for batch in reader.between(
        place, await reader.start_of(place), await reader.end_of(place)
    ):
        keys = {m.key for m in batch if m.key and m.value and m.key != CHECKPOINT_KEY}
        if any(topics.home(orjson.loads(key)[0]) != place.partition for key in keys):
            return True
    return False
