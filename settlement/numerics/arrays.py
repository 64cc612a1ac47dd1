"""Array types, and the decorator that compiles a kernel."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile without the GIL, so that a worker's heartbeats go on, and without `fastmath`."""
    import numba

    return cast(_Function, numba.njit(cache=True, nogil=True)(function))


def leaf(function: _Function) -> _Function:
    """A kernel that makes no array, and so need not count references to those that it is given.

    That counting would otherwise take most of the time of valuing a small coalition.
    """
    import numba

    return cast(_Function, numba.njit(cache=True, nogil=True, _nrt=False)(function))
