"""Readings per CPU-second of the workers, through to billing records, beside an idle agent."""

import signal
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from benchmarks.sites import broker, cpu_seconds, site, start_workers
from benchmarks.table import Row, print_table
from benchmarks.traffic import INTERVALS_PER_HOUR, Message, Population, publish, start_yardstick
from benchmarks.usage import parser_for
from harness.installation import Installation
from harness.processes import Process

ONE, MANY = Population(1, 200), Population(100, 20)
POLL_S = 0.5  # an answer costs the worker a few milliseconds


class Effort(NamedTuple):
    readings: int
    cpu_s: list[float]  # of each process
    wall_s: float

    @property
    def rate(self) -> float:
        return self.readings / sum(self.cpu_s)


def work_off(
    installation: Installation,
    processes: Sequence[Process],
    messages: Iterable[Message],
    done: Callable[[], bool],
) -> tuple[list[float], float]:
    """The processes are paused while the backlog is written, so that waiting costs them nothing."""
    backlog = list(messages)
    for process in processes:
        process.signal(signal.SIGSTOP)
    publish(installation, "readings", backlog)
    before, started = list(map(cpu_seconds, processes)), time.perf_counter()
    for process in processes:
        process.signal(signal.SIGCONT)
    while not done():
        assert all(process.alive for process in processes), [p.log for p in processes]
        time.sleep(POLL_S)
    spent = [cpu_seconds(process) - was for process, was in zip(processes, before, strict=True)]
    return spent, time.perf_counter() - started


def yardstick(name: str, bootstrap: str, population: Population, hours: range) -> Effort:
    readings = population.communities * population.members * len(hours) * INTERVALS_PER_HOUR
    with site(bootstrap, 1) as installation:
        agent = start_yardstick(installation, name, readings)
        messages = population.singles(hours)
        spent = work_off(installation, [agent], messages, lambda: "done" in agent.log)
    return Effort(readings, *spent)


def settling(
    bootstrap: str, population: Population, hours: range, *, batches: bool, workers: int = 1
) -> Effort:
    bills = population.communities * population.members * len(hours)
    with site(bootstrap, min(population.communities, 4)) as installation:
        publish(installation, "control", population.configurations())
        running = start_workers(installation, workers)

        def billed() -> bool:
            counts = (w.metric("wattpool_records_total", topic="billing") for w in running)
            return sum(counts) == bills

        messages = population.batches(hours) if batches else population.singles(hours)
        return Effort(
            bills * INTERVALS_PER_HOUR, *work_off(installation, running, messages, billed)
        )


def against_idle(what: str, effort: Effort, idle: Effort, least: float) -> Row:
    ratio = effort.rate / idle.rate
    rates = (f"{each.rate:,.0f} a CPU-second" for each in (effort, idle))
    return Row(f"{what}, against an idle Faust agent", *rates, ratio, f"≥ {least}", ratio >= least)


def second_worker(one: Effort, two: Effort) -> list[Row]:
    shares = " + ".join(f"{seconds:.1f}" for seconds in two.cpu_s)
    return [
        Row(
            f"CPU of two workers, and the busier against one alone, {MANY}",
            f"{shares} s",
            f"{one.cpu_s[0]:.1f} s",
            max(two.cpu_s) / one.cpu_s[0],
        ),
        Row("Their time", f"{two.wall_s:.1f} s", f"{one.wall_s:.1f} s", two.wall_s / one.wall_s),
    ]


def measure() -> list[Row]:
    month, quarter, ten_days = range(30 * 24), range(90 * 24), range(10 * 24)
    with broker() as bootstrap:
        idle, peer = (yardstick(name, bootstrap, ONE, month) for name in ("idle", "peer"))
        batched = settling(bootstrap, ONE, quarter, batches=True)
        single = settling(bootstrap, ONE, month, batches=False)
        one, two = (settling(bootstrap, MANY, ten_days, batches=True, workers=n) for n in (1, 2))
    return [
        against_idle(f"Readings in batches, {ONE}", batched, idle, 3),
        against_idle(f"Readings in batches, {MANY}", one, idle, 3),
        against_idle(f"A message for each reading, {ONE}", single, idle, 3),
        Row(
            "The same, against Quix Streams with one stateful step, exactly once",
            *(f"{each.rate:,.0f} a CPU-second" for each in (single, peer)),
            single.rate / peer.rate,
        ),
        *second_worker(one, two),
    ]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    print_table(measure())
