"""Mixed-integer linear programmes on HiGHS, with a budget that never depends on the clock."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from settlement.arrays import Bools, Floats


@dataclass(frozen=True)
class Solved:
    values: Floats | None  # the best that was found
    bound: float  # no solution is worth more


def maximise(
    gain: Floats, matrix: Any, limit: Floats, binary: Bools, *, gap: float, nodes: int
) -> Solved:
    """Maximise `gain · x` with `matrix · x ≤ limit` and `x ≥ 0`. `matrix` is a CSC array."""
    import highspy

    model = highspy.HighsLp()
    model.sense_ = highspy.ObjSense.kMaximize
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.col_lower_ = gain, np.zeros(len(gain))
    model.col_upper_ = np.where(binary, 1.0, np.inf)
    model.row_lower_, model.row_upper_ = np.full(len(limit), -np.inf), limit
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    kinds = highspy.HighsVarType
    model.integrality_ = [kinds.kInteger if flag else kinds.kContinuous for flag in binary.tolist()]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", 1)
    solver.setOptionValue("mip_rel_gap", gap)
    solver.setOptionValue("mip_max_nodes", nodes)
    solver.passModel(model)
    solver.run()
    solution = solver.getSolution()
    if not solution.value_valid:
        return Solved(None, np.inf)
    return Solved(np.array(solution.col_value), solver.getInfo().mip_dual_bound)
