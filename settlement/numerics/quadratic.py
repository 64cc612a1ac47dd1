"""Convex quadratic programmes on Clarabel, which re-solves small ones far faster than HiGHS."""

from typing import Any

import numpy as np

from settlement.numerics.arrays import Floats, Ints
from settlement.numerics.programme import Programme, Solution, UnsolvableError


class Quadratic:
    """A programme with its integers relaxed, and some variables fixed.

    If it is solved `often`, the solver is kept and skips its refinement, which makes it three
    times as quick. The last digits then depend on what it solved before.
    """

    def __init__(
        self, programme: Programme, *fixed: tuple[Ints, Floats], often: bool = False
    ) -> None:
        from scipy import sparse

        self._often = often
        self._cached: tuple[Floats, Any] | None = None  # squares, and the solver that has them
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
        """Solve with extra costs: each of `added` is variables, a linear and a square cost.

        Only equations have duals.
        """
        cost, square, free = self._cost.copy(), self._square.copy(), self._free
        for variables, linear, squared in added:
            cost[variables] += linear
            square[variables] += squared
        found = self._solve_again(cost[free], square[free]) if self._often else None
        if found is None or str(found.status) != "Solved":
            found = self._solver(cost[free], square[free], refining=True).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            raise UnsolvableError(str(found.status))
        values, duals = self._values.copy(), np.zeros(len(self._equal))
        values[free], duals[self._equal] = found.x, np.negative(found.z[: self._equal.sum()])
        total = float(np.sum(values * (cost + square * values)))
        return Solution(total, total, values, duals)

    def _solve_again(self, cost: Floats, square: Floats) -> Any:
        if self._cached and np.array_equal(self._cached[0], square):
            self._cached[1].update(q=cost.tolist())
        else:
            self._cached = square, self._solver(cost, square, refining=False)
        return self._cached[1].solve()

    def _solver(self, cost: Floats, square: Floats, *, refining: bool) -> Any:
        import clarabel
        from scipy import sparse

        settings, equations = clarabel.DefaultSettings(), int(self._equal.sum())
        settings.verbose, settings.max_threads = False, 1
        settings.iterative_refinement_enable = refining
        settings.presolve_enable = refining  # a presolved programme cannot be updated
        cones = [
            clarabel.ZeroConeT(equations),
            clarabel.NonnegativeConeT(len(self._limits) - equations),
        ]
        hessian = sparse.diags_array(2 * square, format="csc")
        return clarabel.DefaultSolver(hessian, cost, self._matrix, self._limits, cones, settings)
