"""Read from intake's state topic which terms the communities have."""

from collections import defaultdict
from collections.abc import Collection

import orjson

from settlement.intake.stage import load_context
from settlement.intake.state import IntakeContext
from settlement.model.store import MemoryStore
from streams.kafka.client.log import Log
from streams.kafka.client.topics import Topics, state_topic

_COUNT_BYTES = 4  # the first part of a value begins with the number of parts
_OF_TERMS = ("setup", "progress", "config/")


def intake_contexts(log: Log, topics: Topics, wanted: Collection[str]) -> dict[str, IntakeContext]:
    """Read the terms and the progress that the workers have committed for those communities."""
    parts = defaultdict[tuple[str, str], dict[int, bytes]](dict)
    for partition in sorted(set(map(topics.home, wanted))):
        for record in log.all_of(topics.place(state_topic("intake"), partition)):
            if record.key and record.key.startswith(b"["):
                community, key, part = orjson.loads(record.key)
                if community in wanted and key.startswith(_OF_TERMS):
                    parts[community, key][part] = record.value or b""
    stores = defaultdict[str, MemoryStore](MemoryStore)
    for (community, key), own in parts.items():
        if value := b"".join(own[part] for part in sorted(own))[_COUNT_BYTES:]:
            stores[community].put(key, value)
    return {name: context for name, store in stores.items() if (context := load_context(store))}
