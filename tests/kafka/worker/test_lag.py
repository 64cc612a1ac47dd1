import asyncio
from types import SimpleNamespace

import pytest
from aiokafka import TopicPartition

from streams.kafka.client.reader import LostDataError
from streams.kafka.worker import lag


class Partition:
    """Written as text: `r` is a record, `.` a marker or an aborted record, `x` has expired."""

    def __init__(self, monkeypatch):
        self.now = self.reads = 0
        monkeypatch.setattr(lag, "monotonic", lambda: self.now)
        self.backlog = lag.Backlog(TopicPartition("topic", 0))

    async def start_of(self, place):
        return self.log.count("x")

    async def read(self, place, start, end):
        self.reads += 1
        if self.log[start] == "x":
            raise LostDataError(place, start)
        return [SimpleNamespace(offset=n) for n in range(start, end) if self.log[n] == "r"], end

    def measure(self, log, committed):
        """The lag and the stall, ten seconds after the last time."""
        self.log, self.now = log, self.now + 10
        asyncio.run(self.backlog.measure(self, committed, len(log)))
        return self.backlog.offsets, self.backlog.stalled_s


@pytest.fixture
def partition(monkeypatch):
    return Partition(monkeypatch)


def test_markers_and_aborted_records_at_the_end_are_no_lag(partition):
    assert partition.measure("", -1) == (0, 0)
    assert partition.measure("rr.", 2) == (0, 0)
    assert partition.measure("rr." + "." * 50, 2) == (0, 0)


def test_lag_and_stall_rise_while_a_stage_is_stuck_and_its_head_is_fetched_once(partition):
    assert partition.measure("r.r.", 1) == (2, 0)
    assert partition.measure("r.r.", 1) == (2, 10)
    assert partition.measure("r.r.rrr.", 1) == (6, 20)
    assert partition.reads == 1
    assert partition.measure("r.r.rrr.", 3) == (4, 0)


def test_a_quiet_spell_does_not_count_as_a_stall(partition):
    assert [partition.measure("r.", 1) for _ in range(3)] == [(0, 0)] * 3
    assert partition.measure("r.r", 1) == (1, 0)


def test_a_stage_in_full_flow_costs_no_fetch(partition):
    assert [partition.measure("r" * 100, done) for done in (10, 20)] == [(90, 0), (80, 0)]
    assert partition.reads == 0


def test_a_stage_that_never_ran_is_behind_by_what_has_not_expired(partition):
    assert partition.measure("xxxrr", -1) == (2, 0)
