import asyncio
from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition

from streams.kafka.client.reader import BATCH_BYTES, LostDataError
from streams.kafka.worker import feed
from streams.kafka.worker.feed import SEQUENCE_HEADER, Feed, Inbox

PLACE = TopicPartition("topic", 0)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(feed, "IDLE_S", 0.001)


def message(offset, sequence=None, value=b""):
    headers = [] if sequence is None else [(SEQUENCE_HEADER, b"%d" % sequence)]
    return SimpleNamespace(offset=offset, key=None, value=value, headers=headers)


class Log:
    """A partition in memory, read two messages at a time."""

    def __init__(self, messages):
        self.messages = messages
        self.reads = 0

    async def end_of(self, place):
        return self.messages[-1].offset + 1

    async def read(self, place, start, end):
        self.reads += 1
        batch = [m for m in self.messages if m.offset >= start][:2]
        return batch, batch[-1].offset + 1


def offsets_taken(log, delivered, offset=0, sequence=None):
    async def take_all():
        inbox, taken = Inbox(), []
        for index in delivered:
            await inbox.put(log.messages[index])
        source = Feed("test", PLACE, inbox, log, offset, sequence)
        while batch := await source.take():
            taken += [m.offset for m in batch]
        return taken

    return asyncio.run(take_all())


@pytest.mark.parametrize("delivered", [[], [0, 1, 0, 1, 2], [0, 4, 5], [5], [3, 0, 1, 2, 3, 4, 5]])
@pytest.mark.parametrize("numbered", [False, True])
def test_each_message_comes_once_and_in_order_whatever_was_delivered(delivered, numbered):
    offsets = [0, 1, 2, 5, 6, 9]
    log = Log([message(offset, n if numbered else None) for n, offset in enumerate(offsets)])
    assert offsets_taken(log, delivered, sequence=0 if numbered else None) == offsets


def test_messages_below_the_checkpoint_are_skipped_and_markers_cost_no_second_read():
    log = Log([message(2 * n, n) for n in range(4)])
    assert offsets_taken(log, range(4), offset=3, sequence=2) == [4, 6]
    assert log.reads == 0


def test_a_handoff_missing_from_the_topic_itself_is_never_passed_over():
    with pytest.raises(LostDataError, match="topic/0 does not continue at offset 1"):
        offsets_taken(Log([message(0, 0), message(4, 2)]), [0, 1], sequence=0)


def test_a_full_inbox_holds_the_agent_back_until_there_is_room():
    async def scenario():
        inbox = Inbox()
        await inbox.put(message(0, value=bytes(BATCH_BYTES)))
        waiting = asyncio.create_task(inbox.put(message(1)))
        await asyncio.sleep(0)
        assert not waiting.done()
        inbox.pop()
        await waiting
        assert inbox.peek().offset == 1

    asyncio.run(scenario())
