"""Kernels: functions that numba compiles on first use, and that also run as plain Python.

Both ways must give the same bits. So a kernel adds floats up in a loop of its own, since NumPy's
sum takes them in another order, and uses no function whose last digit is a library's choice.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, ClassVar


class Kernel:
    # The program may decide how each call is made. Without that, all are compiled.
    caller: ClassVar[Callable[["Kernel", tuple[Any, ...]], Any] | None] = None

    def __init__(
        self, function: Callable[..., Any], *, plain: bool = True, **options: bool
    ) -> None:
        update_wrapper(self, function)
        self.function, self.may_be_plain, self._options = function, plain, options

    def __call__(self, *arguments: Any) -> Any:
        if Kernel.caller:
            return Kernel.caller(self, arguments)
        return self.compiled(*arguments)

    @cached_property
    def compiled(self) -> Any:
        """Return the compiled function: no `fastmath`, and no GIL, so that heartbeats go on."""
        import numba

        try:
            return numba.njit(cache=True, nogil=True, **self._options)(self.function)
        except RuntimeError:  # there is no folder in which it could keep the result
            return numba.njit(nogil=True, **self._options)(self.function)

    @property
    def _numba_type_(self) -> Any:
        """Return the type that numba needs when one kernel calls another."""
        return self.compiled._numba_type_
