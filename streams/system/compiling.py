"""Run small work as plain Python, where compiling its kernels would take longer than the work.

A kernel that is not compiled yet gets an allowance of CPU time. When that runs out in mid-call,
its arrays are put back as they were, and the call is made again, compiled.
"""

import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from settlement.numerics.kernels import Kernel

_ALLOWANCE_S = 1.5  # a little less than the simplest takes to compile
_MOST_ELEMENTS = 1_000_000


class _TooSlow(BaseException):
    pass


class CompileBudget:
    """A `Kernel.caller` that runs kernels as Python for a limited time, on the main thread."""

    def __init__(self, *, plain: bool) -> None:
        self._plain = plain
        self._left_s: dict[Kernel, float] = defaultdict(lambda: _ALLOWANCE_S)
        self._plain_in: int | None = None  # the thread
        self._announced = False

    def __call__(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        if kernel.may_be_plain and self._plain_in == threading.get_ident():
            return kernel.function(*arguments)
        if self._left_s[kernel] > 0:
            if not _is_cached(kernel):
                try:
                    return self._as_plain_python(kernel, arguments)
                except (_TooSlow, Exception):  # compiled, it may well not overflow
                    self._announce(kernel)
            self._left_s[kernel] = 0
        return kernel.compiled(*arguments)

    def _as_plain_python(self, kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
        started, arrays = time.process_time(), list(_arrays_in(arguments))
        is_main = threading.current_thread() is threading.main_thread()
        small = sum(array.size for array in arrays) <= _MOST_ELEMENTS
        if not (self._plain and kernel.may_be_plain and is_main and small):
            raise _TooSlow
        before = [(array, array.copy()) for array in arrays if array.flags.writeable]
        try:
            with np.errstate(all="raise", under="ignore"), self._for_at_most(self._left_s[kernel]):
                result = kernel.function(*arguments)
        except BaseException:
            self._plain_in = None
            for array, copy in before:
                array[...] = copy
            raise
        self._left_s[kernel] -= time.process_time() - started
        if self._left_s[kernel] <= 0:
            self._announce(kernel)
        return _as_numba_returns(result)

    @contextmanager
    def _for_at_most(self, seconds: float) -> Iterator[None]:
        self._plain_in = threading.get_ident()
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
        try:
            yield
        finally:
            self._plain_in = None
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)

    def interrupt(self, *_: object) -> None:
        if self._plain_in is not None:
            raise _TooSlow

    def _announce(self, kernel: Kernel) -> None:
        if not self._announced:
            self._announced, when = True, "only this once"
            if not kernel.compiled.stats.cache_path:
                when = "each time, unless NUMBA_CACHE_DIR can be written"
            print(f"Compiling what this needs, for up to a minute; {when}.", file=sys.stderr)


def install_compile_budget() -> None:
    """Install the compile budget for the rest of this process, if it has an interval timer."""
    is_main = threading.current_thread() is threading.main_thread()
    if Kernel.caller is None and is_main and hasattr(signal, "setitimer"):
        Kernel.caller = budget = CompileBudget(plain=True)
        signal.signal(signal.SIGVTALRM, budget.interrupt)


def announce_compiling() -> None:
    """Announce compiling without installing a signal handler, as a library must."""
    Kernel.caller = Kernel.caller or CompileBudget(plain=False)


def load_usual_kernels() -> None:
    """Load Numba and the kernels that nearly every run calls, but compile nothing."""
    for kernel in Kernel.usual:
        kernel.load()


@cache
def _is_cached(kernel: Kernel) -> bool:
    folder, function = kernel.compiled.stats.cache_path, kernel.function
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    index = Path(folder or "") / f"{name}-{function.__code__.co_firstlineno}"
    return bool(
        kernel.compiled.signatures or (folder and any(index.parent.glob(f"{index.name}.*.nbi")))
    )


def _arrays_in(value: object) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _arrays_in(part)


def _as_numba_returns(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_as_numba_returns, value))
    return value.item() if isinstance(value, np.generic) else value
