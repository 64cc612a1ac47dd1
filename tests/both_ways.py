"""Make each kernel's call as plain Python and compiled, and compare every bit."""

from collections import Counter
from copy import deepcopy

import numpy as np


def same(one, other):
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, np.ndarray) and one.dtype != other.dtype:
        return False
    return np.array_equal(one, other, equal_nan=np.asarray(one).dtype.kind == "f")


class BothWays:
    """A `Kernel.caller`. `compared` counts the calls, nested ones too."""

    def __init__(self, calls_each):
        self.compared, self.differing = Counter(), set()
        self._calls_each, self._outer, self._is_plain = calls_each, Counter(), False

    def __call__(self, kernel, arguments):
        name = f"{kernel.__module__}.{kernel.__name__}"
        if self._is_plain and kernel.may_be_plain:
            self.compared[name] += 1
            return kernel.function(*arguments)
        self._outer[name] += 1
        if not kernel.may_be_plain or self._outer[name] > self._calls_each:
            return kernel.compiled(*arguments)
        copies, self._is_plain = deepcopy(arguments), True
        try:
            plain = kernel(*copies)
        finally:
            self._is_plain = False
        compiled = kernel.compiled(*arguments)
        if not (same(plain, compiled) and same(copies, arguments)):
            self.differing.add(name)
        return compiled
