"""Trees of players: given ones, and those built by k-means (Alonso Pedrero et al., 2024)."""

from collections.abc import Mapping, Sequence

import numpy as np

from settlement.errors import GameError
from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.games import Tree

MAX_BRANCHES = 5
GOOD_SILHOUETTE = 0.5
MAX_DEPTH = 20


def leaves(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else [leaf for branch in tree for leaf in leaves(branch)]


def names_in(named: object, depth: int = 0) -> list[object]:
    """List the leaves of a user's nested lists. Raises `GameError` if they are too deep."""
    if not isinstance(named, list | tuple):
        return [named]
    if depth >= MAX_DEPTH:
        raise GameError(f"a tree is at most {MAX_DEPTH} levels deep")
    return [name for branch in named for name in names_in(branch, depth + 1)]


def tree_of(named: Sequence[object], number: Mapping[object, int]) -> list[Tree]:
    """Number a tree of names, dropping unknown names and adding unnamed players at the root."""

    def branches(node: Sequence[object]) -> list[Tree]:
        found = (branches(b) if isinstance(b, list | tuple) else number.get(b, []) for b in node)
        return [branch for branch in found if branch != []]

    tree = branches(named)
    return [*tree, *sorted(set(number.values()) - set(leaves(tree)))]


def by_k_means(features: Floats, players: Ints, depth: int = 0) -> list[Tree]:
    """Build a tree by k-means, until nodes are small or their players identical (appendix E)."""
    points = features[players]
    distinct = len(np.unique(points, axis=0))
    if len(players) <= MAX_BRANCHES or distinct == 1 or depth == MAX_DEPTH - 1:
        return list(players.tolist())
    tried = []
    for count in range(2, min(distinct, MAX_BRANCHES) + 1):
        cluster = k_means(points, count)
        scores = silhouettes(points, cluster)
        tried.append((scores.mean(), cluster))
        if scores.min() >= 0 and scores.mean() >= GOOD_SILHOUETTE:
            break
    else:
        cluster = max(tried, key=lambda entry: entry[0])[1]
    return [by_k_means(features, players[cluster == c], depth + 1) for c in np.unique(cluster)]


def k_means(points: Floats, count: int) -> Ints:
    """Cluster the points by k-means from farthest-point centres, so that nothing is random."""
    from scipy.cluster.vq import kmeans, vq

    centres = points.mean(axis=0, keepdims=True)
    for number in range(count):
        farthest = points[np.argmax(vq(points, centres)[1])]
        centres = np.vstack([centres[: number and None], farthest])
    return np.unique(vq(points, kmeans(points, centres)[0])[0], return_inverse=True)[1]


def silhouettes(points: Floats, cluster: Ints) -> Floats:
    """Return each point's silhouette coefficient, which is 0 if it is alone in its cluster."""
    from scipy.spatial.distance import cdist

    distances, sizes, rows = cdist(points, points), np.bincount(cluster), np.arange(len(points))
    sums = np.column_stack([distances[:, cluster == c].sum(axis=1) for c in range(len(sizes))])
    own, means = sums[rows, cluster] / np.maximum(sizes[cluster] - 1, 1), sums / sizes
    means[rows, cluster] = np.inf
    other = means.min(axis=1)
    return np.where(sizes[cluster] > 1, (other - own) / np.maximum(own, other), 0.0)
