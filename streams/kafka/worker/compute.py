"""The one thread that fills transactions and writes to SQLite, so that the event loop stays free.

With a single thread, a copy is never closed under a step whose task was cancelled. More cores are
used by more workers.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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


def busy_s() -> float:
    """For how long it has been at one thing."""
    return monotonic() - min(_since, default=monotonic())
