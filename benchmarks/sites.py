"""A broker for the Kafka benchmarks, and a fresh set of topics for each measurement."""

import os
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from harness.installation import Installation, Worker, local_broker
from harness.processes import WATTPOOL, Process, wait_for

STAGES = 4


@contextmanager
def broker() -> Iterator[str]:
    with TemporaryDirectory() as folder, local_broker(Path(folder)) as running:
        yield running.bootstrap


@contextmanager
def site(bootstrap: str, partitions: int) -> Iterator[Installation]:
    prefix = f"bench-{uuid.uuid4().hex[:8]}"
    with (
        TemporaryDirectory() as folder,
        closing(Installation(bootstrap, prefix, Path(folder))) as installation,
    ):
        installation.create_topics(partitions)
        yield installation


def start_workers(
    installation: Installation, count: int, launcher: list[str] = WATTPOOL
) -> list[Worker]:
    """Running, each with its share of the partitions."""
    workers = [
        installation.start_worker(session_timeout=120, launcher=launcher) for _ in range(count)
    ]
    shares = [STAGES * installation.topics.partitions // count] * count

    def shared_out() -> bool:
        return [worker.metric("wattpool_partitions") for worker in workers] == shares

    wait_for(shared_out, "the partitions to be shared out", workers)
    return workers


def cpu_seconds(process: Process) -> float:
    """Of all its threads, in user and kernel mode, from Linux's /proc."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
