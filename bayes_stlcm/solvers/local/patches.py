"""Patches: a few thousand values, or sums of values, that stand for all the data in some part of space and time.

The data alone set them, so that a target has the same patch whatever else is predicted with it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.decay import decay_lags, metric
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers.neighbours import Partition, nearest_first, views

LEAST_FILLED = 0.1  # the share of a lattice's cells below which its values are taken as scattered
LARGEST = 5200  # values that are factorized at once
WINDOW = 3000  # entries of the window at either end of a record
# From fine to coarse: the steps kept singly on each side of a window's targets, then the lengths of summed blocks.
LEVELS = (
    (48, (4, 8, 16, 32, 96)),
    (16, (2, 4, 8, 16, 48)),
    (8, (2, 4, 8, 24)),
    (4, (2, 4, 12)),
    (2, (2, 6)),
    (1, (3,)),
)
TILE = 64  # values that share a neighbourhood


class Sizes(NamedTuple):
    """How large neighbourhoods are.

    Attributes
    ----------
    whole : int
        Up to so many values, one holds them all.
    neighbours : tuple of int
        Those in space and time, in space alone, in time alone, and among the means over time.
    probes : int
        The points, spread over a tile beside its values, whose nearest values are its neighbours.
    """

    whole: int
    neighbours: tuple[int, int, int, int]
    probes: int


THOROUGHLY = Sizes(LARGEST, (400, 320, 240, 128), TILE)
QUICKLY = Sizes(2000, (128, 16, 16, 64), 0)  # for the values themselves, in work that a fit repeats many times


class Span(NamedTuple):
    """The times ``start:stop`` of a lattice, the lengths of the ``blocks`` beyond, and some ``periods``, in steps."""

    start: int
    stop: int
    blocks: Sequence[int]
    periods: Sequence[float]


def is_regular(layout: Data) -> bool:
    """Whether the values fill enough of a lattice of series and time steps."""
    return layout.lattice is not None and bool(layout.lattice.observed.mean() >= LEAST_FILLED)


def on_lattice(layout: Data, support: Support, model: LCM) -> bool:
    """Whether the covariance of the values is a sum of Kronecker products with a Toeplitz factor in time."""
    return is_regular(layout) and model.separable and not support


def grouped(keys: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each distinct one of the ``keys``, with its positions."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


class Patches(ABC):
    """The patches of some ``data``, each under a key.

    Attributes
    ----------
    method : str
        Names the approximation.
    local : bool
        Whether a patch is too small to show a trend.
    """

    data: Data
    method: str
    local = False

    @abstractmethod
    def serving(self, xy: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The key (n,) of the patch for each of the places ``xy`` (n, 2 + k) and times ``t`` (n,)."""

    @abstractmethod
    def patch(self, key: int) -> Span | np.ndarray:
        """A window's span, or the indices of some values."""

    @property
    def holding(self) -> np.ndarray:
        """For each value of the data, the key of a patch that holds it."""
        return self.serving(self.data.places[self.data.site], self.data.t)


class Whole(Patches):
    """One patch of all the ``data``: a window if they lie ``on_lattice``, whose covariances are quicker to build."""

    method = "all the data"

    def __init__(self, data: Data, on_lattice: bool) -> None:
        self.data = data
        self._patch = Span(0, data.regular.t.size, (), ()) if on_lattice else np.arange(len(data))

    def serving(self, xy: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.zeros(t.size, dtype=int)

    def patch(self, key: int) -> Span | np.ndarray:
        return self._patch


class Windows(Patches):
    """Runs of ``margin`` steps, each with as many on either side, and sums over ``blocks`` and ``periods`` beyond.

    The first run also serves all earlier times, and the last all later ones.
    """

    def __init__(self, data: Data, margin: int, blocks: Sequence[int], periods: Sequence[float]) -> None:
        self.data = data
        self.margin = margin
        self.method = f"windows of all series within {margin} steps, and their sums beyond"
        self._beyond = blocks, tuple(period / data.step for period in periods)

    def serving(self, xy: np.ndarray, t: np.ndarray) -> np.ndarray:
        """A window's key is the first step of its run."""
        times = self.data.regular.t
        step = np.clip(np.round((t - times[0]) / self.data.step), 0, times.size - 1).astype(int)
        last = times.size - self.margin
        return np.where(step >= last, last, step - step % self.margin)

    def patch(self, key: int) -> Span:
        return Span(key - self.margin, key + 2 * self.margin, *self._beyond)


class Tiles(Patches):
    """Boxes in space and time that each hold some values, with neighbours in both, in space alone and in time alone.

    The values that are means over time are few and would be crowded out, so they get a share of their own.
    """

    local = True

    def __init__(self, data: Data, support: Support, model: LCM, sizes: Sizes) -> None:
        self.data = data
        self._counts = sizes.neighbours if support else sizes.neighbours[:3]
        self.method = f"local neighbourhoods of {sum(self._counts)} values"
        self._terms = model.terms(Reach(data.extent, data.span)) if model.separable else []
        self._lags = decay_lags(self._terms, data.extent, data.span, data.scales)
        self._points = self._scaled(data.places[data.site], data.t)
        self._trees = [KDTree(view) for view in views(self._points)]
        self._partition = Partition(self._points, TILE)
        self._spread = qmc.Halton(self._points.shape[1], scramble=False).random(sizes.probes)
        self._means = np.flatnonzero(support.averaged(data.variable))

    def _scaled(self, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        distance, lag = self._lags
        in_space = metric(self._terms, places - self.data.places.min(axis=0))
        return np.column_stack([in_space / distance, (times - self.data.t.min()) / lag])

    def serving(self, xy: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._partition.box_of(self._scaled(xy, t))

    @property
    def holding(self) -> np.ndarray:
        return self._partition.block

    def patch(self, key: int) -> np.ndarray:
        inside = self._partition.blocks[key]
        low, high = self._partition.boxes[key]
        probes = np.vstack([self._points[inside], low + (high - low) * self._spread])
        total = sum(self._counts[:3])
        # Probes share many of their neighbours, so each brings several times its part.
        depth = min(max(total // 10, 4 * total // len(probes)), len(self.data))
        near = [tree.query(view, depth)[1].T.ravel() for tree, view in zip(self._trees, views(probes), strict=True)]
        if self._means.size:
            apart = np.linalg.norm(self._points[self._means] - self._points[inside].mean(axis=0), axis=1)
            near.append(self._means[np.argsort(apart)])
        return np.union1d(inside, nearest_first(near, self._counts[: len(near)]))


def neighbourhoods(data: Data, support: Support, model: LCM, sizes: Sizes) -> Whole | Tiles:
    """The patches for values at any places and times."""
    if len(data) <= sizes.whole:
        return Whole(data, on_lattice(data, support, model))
    return Tiles(data, support, model, sizes)


def windows(data: Data, model: LCM, fixed: bool) -> Patches:
    """The patches for a lattice: all of it, or else the finest windows, or neighbourhoods if it has too many series.

    A ``fixed`` model has no other approximation, so a larger factorization is worth its time there.
    """
    if len(data) <= (LARGEST if fixed else WINDOW):
        return Whole(data, True)
    m, size = data.regular.shape
    for margin, blocks in LEVELS:
        slots = 2 * margin + len(blocks) + 1 + 2 * len(model.periods)  # single steps, then sums
        if m * slots <= WINDOW and margin < size:
            return Windows(data, margin, blocks, model.periods)
    return Tiles(data, Support(), model, THOROUGHLY)
