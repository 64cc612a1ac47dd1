"""Load compiled kernels without setting up Numba's compiler, which takes a third of a second.

This reaches into Numba. Where a release of it differs, loading takes Numba's own, slower way.
"""

from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, except that loading starts only its runtime. Compiling sets up the rest."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            _start_runtime(context)
            return self._load_overload(signature, context)
        return super().load_overload(signature, context)

    def signatures(self, context: Any) -> list[Any]:
        """List the signatures that are stored for today's code and this processor."""
        with suppress(Exception):
            keys = self._cache_file._load_index()
            return [key[0] for key in keys if key == self._index_key(key[0], context.codegen())]
        return []


@cache
def _start_runtime(context: Any) -> None:
    from numba.core.runtime import rtsys
    from numba.np import linalg

    rtsys.initialize(context)
    # Most kernels refer to this module, which would import SciPy only to see that it is there.
    ensure_blas, linalg.ensure_blas = linalg.ensure_blas, lambda: None
    try:
        import_module("numba.np.arraymath")
    finally:
        linalg.ensure_blas = ensure_blas
