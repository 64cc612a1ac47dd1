"""What has been published for a community, so that an old replay repeats and reverts nothing."""

import heapq
from contextlib import suppress
from dataclasses import dataclass, field

from settlement.checks import checked_schedule
from settlement.model.base import ConfigError
from settlement.model.config import Community
from settlement.model.messages import MAX_BATCH, ConfigureMessage, ReceiptMessage
from streams.kafka.client.connection import Connection
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import Topics
from streams.kafka.tools.replay import send_control
from streams.wire.parsing import parse


@dataclass
class Published:
    """Digests, oldest first."""

    files: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)

    def note(self, message: ConfigureMessage) -> None:
        with suppress(ConfigError):  # intake has rejected it
            self.terms.append(checked_schedule(message.config).digest)

    def has_replaced(self, config: Community) -> bool:
        digest = checked_schedule(config).digest
        return digest in self.terms and digest != self.terms[-1]


def published(connection: Connection, topics: Topics, community: str) -> Published:
    found = Published()
    with open_log(connection) as log:
        partitions = map(log.all_of, topics.places("control"))
        for received in heapq.merge(*partitions, key=lambda message: message.timestamp_ms):
            value = received.value or b""
            if b'"receipt"' not in value and b'"configure"' not in value:
                continue
            message = parse("control", value, received.topic)[-1]
            if isinstance(message, ReceiptMessage) and message.community == community:
                found.files += message.files
                found.terms += message.terms
            elif isinstance(message, ConfigureMessage) and message.community == community:
                found.note(message)
    return found


def publish_receipt(
    connection: Connection, topics: Topics, community: str, given: Published
) -> None:
    for first in range(0, max(len(given.files), len(given.terms)), MAX_BATCH):
        files, terms = (some[first : first + MAX_BATCH] for some in (given.files, given.terms))
        receipt = ReceiptMessage(community=community, type="receipt", files=files, terms=terms)
        send_control(connection, topics, receipt)
