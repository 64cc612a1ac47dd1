"""The table of formation methods."""

from collections.abc import Callable
from dataclasses import dataclass

from settlement.formation.lee import hierarchical, search, strategies
from settlement.formation.problem import Problem, ProblemSize, SearchResult
from settlement.formation.searches import partitions, stable
from settlement.formation.searches.exact import exact


@dataclass(frozen=True)
class Method:
    solve: Callable[[Problem], SearchResult]
    limit: Callable[[ProblemSize], str | None] = lambda _: None


METHODS = {
    "exact": Method(exact),
    "stable": Method(stable.stable, stable.refusal),
    "exhaustive": Method(partitions.exhaustive, partitions.exhaustive_refusal),
    "dp": Method(partitions.dp, partitions.dp_refusal),
    "ga": Method(search.using(strategies.genetic), search.refusal),
    "bpso": Method(search.using(strategies.particle_swarm), search.refusal),
    "pbil": Method(search.using(strategies.pbil), search.refusal),
    "t-pbil": Method(search.using(strategies.top_k_pbil), search.refusal),
    "pbil-mw": Method(search.using(strategies.merit_weighted_pbil), search.refusal),
    "hierarchical": Method(hierarchical.by_pbil, search.refusal),
    "hierarchical-dp": Method(hierarchical.by_dp, hierarchical.dp_refusal),
}
SEARCHES = ("ga", "bpso", "pbil", "t-pbil", "pbil-mw", "hierarchical")  # these record a trace


def refusal(method: str, shape: ProblemSize) -> str | None:
    limit = METHODS[method].limit(shape) if shape.max_size > 1 else None
    return limit and f"`{method}` {limit}; the method `exact` can do it"
