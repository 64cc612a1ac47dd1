import asyncio
import random
from contextlib import closing

import pytest
from aiokafka import TopicPartition

from streams.errors import InputError
from streams.kafka.client.batches import Received
from streams.kafka.client.topics import PART_BYTES
from streams.kafka.worker.checkpoint import CHECKPOINT_KEY, FORMAT_VERSION, Checkpoint
from streams.kafka.worker.local_copy import DamagedCopyError, LocalCopy
from streams.kafka.worker.restore import restore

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
        self.records, self.lowest_read = {}, None
        self.checkpoint, self._end = Checkpoint(), 0
        self._truth = LocalCopy(":memory:")

    def commit(self, key, value):
        records = list(self._truth.records_for("elm", key, value))
        self.checkpoint.sent += 1
        self.checkpoint.digest = self._truth.digest_after(records)
        self._truth.apply(records)
        for record in [*records, (CHECKPOINT_KEY, self.checkpoint.encode())]:
            self.records[self._end] = record
            self._end += 1

    def compact(self):
        latest = {key: offset for offset, (key, _) in self.records.items()}
        self.records = {at: self.records[at] for at in latest.values() if self.records[at][1]}

    async def start_of(self, place):
        return 0

    async def between(self, place, start, end):
        self.lowest_read = start if self.lowest_read is None else min(start, self.lowest_read)
        for offset in sorted(at for at in self.records if start <= at < end):
            yield [Received(*place, offset, *self.records[offset])]


def restored(topic, folder):
    topic.lowest_read = None
    with closing(LocalCopy.claim(folder, "intake-0")) as copy:
        checkpoint = asyncio.run(restore(topic, PLACE, copy, topic._end))
        return checkpoint, [copy.get("elm", key) for key in "ab"]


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
    assert (checkpoint.sent if checkpoint else 0) == commits
    assert values == [None, b"fresh" if commits else None]


@pytest.mark.parametrize("seed", range(20))
def test_a_copy_of_any_age_ends_as_the_truth_whatever_was_compacted(tmp_path, seed):
    chance, topic, truth = random.Random(seed), StateTopic(), dict.fromkeys("ab")
    for _ in range(30):
        key, value = chance.choice("ab"), chance.choice([None, chance.randbytes(3)])
        topic.commit(key, value)
        truth[key] = value
        if chance.random() < 0.3:
            topic.compact()
        if chance.random() < 0.3:
            assert restored(topic, tmp_path)[1] == list(truth.values())


def test_a_topic_that_has_lost_a_record_is_refused(tmp_path):
    topic = StateTopic()
    topic.commit("a", b"1")
    topic.commit("b", b"2")
    del topic.records[0]
    with pytest.raises(InputError, match="state/0 does not hold the state that was written"):
        restored(topic, tmp_path)


def test_a_value_that_has_changed_on_disk_is_noticed(copy):
    copy.apply(list(copy.records_for("elm", "k", b"right")))
    copy._db.execute("UPDATE records SET value = x'0000000177'")
    with pytest.raises(DamagedCopyError):
        copy.get("elm", "k")


def test_state_from_a_later_release_is_refused(tmp_path):
    topic = StateTopic()
    topic.checkpoint.format = FORMAT_VERSION + 1
    topic.commit("a", b"1")
    with pytest.raises(InputError, match="upgrade this worker"):
        restored(topic, tmp_path)
