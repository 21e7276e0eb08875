"""Blocks of nearby values, and the neighbours that a block is conditioned on."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist


def blocks_of(points: np.ndarray, size: int) -> list[np.ndarray]:
    """Split ``points`` (n, d) along their widest axes into compact groups of at most ``size`` indices."""
    pending = [np.arange(len(points))]
    blocks = []
    while pending:
        index = pending.pop()
        if index.size <= size:
            blocks.append(index)
            continue
        inside = points[index]
        widest = np.argmax(np.ptp(inside, axis=0))
        order = index[np.argsort(inside[:, widest], kind="stable")]
        half = size * (-(-index.size // size) // 2)
        pending += [order[half:], order[:half]]
    return blocks


def views(points: np.ndarray) -> list[np.ndarray]:
    """Three metrics for scaled points (n, d) with time last: near in space and time, in space alone, in time alone.

    A lasting pattern in space and a signal common to the region never decay, so that values far
    away in time, or in space, inform them. A small scrambled coordinate spreads ties.
    """
    scramble = 1e-6 * np.modf(np.abs(points[:, [0, 1, -1]] @ [7919.17, 104729.31, 1299.709]))[0]
    return [points, np.column_stack([points[:, :-1], scramble]), np.column_stack([points[:, -1], scramble])]


def nearest_first(candidates: Sequence[np.ndarray], counts: Sequence[int]) -> np.ndarray:
    """Distinct indices: from each array of ``candidates``, best first, its share of ``counts``."""
    chosen: dict[int, None] = {}
    for ranked, total in zip(candidates, np.cumsum(counts), strict=True):
        for index in ranked.tolist():
            if len(chosen) >= total:
                break
            chosen[index] = None
    return np.fromiter(chosen, dtype=np.int64, count=len(chosen))


def earlier_neighbours(points: np.ndarray, starts: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """For each block ``starts[i]:starts[i + 1]`` of ``points``, neighbours among the points before it.

    ``counts`` gives the number taken in each of the three ``views``.
    """
    metrics = [metric for metric, count in zip(views(points), counts, strict=True) if count]
    counts = [count for count in counts if count]
    found = [np.zeros(0, dtype=np.int64)]
    while len(found) < starts.size - 1:
        # A tree holds few later points, so that most of what it returns is usable.
        first = len(found)
        last = min(starts.size - 1, int(1.25 * first) + 1)
        trees = [KDTree(metric[: starts[last - 1]]) for metric in metrics]
        for i in range(first, last):
            block = slice(starts[i], starts[i + 1])
            wanted = min(sum(counts), starts[i])
            near = [
                _earlier(tree, metric[block], starts[i], wanted) for tree, metric in zip(trees, metrics, strict=True)
            ]
            found.append(nearest_first(near, counts))
    return found


def _earlier(tree: KDTree, probes: np.ndarray, end: int, wanted: int) -> np.ndarray:
    """At least ``wanted`` distinct indices below ``end``: each probe's nearest, then each one's second, and so on."""
    depth = 16
    while True:
        index = tree.query(probes, min(depth, tree.n))[1].reshape(len(probes), -1).T.ravel()
        index = index[index < end]
        if np.unique(index).size >= wanted or depth >= tree.n:
            return index
        depth *= 3


def nearest_to_all(probes: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """The indices of ``count`` candidates: each probe's nearest, then each one's second, and so on."""
    if len(candidates) <= count:
        return np.arange(len(candidates))
    distances = cdist(probes, candidates)
    near = np.argpartition(distances, count, axis=1)[:, :count]
    distances = np.take_along_axis(distances, near, axis=1)
    rank = np.argsort(np.argsort(distances, axis=1), axis=1)
    dealt = near.ravel()[np.lexsort([distances.ravel(), rank.ravel()])]
    first_seen = np.sort(np.unique(dealt, return_index=True)[1])
    return dealt[first_seen[:count]]
