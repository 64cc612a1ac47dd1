"""The one thread in which stages run and SQLite is used, so that the event loop stays free.

With a single thread the domain needs no locks, and a copy is never closed under a computation
whose task was cancelled. More cores are used by more workers.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")
_THREAD = ThreadPoolExecutor(max_workers=1, thread_name_prefix="compute")


async def compute(function: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
    return await asyncio.get_running_loop().run_in_executor(_THREAD, function, *arguments)
