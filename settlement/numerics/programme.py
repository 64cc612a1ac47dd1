"""Assemble a sparse programme from small blocks of constraints, and minimise it on HiGHS.

Variables and rows are arrays of their numbers, so numpy's indexing and broadcasting apply.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from settlement.numerics.arrays import Floats, Ints

Shape = int | tuple[int, ...]
Term = tuple[ArrayLike, Ints]  # coefficients, and the variables that they multiply


class UnsolvableError(Exception):
    """The programme is infeasible or unbounded, or its budget ran out before any solution."""


@dataclass(frozen=True)
class Solution:
    cost: float
    bound: float  # no solution costs less
    values: Floats
    duals: Floats  # by row: the change in cost per unit of its bound; not with integers

    def __getitem__(self, variables: Ints) -> Floats:
        return self.values[variables]


class Programme:
    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []  # [low | high, row]
        self._entries: list[list[np.ndarray]] = []  # rows, variables and coefficients
        self.size, self._height = 0, 0
        self._relaxed: list[int] = []

    def variables(
        self,
        shape: Shape,
        *,
        low: ArrayLike = 0.0,
        high: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        square: ArrayLike = 0.0,
        integer: bool = False,
    ) -> Ints:
        """Add variables that each cost `cost × x + square × x²`. Squares need `Quadratic`."""
        self._columns.append(_table(shape, low, high, cost, square, integer))
        first, self.size = self.size, self.size + self._columns[-1].shape[1]
        return np.arange(first, self.size).reshape(shape)

    def rows(self, shape: Shape, *, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Ints:
        """Add constraint rows with these bounds and no terms, for `add` to fill."""
        self._rows.append(_table(shape, low, high))
        first, self._height = self._height, self._height + self._rows[-1].shape[1]
        return np.arange(first, self._height).reshape(shape)

    def add(self, rows: Ints, *terms: Term) -> None:
        """Add terms to rows. A row that is broadcast over several variables gets their sum."""
        for coefficients, variables in terms:
            parts = np.broadcast_arrays(rows, variables, np.asarray(coefficients, np.float64))
            self._entries.append([part.ravel() for part in parts])

    def require(self, *terms: Term, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Ints:
        """Constrain the sum of the terms to lie within the bounds, element by element."""
        shape = np.broadcast_shapes(*(np.shape(part) for term in terms for part in term))
        rows = self.rows(shape, low=low, high=high)
        self.add(rows, *terms)
        return rows

    def equate(self, *terms: Term, to: ArrayLike = 0.0) -> Ints:
        return self.require(*terms, low=to, high=to)

    def relax(self, variables: Ints) -> None:
        """Drop the integrality of these variables."""
        self._relaxed += variables.tolist()

    def solve(self, **options: float | str) -> Solution:
        """Solve with these HiGHS options. Give budgets in nodes or iterations, never seconds."""
        import highspy

        solver = highspy.Highs()
        for name, value in {"output_flag": False, "threads": 1, **options}.items():
            solver.setOptionValue(name, value)
        columns = self.columns()
        solver.passModel(self._model(columns))
        solver.run()
        status, found, facts = solver.getModelStatus(), solver.getSolution(), solver.getInfo()
        integers = columns[4].any()
        out_of_nodes = integers and status == highspy.HighsModelStatus.kSolutionLimit
        if status != highspy.HighsModelStatus.kOptimal and not (out_of_nodes and found.value_valid):
            raise UnsolvableError(solver.modelStatusToString(status).lower())
        cost = facts.objective_function_value
        bound = facts.mip_dual_bound if integers else cost
        return Solution(cost, bound, np.array(found.col_value), np.array(found.row_dual))

    def columns(self) -> Floats:
        """Return the variables' data as [low | high | cost | square | integer, variable]."""
        columns = np.hstack(self._columns)
        columns[4, self._relaxed] = 0
        return columns

    def row_bounds(self) -> Floats:
        return np.hstack(self._rows)

    def matrix(self) -> Any:
        from scipy.sparse import csc_array

        rows, variables, coefficients = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = csc_array((coefficients, (rows, variables)), shape=(self._height, self.size))
        matrix.eliminate_zeros()
        return matrix

    def _model(self, columns: Floats) -> Any:
        import highspy

        linear, matrix = highspy.HighsLp(), self.matrix()
        low, high, cost, square, integer = columns
        assert not square.any()
        linear.num_row_, linear.num_col_ = self._height, self.size
        linear.col_lower_, linear.col_upper_, linear.col_cost_ = low, high, cost
        linear.row_lower_, linear.row_upper_ = self.row_bounds()
        linear.a_matrix_.start_, linear.a_matrix_.index_ = matrix.indptr, matrix.indices
        linear.a_matrix_.value_ = matrix.data
        if integer.any():
            kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
            linear.integrality_ = [kinds[flag] for flag in integer.astype(int).tolist()]
        return linear


def _table(shape: Shape, *values: ArrayLike) -> Floats:
    return np.array([np.broadcast_to(value, shape).ravel() for value in values], np.float64)
