"""A worker's peak resident memory on a generated stream, and on one ten times as long.

    python -m benchmarks.worker_memory [--days 60]

It starts a broker of its own, and reads the peak from Linux's /proc.
"""

import argparse
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from harness.communities import BATTERY, MONDAY, community
from harness.installation import Installation, local_broker
from settlement.model.blocks import Input
from settlement.model.inputs import HAS_ENERGY, Configure, Flush, Readings
from streams.kafka.tools.replay import replay

COMMUNITIES = ("elm", "ash")  # one on each of two partitions
MEMBERS = [f"home-{number:02}" for number in range(50)]
INTERVALS_PER_DAY, INTERVAL_S = 96, 900
TIMES_AS_LONG = 10


def stream(days: int) -> Iterator[Input]:
    members = [{"id": m, "battery": None if n % 5 else BATTERY} for n, m in enumerate(MEMBERS)]
    for name in COMMUNITIES:
        config = community(members, id=name, interval_minutes=INTERVAL_S // 60)
        yield Configure(community=name, config=config, source="")
    random = np.random.default_rng(0)
    for day in range(days):
        for name in COMMUNITIES:
            yield one_day(name, day, random)
    for name in COMMUNITIES:
        yield Flush(community=name, source="")


def one_day(name: str, day: int, random: np.random.Generator) -> Readings:
    interval, meter = np.divmod(np.arange(INTERVALS_PER_DAY * len(MEMBERS)), len(MEMBERS))
    need_wh, zeros = random.integers(-400, 600, len(interval)), np.zeros_like(interval)
    return Readings(
        community=name,
        meters=MEMBERS,
        meter=meter,
        start_s=int(MONDAY.timestamp()) + (day * INTERVALS_PER_DAY + interval) * INTERVAL_S,
        values=np.stack([need_wh.clip(0), (-need_wh).clip(0), zeros], axis=1),
        flags=zeros + HAS_ENERGY,
        sources=[""],
        source=zeros,
        line=zeros,
    )


def peak_mb(installation: Installation, days: int, *, worker_first: bool) -> float:
    topics = installation.create_topics(2)
    if worker_first:
        worker = installation.start_worker(session_timeout=30).wait_until_running(partitions=8)
    replay(installation.connection, topics, stream(days))
    if not worker_first:
        worker = installation.start_worker(session_timeout=30).wait_until_assigned()
    bills = len(COMMUNITIES) * len(MEMBERS) * 24 * days
    while worker.metric("wattpool_records_total", topic="billing") < bills:
        time.sleep(1)
    status = Path(f"/proc/{worker.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024 / 1e6


def measure(days: int, *, worker_first: bool) -> float:
    with (
        tempfile.TemporaryDirectory() as name,
        local_broker(Path(name)) as broker,
        closing(Installation(broker.bootstrap, "memory", Path(name))) as installation,
    ):
        peak = peak_mb(installation, days, worker_first=worker_first)
    readings = len(COMMUNITIES) * len(MEMBERS) * INTERVALS_PER_DAY * days
    print(f"  {days:>5} days, {readings:>10,} readings: {peak:.0f} MB", flush=True)
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure a worker's peak resident memory.")
    parser.add_argument("--days", type=int, default=60, help="of the short stream")
    days = parser.parse_args().days
    for worker_first in (False, True):
        print(f"Worker started {'before' if worker_first else 'after'} the replay", flush=True)
        short, long = (measure(d, worker_first=worker_first) for d in (days, days * TIMES_AS_LONG))
        print(f"  ratio {long / short:.2f}", flush=True)


if __name__ == "__main__":
    main()
