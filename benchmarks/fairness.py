"""How long communities wait for their bills while another catches up, or while four are slow.

One worker serves them all. They report an hour each, one after another and round and round.
"""

import asyncio
import subprocess
import sys
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, nullcontext
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks.sites import STAGES, broker, site
from benchmarks.table import Row, print_table
from benchmarks.traffic import Message, Population, deliver
from benchmarks.usage import parser_for
from harness.installation import Installation, Worker
from harness.processes import PATIENCE_S, ROOT, WATTPOOL

RELEASE = "d575cf9"  # the last whose worker took all input in the order of its partition
PARTITIONS, MEMBERS, SLOW_MEMBERS, SLOW_COMMUNITIES = 4, 10, 60, 4
SEARCH = {"population": 5000, "iterations": 10_000, "patience": 10_000}
MOST_DELAY, MOST_CATCHING_UP = 5, 1.5


class Size(NamedTuple):
    communities: int = 300
    days: int = 30
    seconds: float = 15  # of the quiet phase, and of the one with slow communities
    apart_s: float = 0.2  # between one community's hour and the next one's


def renamed(messages: Iterator[Message], name: str) -> list[Message]:
    """Give the messages of a population of one to another community."""
    return [Message(name, value.replace(b"street-0", name.encode())) for _, value in messages]


def interval_messages(name: str, members: int, hours: range) -> list[Message]:
    """A batch for each interval, as a gateway sends them."""
    rows = [orjson.loads(value) for _, value in Population(1, members).singles(hours)]
    for row in rows:
        del row["community"]
    batches = (rows[first : first + members] for first in range(0, len(rows), members))
    return [Message(name, orjson.dumps({"community": name, "readings": b})) for b in batches]


def slow_configuration(name: str) -> Message:
    [(_, value)] = renamed(Population(1, SLOW_MEMBERS).configurations(), name)
    message: dict[str, Any] = orjson.loads(value)
    message["config"]["formation"] = {"method": "ga", "max_size": 5, "search": SEARCH}
    return Message(name, orjson.dumps(message))


class Load:
    """Sends the communities' hours, and times each from its last reading to its last bill."""

    def __init__(
        self, installation: Installation, worker: Worker, producer: AIOKafkaProducer, size: Size
    ) -> None:
        self.bills: Counter[str] = Counter()
        self.unready = 0
        self._topics, self._worker, self._producer = installation.topics, worker, producer
        self._size, self._population = size, Population(size.communities, MEMBERS)
        self._next = cycle(self._population.names)
        self._hours: Counter[str] = Counter()
        self._sent: dict[str, deque[float]] = {name: deque() for name in self._population.names}
        self._delays_ms: list[float] = []

    async def send(self, topic: str, messages: list[Message]) -> None:
        await deliver(self._producer, self._topics, topic, messages)

    async def until(self, condition: Callable[[], bool]) -> None:
        async with asyncio.timeout(PATIENCE_S):
            while not condition():
                assert self._worker.alive, self._worker.log
                await asyncio.sleep(0.01)

    async def follow(self, consumer: AIOKafkaConsumer) -> None:
        while True:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                for name in (record.key.decode() for record in records):
                    self.bills[name] += 1
                    if self._sent.get(name) and self.bills[name] % MEMBERS == 0:
                        self._delays_ms.append(1000 * (time.monotonic() - self._sent[name].pop()))

    async def begin(self) -> None:
        """Configure all, and bill their first hour."""
        await self.send("control", list(self._population.configurations()))
        await self.send("readings", [m for name in self._sent for m in self._next_hour(name)])
        await self.until(lambda: all(self.bills[name] == MEMBERS for name in self._sent))

    async def delays_ms(self, is_over: Callable[[], bool]) -> list[float]:
        """Send at a steady pace, whatever comes back, and then wait for the last bills."""
        self._delays_ms, due = [], time.monotonic()
        async with asyncio.timeout(PATIENCE_S):
            while not is_over():
                messages = self._next_hour(name := next(self._next))
                self._sent[name].appendleft(time.monotonic())
                await self.send("readings", messages)
                self.unready += await asyncio.to_thread(self._worker.status_of, "/readyz") != 200
                await asyncio.sleep((due := due + self._size.apart_s) - time.monotonic())
        await self.until(lambda: not any(self._sent.values()))
        return self._delays_ms

    async def for_a_while(self) -> list[float]:
        end = time.monotonic() + self._size.seconds
        return await self.delays_ms(lambda: time.monotonic() > end)

    async def catching_up(self) -> tuple[list[float], float]:
        """Return the others' delays, and the seconds until the backlog is billed."""
        hours = 24 * self._size.days
        backlog = interval_messages("gateway", MEMBERS, range(hours))
        await self.send("control", renamed(Population(1, MEMBERS).configurations(), "gateway"))

        async def catch_up() -> float:
            started = time.monotonic()
            await self.send("readings", backlog)
            await self.until(lambda: self.bills["gateway"] == MEMBERS * hours)
            return time.monotonic() - started

        seconds = asyncio.create_task(catch_up())
        return await self.delays_ms(seconds.done), await seconds

    async def beside_slow_ones(self) -> tuple[list[float], list[float]]:
        """Return the others' delays until the four are named as slow, and from then on."""
        names = [f"slow-{number}" for number in range(SLOW_COMMUNITIES)]
        await self.send("control", [slow_configuration(name) for name in names])
        for name in names:
            await self.send("readings", interval_messages(name, SLOW_MEMBERS, range(30)))
        named = [f"{name!r} is slow" for name in names]
        onset = await self.delays_ms(lambda: all(words in self._worker.log for words in named))
        return onset, await self.for_a_while()

    def _next_hour(self, name: str) -> list[Message]:
        self._hours[name] += 1
        return interval_messages(name, MEMBERS, range(self._hours[name] - 1, self._hours[name]))


@asynccontextmanager
async def running(bootstrap: str, size: Size, launcher: list[str]) -> AsyncIterator[Load]:
    with site(bootstrap, PARTITIONS) as installation:
        worker = installation.start_worker(session_timeout=120, launcher=launcher)
        worker.wait_until_running(STAGES * PARTITIONS)
        settings, billing = installation.connection.for_aiokafka(), installation.topics.places
        async with (
            AIOKafkaProducer(**settings) as producer,
            AIOKafkaConsumer(
                **settings, isolation_level="read_committed", auto_offset_reset="earliest"
            ) as consumer,
        ):
            consumer.assign([TopicPartition(*place) for place in billing("billing")])
            load = Load(installation, worker, producer, size)
            following = asyncio.create_task(load.follow(consumer))
            try:
                await load.begin()
                yield load
            finally:
                following.cancel()


def earlier_release() -> list[str]:
    """Return the command of the earlier release. Its folder is kept, with its compiled kernels."""
    if not (folder := ROOT / ".cache" / RELEASE).exists():
        folder.parent.mkdir(exist_ok=True)
        with TemporaryDirectory(dir=folder.parent) as temporary:
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
            (partial := Path(temporary) / RELEASE).mkdir()
            subprocess.run(["tar", "-x", "-C", partial], input=archive, check=True)
            partial.rename(folder)
    return [sys.executable, "-c", f"import sys; sys.path[0] = {str(folder)!r}; {WATTPOOL[-1]}"]


def delay_row(what: str, delays: list[float], quiet: list[float], most: int | None) -> Row:
    measured, against = (float(np.percentile(some, 99)) for some in (delays, quiet))
    figures, ratio = (f"{measured:,.0f} ms", f"{against:,.0f} ms"), measured / against
    return Row(what, *figures, ratio, *((f"≤ {most}", ratio <= most) if most else ()))


async def rows(bootstrap: str, size: Size, *, compare: bool = True) -> list[Row]:
    async with running(bootstrap, size, WATTPOOL) as load:
        quiet = await load.for_a_while()
        behind, seconds = await load.catching_up()
        onset, slow = await load.beside_slow_ones()
    what = f"99th percentile of {size.communities} communities' delay while one catches up"
    probes = len(quiet + behind + onset + slow)
    found = [
        delay_row(f"{what}, against a quiet time", behind, quiet, MOST_DELAY),
        delay_row("The same while four are slow", slow, quiet, MOST_DELAY),
        delay_row("The same while they turn slow, each with a backlog", onset, quiet, MOST_DELAY),
        Row(
            "Answers of `/readyz` other than 200, against all",
            *(str(load.unready), str(probes), load.unready / probes, "0", not load.unready),
        ),
    ]
    if not compare:
        return [*found, Row(f"Catching up on {size.days} days", f"{seconds:.1f} s", "", 1)]
    async with running(bootstrap, size, earlier_release()) as load:
        behind, before = await load.catching_up()
    ratio, figures = seconds / before, (f"{seconds:.1f} s", f"{before:.1f} s")
    what = f"Catching up on {size.days} days, against the second release"
    return [
        *found,
        Row(what, *figures, ratio, f"≤ {MOST_CATCHING_UP}", ratio <= MOST_CATCHING_UP),
        delay_row("The others' 99th percentile in that release", behind, quiet, None),
    ]


def measure() -> list[Row]:
    with broker() as bootstrap:
        return asyncio.run(rows(bootstrap, Size()))


def main() -> None:
    parser = parser_for(__doc__)
    for name, default in Size._field_defaults.items():
        kind = Size.__annotations__[name]
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, default=default)
    parser.add_argument("--bootstrap", help="a running broker; by default, one is started")
    parser.add_argument("--alone", action="store_true", help="leave out the earlier release")
    given = parser.parse_args()
    size = Size(*(getattr(given, name) for name in Size._fields))
    with nullcontext(given.bootstrap) if given.bootstrap else broker() as bootstrap:
        print_table(asyncio.run(rows(bootstrap, size, compare=not given.alone)))


if __name__ == "__main__":
    main()
