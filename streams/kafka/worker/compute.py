"""The one thread that fills transactions and writes to SQLite, so that the event loop stays free.

With a single thread, a copy is never closed under a step whose task was cancelled. More cores are
used by more workers.
"""

import asyncio
import heapq
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from time import monotonic
from typing import TypeVar, TypeVarTuple

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")
_THREAD = ThreadPoolExecutor(max_workers=1, thread_name_prefix="compute")
_since: list[float] = []


async def compute(function: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
    def watched() -> _Result:
        _since.append(monotonic())
        try:
            return function(*arguments)
        finally:
            _since.clear()

    return await asyncio.get_running_loop().run_in_executor(_THREAD, watched)


class Turns:
    """A lock that admits steps in order of arrival, less each step's head start."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, int, asyncio.Event]] = []
        self._taken = False

    @asynccontextmanager
    async def turn(self, head_start_s: float) -> AsyncIterator[None]:
        called = asyncio.Event()
        heapq.heappush(self._waiting, entry := (monotonic() - head_start_s, id(called), called))
        try:
            self._call_next()
            await called.wait()
            yield
        finally:
            if called.is_set():
                self._taken = False
            else:
                self._waiting.remove(entry)
                heapq.heapify(self._waiting)
            self._call_next()

    def _call_next(self) -> None:
        if self._waiting and not self._taken:
            self._taken = True
            heapq.heappop(self._waiting)[2].set()


class Timetable:
    """Gives each shard a time for its next turn of parked work, so that it can poll until then.

    A shard that queued for the compute thread instead would leave its other communities' input
    unread behind every other shard's parked work.
    """

    def __init__(self) -> None:
        self._free_at = 0.0

    def reserve(self, seconds: float) -> float:
        """Return the monotonic time at which a turn of this length may begin."""
        start = max(self._free_at, monotonic())
        self._free_at = start + seconds
        return start

    def give_back(self, seconds: float) -> None:
        self._free_at -= seconds


def busy_s() -> float:
    """Return the seconds that the compute thread has spent on its current call, or 0 if idle."""
    return monotonic() - min(_since, default=monotonic())
