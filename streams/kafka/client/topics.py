"""The topics' names and settings, and the assignment of communities to partitions."""

import re
from dataclasses import dataclass
from functools import lru_cache

from aiokafka import TopicPartition
from kafka.partitioner import murmur2

from settlement.model.base import MAX_ID_LENGTH, MAX_MEMBERS
from settlement.model.messages import INPUT_TOPICS, MAX_INPUT_BYTES
from settlement.model.records import OUTPUT_TOPICS
from streams.errors import InputError

# Each stage's input. A handoff topic is named after the stage that writes it.
STAGE_INPUTS = {
    "intake": "readings",
    "formation": "intake.log",
    "dispatch": "formation.log",
    "settlement": "dispatch.log",
}
ORDER = "order"  # where intake took each message of `control` and `forecasts` among the readings
HISTORY = "history"  # the inputs that `rebuild` has brought from another prefix
SCHEDULES = "schedules"  # an output, which `verify` and `rebuild` take as an input too
STATUS = "status"  # what each stage knows of each community, by `stage/community`
QUESTIONS, ANSWERS = "exchange.questions", "exchange.answers"  # to and from external plants
PART_BYTES = 900_000
ENVELOPE_BYTES = 48_588  # brings a megabyte to Kafka's default limit for a batch

BROKERS_TIME = {"message.timestamp.type": "LogAppendTime"}  # which orders the three input topics
_KEEP_FOREVER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
_FOR_TWO_DAYS = {"cleanup.policy": "delete", "retention.ms": "172800000", "segment.ms": "86400000"}
# The segment being written is never compacted, and a restore has to read all of it.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(32 * 2**20)}
# A broker that is away for longer never learns of a deletion, and its replica keeps the key.
_COMPACTED["delete.retention.ms"] = str(30 * 86_400_000)


def handoff_topic(stage: str) -> str:
    return f"{stage}.log"


def state_topic(stage: str) -> str:
    return f"{stage}.state"


def topic_settings() -> dict[str, dict[str, str]]:
    """Return the settings of every topic, keyed by its name without the prefix."""
    permanent = (*INPUT_TOPICS, *OUTPUT_TOPICS, *STAGE_INPUTS.values(), ORDER, HISTORY)
    logs = dict.fromkeys(permanent, _KEEP_FOREVER)
    logs |= dict.fromkeys(INPUT_TOPICS, _KEEP_FOREVER | BROKERS_TIME)
    logs |= dict.fromkeys((QUESTIONS, ANSWERS), _FOR_TWO_DAYS)
    states = {state_topic(stage): _COMPACTED for stage in STAGE_INPUTS}
    # `wattpool status` reads all of it, so it is compacted soon.
    states[STATUS] = _COMPACTED | {"segment.ms": "3600000"}
    return {
        topic: settings | {"max.message.bytes": str(largest_batch(topic))}
        for topic, settings in (logs | states).items()
    }


def largest_batch(topic: str) -> int:
    if topic == "coalitions":
        # One record names every member: four bytes a character, and punctuation.
        return MAX_MEMBERS * (4 * MAX_ID_LENGTH + 5) + ENVELOPE_BYTES
    if topic in (SCHEDULES, QUESTIONS, ANSWERS):
        return MAX_INPUT_BYTES["control"]  # each pair and interval; each interval and price
    if topic == HISTORY:
        return MAX_INPUT_BYTES["control"] + 2 * ENVELOPE_BYTES  # any input, and its headers
    return MAX_INPUT_BYTES.get(topic, MAX_INPUT_BYTES["readings"]) + ENVELOPE_BYTES


def full_name(prefix: str, topic: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}", prefix):
        raise InputError(
            f"use up to 100 letters, digits, '.', '_' and '-': {prefix!r}", field="prefix"
        )
    return f"{prefix}.{topic}"


@dataclass(frozen=True)
class Topics:
    """One installation's topics. They all have the same number of partitions."""

    prefix: str
    partitions: int

    def name(self, topic: str) -> str:
        return f"{self.prefix}.{topic}"

    def place(self, topic: str, partition: int) -> TopicPartition:
        return TopicPartition(self.name(topic), partition)

    def places(self, topic: str) -> list[TopicPartition]:
        return [self.place(topic, partition) for partition in range(self.partitions)]

    def short(self, name: str) -> str:
        return name[len(self.prefix) + 1 :]

    def home(self, community: str) -> int:
        """The partition that Java's default partitioner gives to the community's id."""
        return _key_hash(community) % self.partitions


@lru_cache(maxsize=16_384)
def _key_hash(community: str) -> int:
    return int(murmur2(community.encode())) & 0x7FFFFFFF
