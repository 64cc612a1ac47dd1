"""Run jobs side by side."""

import asyncio
from collections.abc import Coroutine
from typing import Any

_CANCEL_AGAIN_S = 5.0


async def until_one_ends(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run jobs until one ends, cancel the rest, and raise its error unwrapped if it failed."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        # Kafka's clients swallow a cancellation that reaches them while they are closing.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=_CANCEL_AGAIN_S)
    for task in done:
        task.result()
