"""Blocks of nearby values, and the neighbours that a block is conditioned on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist


class Partition:
    """``points`` (n, d), split along their widest axes into compact groups of at most ``size``.

    Attributes
    ----------
    blocks : list of ndarray of int
        The indices of each group.
    boxes : list of ndarray, shape (2, d)
        The lower and upper corner of each. Together they fill the box around all the points.
    """

    def __init__(self, points: np.ndarray, size: int) -> None:
        self.blocks: list[np.ndarray] = []
        self.boxes: list[np.ndarray] = []
        self._points = points
        self._size = size
        self._root = self._split(np.arange(len(points)), np.stack([points.min(axis=0), points.max(axis=0)]))

    def _split(self, index: np.ndarray, box: np.ndarray) -> "_Cut | int":
        if index.size <= self._size:
            self.blocks.append(index)
            self.boxes.append(box)
            return len(self.blocks) - 1
        inside = self._points[index]
        axis = int(np.argmax(np.ptp(inside, axis=0)))
        order = index[np.argsort(inside[:, axis], kind="stable")]
        half = self._size * (-(-index.size // self._size) // 2)
        at = self._points[order[half - 1 : half + 1], axis].mean()
        below, above = box.copy(), box.copy()
        below[1, axis] = above[0, axis] = at
        return _Cut(axis, at, self._split(order[:half], below), self._split(order[half:], above))

    @property
    def block(self) -> np.ndarray:
        """The group (n,) of each of the points."""
        found = np.empty(len(self._points), dtype=int)
        for k, index in enumerate(self.blocks):
            found[index] = k
        return found

    def box_of(self, points: np.ndarray) -> np.ndarray:
        """The box (m,) that holds each of some other ``points`` (m, d), or that is nearest to it."""
        found = np.empty(len(points), dtype=int)
        pending = [(self._root, np.arange(len(points)))]
        while pending:
            node, index = pending.pop()
            if not isinstance(node, _Cut):
                found[index] = node
            elif index.size:
                lower = points[index, node.axis] < node.at
                pending += [(node.below, index[lower]), (node.above, index[~lower])]
        return found


class _Cut(NamedTuple):
    """A plane across an ``axis``, with a further cut or the number of a box on either side."""

    axis: int
    at: float
    below: "_Cut | int"
    above: "_Cut | int"


def blocks_of(points: np.ndarray, size: int) -> list[np.ndarray]:
    """The groups of a ``Partition``."""
    return Partition(points, size).blocks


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
