"""Patches: a few thousand values, or sums of values, that stand for all the data near some targets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.decay import decay_lags, metric
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.lattice import Lattice
from bayes_stlcm.data.observations import Data
from bayes_stlcm.solvers.neighbours import blocks_of, nearest_first, views

# From coarse to fine: the steps kept singly on each side of a window, then the lengths of summed blocks.
LEVELS = (
    (1, ()),
    (1, (3,)),
    (2, (2, 6)),
    (4, (2, 4, 12)),
    (8, (2, 4, 8, 24)),
    (16, (2, 4, 8, 16, 48)),
    (48, (4, 8, 16, 32, 96)),
)
LARGEST = 5200  # values in a patch


class Sizes(NamedTuple):
    """The targets in a ``tile``, and its ``neighbours`` in space and time, in space alone, and in time alone."""

    tile: int
    neighbours: tuple[int, int, int]


THOROUGHLY = Sizes(128, (400, 160, 80))
QUICKLY = Sizes(64, (128, 16, 16))


class Span(NamedTuple):
    """The times ``start:stop`` of a lattice, the lengths of the ``blocks`` beyond, and some ``periods``, in steps."""

    start: int
    stop: int
    blocks: Sequence[int]
    periods: Sequence[float]


Job = tuple[np.ndarray, Span | np.ndarray]  # the indices of some targets, and their patch or its values' indices


class Plan(NamedTuple):
    """How to cover some targets with patches.

    Attributes
    ----------
    jobs : list of Job
    size : int
        The entries in the largest patch.
    method : str
        Names the approximation; empty if the one patch holds all the data.
    margin : float
        The steps that a window holds on each side of its targets.
    local : bool
        Whether a patch is too small to show a trend.
    """

    jobs: list[Job]
    size: int
    method: str
    margin: float = np.inf
    local: bool = False

    def holding(self) -> "Plan":
        """The same, for targets that are the data themselves, with each target inside its patch."""
        jobs = [(rows, patch if isinstance(patch, Span) else np.union1d(rows, patch)) for rows, patch in self.jobs]
        return self._replace(jobs=jobs)


def windows(lattice: Lattice, step: float, t: np.ndarray, periods: Sequence[float], budget: float) -> Plan:
    """The finest windows around the target times ``t`` whose factorizations stay within ``budget`` flops."""
    m, size = lattice.shape
    column = np.clip(np.round((t - lattice.t[0]) / step), 0, size - 1).astype(int)
    choices = [(level, periods) for level in LEVELS[::-1]]
    choices.append((LEVELS[0], ()))  # the last resort leaves out the projections on the cycles
    for (margin, blocks), kept in choices:
        around = 2 * margin + 2 * len(blocks) + 1 + 2 * len(kept)  # slots besides the targets' own times
        core = int(np.clip(LARGEST // m - around, 1, max(around // 2, 400 // m)))
        window = (column - column.min()) // core
        entries = m * min(around + min(core, np.ptp(column) + 1), size + around - 2 * margin)
        if entries <= LARGEST and np.unique(window).size * float(entries) ** 3 <= 3 * budget:
            break
    order = np.argsort(window, kind="stable")
    cycles = tuple(period / step for period in kept)
    jobs: list[Job] = [
        (rows, Span(column[rows].min() - margin, column[rows].max() + margin + 1, blocks, cycles))
        for rows in np.split(order, np.flatnonzero(np.diff(window[order])) + 1)
    ]
    return Plan(jobs, entries, f"windows of all series within {margin} steps, and their sums beyond", margin)


def neighbourhoods(
    data: Data, model: LCM, xy: np.ndarray, t: np.ndarray, means: np.ndarray, sizes: Sizes = THOROUGHLY
) -> Plan:
    """Tiles of nearby targets, each with neighbours in space and time, in space alone and in time alone.

    The values that are ``means`` (n,) over time are few and would be crowded out, so they get a share of their own.
    """
    terms = model.terms(Reach(data.extent, data.span)) if model.separable else []
    distance, lag = decay_lags(terms, data.extent, data.span, data.scales)

    def scaled(places: np.ndarray, times: np.ndarray) -> np.ndarray:
        in_space = metric(terms, places - data.places.min(axis=0))
        return np.column_stack([in_space / distance, (times - data.t.min()) / lag])

    known = views(scaled(data.places[data.site], data.t))
    wanted = views(scaled(xy, t))
    trees = [KDTree(view) for view in known]
    averaged = np.flatnonzero(means)
    total = sum(sizes.neighbours)
    # A dense grid needs no more neighbours than the data that lie in it, so its tiles may be larger.
    # Sparse targets have few neighbours in common, so theirs must be smaller.
    crowding = t.size / np.unique(trees[0].query(wanted[0])[1]).size
    size = int(sizes.tile * np.clip(crowding if crowding > 1.5 else t.size / len(data), 1 / 16, 32))
    jobs: list[Job] = []
    for rows in blocks_of(wanted[0], size):
        depth = min(len(data), max(total // 10, 4 * total // rows.size))
        probes = rows[:: max(1, rows.size // (2 * sizes.tile))]
        near = [tree.query(view[probes], depth)[1].T.ravel() for tree, view in zip(trees, wanted, strict=True)]
        apart = np.linalg.norm(known[0][averaged] - wanted[0][rows].mean(axis=0), axis=1)
        near.append(averaged[np.argsort(apart)])
        jobs.append((rows, nearest_first(near, (*sizes.neighbours, sizes.tile if averaged.size else 0))))
    return Plan(jobs, total, f"local neighbourhoods of {total} values", local=True)
