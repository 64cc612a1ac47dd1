"""Track what was published for a community, so that an old replay repeats and reverts nothing."""

import heapq
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from settlement.checks import checked_schedule
from settlement.model.base import ConfigError
from settlement.model.config import Community
from settlement.model.messages import ConfigureMessage, ReceiptMessage
from streams.kafka.client.connection import Connection
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import Topics
from streams.kafka.tools.replay import send_control
from streams.wire.parsing import parse

_ENTRIES_PER_MESSAGE = 500  # each may have three names of the greatest length


@dataclass
class Published:
    """The digests of a community's files and configurations, oldest first."""

    files: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    last_start_s: int = 0  # the start of the files' latest reading, if a receipt gives it

    def note(self, message: ConfigureMessage | ReceiptMessage) -> None:
        if isinstance(message, ConfigureMessage):
            with suppress(ConfigError):  # intake has rejected it
                self.terms.append(checked_schedule(message.config).digest)
            return
        self.files += message.files
        self.terms += message.terms
        if message.withdrawn:
            self.files = [digest for digest in self.files if digest not in message.withdrawn]
            self.last_start_s = 0
        if message.last_start:
            self.last_start_s = max(self.last_start_s, int(message.last_start.timestamp()))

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
            if (
                isinstance(message, ReceiptMessage | ConfigureMessage)
                and message.community == community
            ):
                found.note(message)
    return found


def publish_receipt(connection: Connection, topics: Topics, community: str, **lists: Any) -> None:
    """Publish the fields of a receipt, cutting long lists into several messages."""
    last_start = lists.pop("last_start", None)
    for first in range(0, max(map(len, lists.values())), _ENTRIES_PER_MESSAGE):
        part = {name: some[first : first + _ENTRIES_PER_MESSAGE] for name, some in lists.items()}
        receipt = ReceiptMessage(community=community, type="receipt", last_start=last_start, **part)
        send_control(connection, topics, receipt)
