"""The table of formation methods."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from settlement.dispatch.groups import everyone_alone
from settlement.formation import stable
from settlement.formation.problem import Problem, Solution


@dataclass(frozen=True)
class Method:
    solve: Callable[[Problem], Solution]
    refusal: Callable[[int, int], str | None]
    """Why it cannot group this many members under this size cap, if it cannot."""


def grand(problem: Problem) -> Solution:
    """With no cap, one coalition can do all that several can, whatever the forecast says."""
    coalition = problem.grand_coalition()
    saving = problem.saving_micros(coalition)
    return Solution(coalition, saving, saving)


def alone(problem: Problem) -> Solution:
    nothing = np.zeros(len(problem.solo_micros))
    return Solution(everyone_alone(*problem.solo_micros.shape), nothing, nothing)


def _no_cap(members: int, max_size: int) -> str | None:
    return None if max_size in (1, members) else '`exact` takes no max_size; set method = "stable"'


METHODS = {"exact": Method(grand, _no_cap), "stable": Method(stable.stable, stable.refusal)}
