"""Solve many independent programmes on every core, with a progress bar."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streams.system.progress import progress_bar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def in_parallel(solve: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    """Solve tasks in threads, as HiGHS releases the GIL, and return the results in order."""
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        with progress_bar() as bar:
            return list(bar.track(pool.map(solve, tasks), len(tasks), description="Solving"))
    finally:
        pool.shutdown(cancel_futures=True)
