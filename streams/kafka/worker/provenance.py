"""Check that a stage's state belongs to this cluster and its topics, lest it bill twice."""

import orjson
from aiokafka import TopicPartition

from streams.errors import InputError
from streams.kafka.client.admin import REBUILD, Identity
from streams.kafka.client.reader import Reader
from streams.kafka.client.topics import HISTORY, STAGE_INPUTS, Topics, handoff_topic, state_topic
from streams.kafka.worker.checkpoint import CHECKPOINT_KEY, FORMAT_VERSION, Checkpoint
from streams.kafka.worker.transaction import Shard

_FIRST_LOOK = 8  # offsets from a topic's end


async def adopt(
    found: Checkpoint | None, shard: Shard, identity: Identity, reader: Reader
) -> Checkpoint:
    """Validate a restored checkpoint, or make a new one, and bind it to the cluster and topics."""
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
