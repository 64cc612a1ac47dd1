"""Every formation method's value and time, on the same hours of `london`.

python -m benchmarks.formation

The table is of the first hour. The lines below it compare `exact` and `pbil-mw` on all of them.
"""

import sys
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.london import drawn_hour
from benchmarks.usage import parser_for
from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.formation.methods import METHODS, refusal
from settlement.formation.problem import ProblemSize
from settlement.model.sections.settings import FormationSettings
from settlement.warming import warm_up

# (day, hour): need from just above surplus to several times it, and then just below it.
HOURS = ((100, 8), (150, 7), (330, 9), (150, 8), (60, 15))
CASES: dict[str, tuple[int, int, dict[str, Any]]] = {  # members, areas, constraints
    "island 12": (12, 1, {"island": True}),
    "island 80": (80, 1, {"island": True}),
    "island 10,000": (10_000, 1, {"island": True}),
    "4 areas, island 80": (80, 4, {"island": True}),
    "4 areas, island 200": (200, 4, {"island": True}),
    "4 areas, island 1,000": (1000, 4, {"island": True}),
    "K=4 200": (200, 1, {"max_size": 4}),
    "K=4 1,000": (1000, 1, {"max_size": 4}),
    "K=4, island 200": (200, 1, {"max_size": 4, "island": True}),
    "K=4, island 1,000": (1000, 1, {"max_size": 4, "island": True}),
    "pairs 200": (200, 1, {"max_size": 2}),
}


class Outcome(NamedTuple):
    """By hour."""

    saving: np.ndarray
    bound: np.ndarray
    optimal: np.ndarray
    seconds: np.ndarray


def measure(method: str, members: int, areas: int, constraints: dict[str, Any]) -> Outcome | None:
    settings, area = (
        FormationSettings(method=method, **constraints),
        np.arange(members) * areas // members,
    )
    if refusal(
        method,
        ProblemSize(members, settings.max_size or members, members // areas, settings.search),
    ):
        return None
    rows = []
    for day, hour in HOURS if method in ("exact", "pbil-mw") else HOURS[:1]:
        need = drawn_hour(members, day, hour).sum(axis=0, keepdims=True)
        inputs, start = inputs_of_positions(need, 0.2, 0.1, area, 0.02), time.process_time()
        solution = form(inputs, settings, "egalitarian", [day])
        figures = (solution.saving_micros, solution.upper_bound_micros, solution.optimal)
        rows.append((*(figure[0] for figure in figures), time.process_time() - start))
    return Outcome(*np.array(rows).T)


def main() -> int:
    warm_up()
    print(f"| Case | {' | '.join(METHODS)} |\n|{' --- |' * (len(METHODS) + 1)}")
    exact, searched = {}, {}
    for name, case in CASES.items():
        row = {method: measure(method, *case) for method in METHODS}
        exact[name], searched[name] = row["exact"], row["pbil-mw"]
        bound = exact[name].bound[0]
        cells = (
            f"{o.saving[0] / bound:.1%}, {o.seconds[0]:.3f} s" if o else "" for o in row.values()
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    ratio = exact["island 10,000"].seconds.sum() / searched["island 80"].seconds.sum()
    gap = max((1 - o.saving / o.bound).max() for o in exact.values())
    behind = [n for n, o in searched.items() if o and (o.saving > exact[n].saving + 1).any()]
    print(f"\nexact on 10,000 over pbil-mw on 80, in time: {ratio:.2f}")
    print(f"exact's largest gap to its bound in any hour: {gap:.2%}")
    print(f"cases in which pbil-mw beat exact in some hour: {behind or 'none'}")
    return not (ratio < 1 and exact["island 10,000"].optimal.all() and gap <= 0.01 and not behind)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    sys.exit(main())
