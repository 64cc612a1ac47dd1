"""The one order of a partition's inputs, and that no handoff is passed over."""

import asyncio
from contextlib import closing
from random import Random

import pytest

from settlement.model import codec
from settlement.model.handoffs import Flushed
from streams.kafka.client.batches import Received
from streams.kafka.client.inputs import Feed, sources_of
from streams.kafka.client.reader import Fetched, LostDataError
from streams.kafka.worker.handoffs import HandoffSteps
from streams.kafka.worker.transaction import SEQUENCE_HEADER
from tests.kafka.in_memory import TOPICS, Partition


class Brokers:
    """Messages arrive between any two fetches, and a fetch may return only some."""

    def __init__(self, chance, to_come, at_once):
        self._chance, self._to_come, self._at_once, self.written = chance, to_come, at_once, []

    async def fetch(self, offsets, wait_s):
        answers = {}
        for place, offset in self._chance.sample(sorted(offsets.items()), len(offsets)):
            for _ in range(min(self._chance.randrange(self._at_once), len(self._to_come))):
                self._append(self._to_come.pop())
            there = [m for m in self.written if (m.topic, m.partition) == place]
            some = there[offset:][: self._chance.randint(1, 5)]
            answers[place] = Fetched(some, offset + len(some), len(there), len(there))
        return answers

    def _append(self, place):
        offset = sum((m.topic, m.partition) == place for m in self.written)
        self.written.append(Received(*place, offset, None, b"", (), len(self.written) + 1, True))


@pytest.mark.parametrize("at_once", [2, 6, 1000], ids=["keeping up", "behind", "starting late"])
@pytest.mark.parametrize("seed", range(10))
def test_inputs_are_taken_as_they_were_written_however_far_the_worker_lags(seed, at_once):
    chance, places = Random(seed), sources_of(TOPICS, 0)
    live = [place for place in places if "history" not in place.topic]
    brokers = Brokers(chance, chance.choices(live, k=80), at_once)

    async def take_all():
        feed, taken = Feed(brokers, TOPICS, dict.fromkeys(places, 0)), []
        while len(taken) < 80:
            taken += await feed.take(0)
        return taken

    assert asyncio.run(take_all()) == brokers.written


def test_a_handoff_missing_from_the_topic_is_never_passed_over():
    value = codec.encode(Flushed(community="elm"))
    with closing(Partition()) as partition:
        steps = HandoffSteps(None, partition.parkings["formation"])
        for offset, number in ((0, b"0"), (4, b"2")):
            headers = [(SEQUENCE_HEADER, number)]
            steps._waiting.append(Received("test.intake.log", 0, offset, None, value, headers))
        with pytest.raises(LostDataError, match="log/0 does not continue at offset 1"):
            steps._step(partition.transaction("formation"))
