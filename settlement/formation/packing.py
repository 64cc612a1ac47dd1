"""Choose among the listed groups, each member at most once, as an integer programme."""

import numpy as np

from settlement.formation.problem import Found, Problem, group_count, labelled
from settlement.programmes import maximise

_MAX_LISTED, _MAX_COLUMNS = 50_000, 5000
_NODES = 20


def set_packing(problem: Problem) -> Found | None:
    """None where that would take too long."""
    from scipy.sparse import csc_array

    if group_count(len(problem), problem.hour.max_size, _MAX_LISTED) > _MAX_LISTED:
        return None
    groups, savings = problem.useful
    if not len(savings):
        return Found(np.arange(len(problem)), 0.0)
    if len(savings) > _MAX_COLUMNS:
        return None
    seats = (np.ones(len(groups.member)), groups.member, groups.starts)
    matrix = csc_array(seats, shape=(len(problem), len(savings)))
    once, binary = np.ones(len(problem)), np.ones(len(savings), np.bool_)
    scale = float(savings.max()) / 1000
    solved = maximise(savings / scale, matrix, once, binary, gap=0, nodes=_NODES)
    if solved.values is None:
        return None
    chosen = np.flatnonzero(solved.values > 0.5)
    return Found(labelled(groups, chosen, len(problem)), solved.bound * scale)
