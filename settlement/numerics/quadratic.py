"""Convex quadratic programmes on Clarabel, which re-solves small ones far faster than HiGHS."""

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, Solution, UnsolvableError


class Quadratic:
    """A programme with its integers relaxed, and some variables fixed."""

    def __init__(self, programme: Programme, *fixed: tuple[Ints, Floats]) -> None:
        from scipy import sparse

        low, high, self._cost, self._square, _ = programme.columns()
        for variables, values in fixed:
            low[variables] = high[variables] = values
        self._free, self._values = low < high, np.where(low < high, 0.0, low)
        matrix, identity = programme.matrix().tocsr(), sparse.eye_array(len(low), format="csr")
        row_low, row_high = programme.row_bounds() - matrix @ self._values
        matrix = sparse.vstack([matrix, identity], format="csr")[:, self._free]
        lows, highs = np.append(row_low, low), np.append(row_high, high)
        used = np.diff(matrix.indptr) > 0
        self._equal = used & (lows == highs)
        above, below = (used & ~self._equal & np.isfinite(bound) for bound in (highs, lows))
        parts = [matrix[self._equal], matrix[above], -matrix[below]]
        self._matrix = sparse.vstack(parts, format="csc")
        self._limits = np.concatenate([lows[self._equal], highs[above], -lows[below]])

    def solve(self, *added: tuple[Ints, Floats, float]) -> Solution:
        """Each of `added` is some variables, with a further cost and a further square.

        Only equations have duals.
        """
        import clarabel
        from scipy import sparse

        cost, square, free = self._cost.copy(), self._square.copy(), self._free
        for variables, linear, squared in added:
            cost[variables] += linear
            square[variables] += squared
        settings, equations = clarabel.DefaultSettings(), int(self._equal.sum())
        settings.verbose, settings.max_threads = False, 1
        cones = (
            clarabel.ZeroConeT(equations),
            clarabel.NonnegativeConeT(len(self._limits) - equations),
        )
        hessian = sparse.diags_array(2 * square[free], format="csc")
        found = clarabel.DefaultSolver(
            hessian, cost[free], self._matrix, self._limits, list(cones), settings
        ).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            raise UnsolvableError(str(found.status))
        values, duals = self._values.copy(), np.zeros(len(self._equal))
        values[free], duals[self._equal] = found.x, np.negative(found.z[:equations])
        total = float(np.sum(values * (cost + square * values)))
        return Solution(total, total, values, duals)
