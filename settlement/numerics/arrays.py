"""Array types, and the decorators that mark a function for compiling with numba."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from settlement.numerics.kernels import Kernel

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., object])


def is_multiple(values: Ints, divisor: int) -> Bools:
    """Tell `values % divisor == 0`, sooner: NumPy vectorises division, but not the remainder."""
    whole: Bools = values // divisor * divisor == values
    return whole


def run_starts(values: Ints) -> Ints:
    """Return the places at which a run of equal values begins."""
    begins = np.ones(len(values), np.bool_)
    np.not_equal(values[1:], values[:-1], out=begins[1:])
    return np.flatnonzero(begins)


def kernel(function: _Function) -> _Function:
    return cast(_Function, Kernel(function))


def usual_kernel(function: _Function) -> _Function:
    """Mark a large kernel that nearly every run calls, and so is loaded while files are read."""
    Kernel.usual.append(usual := Kernel(function))
    return cast(_Function, usual)


def leaf(function: _Function) -> _Function:
    """Mark a kernel that allocates no array, so that numba can skip reference counting.

    That counting would otherwise take most of the time of valuing a small coalition.
    """
    return cast(_Function, Kernel(function, _nrt=False))


def inlined_leaf(function: _Function) -> _Function:
    """Mark a leaf that is compiled into its callers, as passing its tuples costs more than it."""
    return cast(_Function, Kernel(function, _nrt=False, forceinline=True))


def compiled_kernel(function: _Function) -> _Function:
    """Mark a kernel that must always be compiled, as plain Python would give other last digits."""
    return cast(_Function, Kernel(function, plain=False))


def compiled_leaf(function: _Function) -> _Function:
    return cast(_Function, Kernel(function, plain=False, _nrt=False))
