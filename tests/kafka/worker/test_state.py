import asyncio
import random
from contextlib import closing
from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition

from streams.errors import InputError
from streams.kafka.client.topics import PART_BYTES
from streams.kafka.worker.checkpoint import CHECKPOINT_KEY, FORMAT_VERSION, Checkpoint
from streams.kafka.worker.compute import compute
from streams.kafka.worker.local_copy import LocalCopy
from streams.kafka.worker.restore import restore, resume_offset

PLACE = TopicPartition("state", 0)


@pytest.fixture
def copy(tmp_path):
    with closing(LocalCopy.claim(tmp_path, "intake-0")) as opened:
        yield opened


def test_a_large_value_is_cut_in_parts_and_its_spare_parts_are_deleted(copy):
    large = random.Random(1).randbytes(2 * PART_BYTES + 1)
    records = list(copy.records_for("elm", "k", large))
    copy.apply(records)
    assert len(records) == 3
    assert copy.get("elm", "k") == large

    first, *tombstones = copy.records_for("elm", "k", b"")
    assert [value for _, value in tombstones] == [None, None]
    copy.apply([first])  # as a copy would that slept until the tombstones had expired
    assert copy.get("elm", "k") == b""

    copy.apply(list(copy.records_for("elm", "k", None)))
    assert copy.get("elm", "k") is None
    assert copy.communities() == []


def test_two_workers_on_one_host_never_share_a_file(copy, tmp_path):
    copy.apply(list(copy.records_for("elm", "k", b"mine")))
    with closing(LocalCopy.claim(tmp_path, "intake-0")) as other:
        assert other.get("elm", "k") is None


def test_a_damaged_file_is_replaced(tmp_path):
    (tmp_path / "intake-0.0.sqlite").write_bytes(b"not a database" * 100)
    with closing(LocalCopy.claim(tmp_path, "intake-0")) as copy:
        assert copy.bookmark() is None


class StateTopic:
    def __init__(self):
        self.records = []
        self.checkpoint = Checkpoint()
        self.lowest_read = None

    def commit(self, key, value):
        self.checkpoint.sent += 1
        self.records.append((b'["elm","%b",0]' % key.encode(), b"\0\0\0\1" + value))
        self.records.append((CHECKPOINT_KEY, self.checkpoint.encode()))

    async def start_of(self, place):
        return 0

    async def end_of(self, place):
        return len(self.records)

    async def read(self, place, start, end):
        self.lowest_read = start if self.lowest_read is None else min(start, self.lowest_read)
        key, value = self.records[start]
        return [SimpleNamespace(offset=start, key=key, value=value)], start + 1


def restored(topic, folder):
    async def scenario():
        copy = await compute(LocalCopy.claim, folder, "intake-0")
        try:
            checkpoint = await restore(topic, PLACE, copy)
            return checkpoint, [await compute(copy.get, "elm", key) for key in "ab"]
        finally:
            await compute(copy.close)

    topic.lowest_read = None
    return asyncio.run(scenario())


def test_a_restore_resumes_from_the_last_checkpoint_that_the_copy_saw(tmp_path):
    topic = StateTopic()
    topic.commit("a", b"1")
    restored(topic, tmp_path)
    topic.commit("b", b"2")
    assert restored(topic, tmp_path) == (topic.checkpoint, [b"1", b"2"])
    assert topic.lowest_read == 1


@pytest.mark.parametrize("commits", [0, 1, 5])
def test_a_copy_of_an_earlier_topic_with_the_same_name_is_wiped(tmp_path, commits):
    earlier, present = StateTopic(), StateTopic()
    earlier.commit("a", b"stale")
    earlier.commit("a", b"stale")
    restored(earlier, tmp_path)
    for _ in range(commits):
        present.commit("b", b"fresh")
    checkpoint, values = restored(present, tmp_path)
    assert (checkpoint.sent, values) == (commits, [None, b"fresh" if commits else None])


def test_state_from_a_later_release_is_refused(tmp_path):
    topic = StateTopic()
    topic.checkpoint.format = FORMAT_VERSION + 1
    topic.commit("a", b"1")
    with pytest.raises(InputError, match="upgrade this worker"):
        restored(topic, tmp_path)


def test_an_input_topic_that_ends_before_the_checkpoint_stops_the_worker():
    with pytest.raises(InputError, match="does not continue at offset 9"):
        asyncio.run(resume_offset(StateTopic(), PLACE, 9))
