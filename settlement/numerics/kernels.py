"""Kernels: functions that numba compiles on first use, and that also run as plain Python.

Both ways must give the same bits. So a kernel adds floats up in a loop of its own, since NumPy's
sum takes them in another order, and uses no function whose last digit is a library's choice.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, update_wrapper
from typing import Any, ClassVar


class Kernel:
    # The program may decide how each call is made. Without that, all are compiled.
    caller: ClassVar[Callable[["Kernel", tuple[Any, ...]], Any] | None] = None
    usual: ClassVar[list["Kernel"]] = []  # see `usual_kernel`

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

        from settlement.numerics.kernel_cache import KernelCache

        compiled = numba.njit(nogil=True, **self._options)(self.function)
        with suppress(RuntimeError):  # there is no folder in which it could keep the result
            compiled._cache = KernelCache(self.function)
        return compiled

    def load(self) -> None:
        """Load what has been compiled of it before, and compile nothing."""
        compiled = self.compiled
        if compiled.stats.cache_path:
            for signature in compiled._cache.signatures(compiled.targetctx):
                compiled.compile(signature)

    @property
    def _numba_type_(self) -> Any:
        """Return the type that numba needs when one kernel calls another."""
        return self.compiled._numba_type_
