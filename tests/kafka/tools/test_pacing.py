"""The pace of a replay, against a clock that moves only when it is told to."""

import pytest

from settlement.model.inputs import Flush, Readings
from settlement.model.messages import Reading
from streams.kafka.tools import replay


class Clock:
    now = 100.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


def block(*hours):
    rows = [Reading(meter="a", start=f"2026-03-01T{h:02}:00:00Z", import_wh=h) for h in hours]
    return Readings.of("elm", rows, [("file", 1)] * len(rows))


@pytest.mark.parametrize(("delay", "moments"), [(0, [0, 2, 4, 10, 10]), (3, [0, 3, 6, 10, 13])])
def test_an_interval_is_due_by_its_start_and_delays_do_not_add_up(monkeypatch, delay, moments):
    clock = Clock()
    monkeypatch.setattr(replay, "time", clock)
    released = []
    for _ in replay.paced([block(0, 0, 1), block(2, 5), Flush(community="elm", source="")], 1800):
        released.append(clock.now - 100)
        clock.sleep(delay)
    assert released == moments
