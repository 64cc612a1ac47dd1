"""Notice that the MQTT broker has lost the bridge's session, and what was queued in it.

The broker says only whether it has one, and has none at a very first start either. The bridge
keeps no state, so it marks what it writes to Kafka, and looks for that mark when it starts.
"""

import asyncio
import hashlib
import logging

from aiokafka import TopicPartition
from prometheus_client import Counter

from streams.errors import InputError
from streams.kafka.client.connection import KAFKA_ERRORS, Connection
from streams.kafka.client.reader import Reader, open_reader
from streams.kafka.client.topics import Topics
from streams.live.config import Mqtt

log = logging.getLogger(__name__)

_HEADER = "mqtt-session"
_DEPTHS = (10, 10_000)  # offsets from the end; mostly the very last record has the mark
_SEARCH_S = 10


class MqttSession:
    def __init__(self, config: Mqtt, connection: Connection, topics: Topics) -> None:
        self._config, self._connection, self._topics = config, connection, topics
        self.client_id = config.client_id or f"{topics.prefix}-bridge"
        self._mark = hashlib.sha256(self.client_id.encode()).hexdigest()[:12].encode()
        self.headers = [(_HEADER, self._mark)]
        self._existed = False
        self._lookup_error = ""  # why it is not known whether one existed
        # Made here, so that no other command serves it.
        self._lost = Counter("wattpool_mqtt_sessions_lost", "Sessions that the MQTT broker lost.")

    async def find_earlier(self) -> None:
        """Look in Kafka for an earlier session's mark. Call it before the first connection."""
        if not self._config.needs_session:
            return
        partitions = sorted({self._topics.home(entry.community) for entry in self._config.inputs})
        places = [self._topics.place("readings", home) for home in partitions]
        try:
            async with asyncio.timeout(_SEARCH_S), open_reader(self._connection) as reader:
                self._existed = await self._is_marked(reader, places)
        except (*KAFKA_ERRORS, InputError) as error:
            self._lookup_error = repr(error)

    def connected(self, present: bool) -> None:
        if self._config.needs_session and not present:
            self._report_absence()
        self._existed = True

    def _report_absence(self) -> None:
        if self._existed:
            self._lost.inc()
            log.warning(
                "the MQTT broker has lost the session %s: readings published while the bridge "
                "was away are missing; send them again",
                self.client_id,
            )
        elif self._lookup_error:
            log.warning(
                "the MQTT broker has no session %s: unless this is the first start, readings are "
                "missing. Kafka could not tell: %s",
                self.client_id,
                self._lookup_error,
            )
        else:
            log.info("starting the MQTT session %s", self.client_id)

    async def _is_marked(self, reader: Reader, places: list[TopicPartition]) -> bool:
        ends = await reader.ends_of(places)
        for depth in _DEPTHS:
            for place, end in ends.items():
                offset = max(await reader.start_of(place), end - depth)
                while offset < end:
                    batch, offset = await reader.read(place, offset, end)
                    if any(message.header(_HEADER) == self._mark for message in batch):
                        return True
        return False
