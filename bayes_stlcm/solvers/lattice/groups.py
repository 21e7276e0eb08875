"""A large network's series in groups of near ones, each with the earlier series that it is conditioned on."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from bayes_stlcm.data.observations import Data
from bayes_stlcm.solvers.lattice.group_kernel import Blocks
from bayes_stlcm.solvers.lattice.pairs import SeriesPairs
from bayes_stlcm.solvers.neighbours import nearest_to_all

GROUP = 24  # series
NEIGHBOURS = 40  # series of a single variable; p variables share NEIGHBOURS · √p
REFINEMENT = 4  # each level of groups multiplies the number of stations by this
UNSORTED = 1000  # series that are searched one by one, before a new tree is made
SPREAD = 2000  # stations that are ordered by distance; beyond, any even order does as well


class SeriesGroups:
    """The groups of the m series of ``layout``, and the E pairs of series that meet in some block.

    The first group is spread over the whole network. Each later level fills the network in more finely, so that a
    group finds earlier series on all sides. Only distances count, not the order of the stations or the direction north.
    A station's depths are in one group.

    Attributes
    ----------
    blocks : Blocks
    pairs : SeriesPairs
    """

    def __init__(self, layout: Data, widening: float = 1.0) -> None:
        """``widening`` multiplies the usual number of neighbours."""
        lattice = layout.regular
        m = lattice.site.size
        p = len(layout.variables)
        self.neighbours = p * round(widening * NEIGHBOURS / np.sqrt(p))
        stations, station = np.unique(layout.station_of[lattice.site], return_inverse=True)
        per_station = m / stations.size
        station_groups = _levels(
            layout.station_xy[stations],
            first_size=max(round((GROUP + self.neighbours) / per_station), 1),
            size=max(round(GROUP / per_station), 1),
        )
        number = np.empty(stations.size, dtype=int)
        for k, group in enumerate(station_groups):
            number[group] = k
        number = number[station]
        evened = layout.evened()
        xy = evened[lattice.site]
        by_variable = [_Earlier(xy, number, np.flatnonzero(lattice.variable == a)) for a in range(p)]
        series_groups = np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])
        sites = pd.Series(layout.station_of).groupby(layout.station_of).indices
        members, given = [], []
        for k, group in enumerate(series_groups):
            probes = evened[np.concatenate([sites[i] for i in stations[station_groups[k]]])]
            near = np.concatenate([earlier.nearest(k, probes, self.neighbours // p) for earlier in by_variable])
            members.append(np.concatenate([near, group]))
            given.append(near.size)

        keys, pairs = np.unique(np.concatenate([_pair_keys(block, m) for block in members]), return_inverse=True)
        self.pairs = SeriesPairs(layout, *np.divmod(keys, m))
        self.sizes = np.array([block.size for block in members])
        self.blocks = Blocks(
            np.concatenate(members).astype(np.uint32),
            pairs.astype(np.uint32),
            np.array(given),
            _starts(self.sizes),
            _starts(self.sizes * (self.sizes + 1) // 2),
            _starts(self.sizes * (self.sizes - given)),
        )

    def __len__(self) -> int:
        return self.sizes.size

    @cached_property
    def pair_numbers(self) -> csr_array:
        """1 + the position of each pair of series, and 0 where two series never meet; shape (m, m)."""
        lower = csr_array((1 + np.arange(len(self.pairs)), (self.pairs.first, self.pairs.second)))
        return lower.maximum(lower.T)

    def pairs_of(self, chosen: np.ndarray) -> np.ndarray:
        """The pairs that meet in the ``chosen`` blocks."""
        starts = self.blocks.pair_starts
        return np.unique(np.concatenate([self.blocks.pairs[starts[k] : starts[k + 1]] for k in chosen]))


class _Earlier:
    """Some ``series`` at the places ``xy`` (m, ·), which belong to the groups ``number`` (m,)."""

    def __init__(self, xy: np.ndarray, number: np.ndarray, series: np.ndarray) -> None:
        self._series = series[np.argsort(number[series], kind="stable")]
        self._number = number[self._series]
        self._xy = xy[self._series]
        self._tree = KDTree(self._xy[:0])

    def nearest(self, k: int, probes: np.ndarray, count: int) -> np.ndarray:
        """``count`` of those in the groups before k, near the ``probes``."""
        end = int(np.searchsorted(self._number, k))
        if end - self._tree.n > UNSORTED:
            self._tree = KDTree(self._xy[:end])
        candidates = np.arange(self._tree.n, end)
        if self._tree.n:
            candidates = np.union1d(candidates, self._tree.query(probes, min(count, self._tree.n))[1])
        return self._series[candidates[nearest_to_all(probes, self._xy[candidates], count)]]


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


def _pair_keys(block: np.ndarray, m: int) -> np.ndarray:
    """A number for the two series of each entry in the lower triangle of ``block``, whatever their order."""
    rows, columns = np.tril_indices(block.size)
    return np.maximum(block[rows], block[columns]) * m + np.minimum(block[rows], block[columns])


def _farthest_first(xy: np.ndarray) -> np.ndarray:
    """An order of the places in which each is as far as can be from all earlier ones, from the most central."""
    canonical = np.lexsort(xy.T)  # ties, as on a grid, must not follow the order of the stations
    x, y = xy[canonical].T
    from_centre = np.hypot(x - x.mean(), y - y.mean())
    order = [int(np.argmin(from_centre))]
    squares = np.full(x.size, np.inf)
    while len(order) < min(x.size, SPREAD):
        last = order[-1]
        np.minimum(squares, (x - x[last]) ** 2 + (y - y[last]) ** 2, out=squares)
        squares[last] = -1.0
        order.append(int(np.argmax(squares)))
    rest = np.setdiff1d(np.argsort(from_centre, kind="stable"), order, assume_unique=True)
    scrambled = rest[np.random.default_rng(0).permutation(rest.size)]
    return canonical[np.concatenate([order, scrambled])]


def _levels(xy: np.ndarray, first_size: int, size: int) -> list[np.ndarray]:
    """Groups of places: a first that is spread over all, then compact ones of about ``size``, from coarse to fine."""
    order = _farthest_first(xy)
    ends = [len(xy)]
    while ends[-1] > 2 * REFINEMENT * first_size:
        ends.append(ends[-1] // REFINEMENT)
    levels = np.split(order, [first_size, *ends[:0:-1]])
    groups = [levels[0]]
    for level in levels[1:]:
        if level.size:
            parts = _compact(xy[level], np.arange(level.size), max(round(level.size / size), 1))
            groups += [level[part] for part in sorted(parts, key=min)]
    return groups


def _compact(xy: np.ndarray, index: np.ndarray, count: int) -> list[np.ndarray]:
    """The places ``index`` in ``count`` groups, by cutting across their principal axis again and again."""
    if count == 1:
        return [index]
    centred = xy[index] - xy[index].mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    if along[np.argmin(index)] > 0:  # an eigenvector's sign is arbitrary
        along = -along
    ordered = index[np.argsort(along, kind="stable")]
    cut = index.size * (count // 2) // count
    return _compact(xy, ordered[:cut], count // 2) + _compact(xy, ordered[cut:], count - count // 2)
