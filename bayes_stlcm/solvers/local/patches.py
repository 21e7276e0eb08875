"""Patches: a few thousand values, or sums of values, that stand for all the data near some targets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.decay import decay_lags, metric
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.data.lattice import Lattice
from bayes_stlcm.data.observations import Data
from bayes_stlcm.solvers.lattice.exact import padded_fft, toeplitz_spectrum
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
TILE, TILE_NEIGHBOURS = 128, (400, 160, 80)


class Span(NamedTuple):
    """The times ``start:stop`` of a lattice, the lengths of the ``blocks`` beyond, and some ``periods``, in steps."""

    start: int
    stop: int
    blocks: Sequence[int]
    periods: Sequence[float]


Job = tuple[np.ndarray, Span | np.ndarray]  # the indices of some targets, and their patch or its values' indices


class Window:
    """A lattice's values at the times of a ``span``, and each series' sums over ever longer spans outside.

    The sums keep what never decays: the lasting pattern in space and, through projections on them, the
    cycles. They weigh each cell by its ``trust`` (m, T). Cokriging from a window is exact cokriging from less data,
    so its variance is never too low.

    Attributes
    ----------
    row : ndarray of int, shape (k,)
        The series of each entry. Single values come first.
    index : ndarray of int
        The single values' positions in the data.
    """

    def __init__(self, lattice: Lattice, span: Span, trust: np.ndarray) -> None:
        (m, size), (start, stop, blocks, periods) = lattice.shape, span
        self.lattice, self.times = lattice, np.arange(max(start, 0), min(stop, size))
        steps = np.arange(size)
        ring = np.searchsorted(np.cumsum([0, *blocks]), np.maximum(start - steps, steps - stop + 1))
        shapes = [(ring == i + 1) & side for i in range(len(blocks)) for side in (steps < start, steps >= stop)]
        far = ring > len(blocks)
        shapes += [far, *(far * wave(2 * np.pi * steps / period) for period in periods for wave in (np.cos, np.sin))]
        # The distinct weights (·, T) of the sums, and for each span and series which of them it has.
        weights, which = [np.zeros(size)], []
        for shape in (shape for shape in shapes if shape.any()):
            within = np.flatnonzero(shape)
            masks = trust[:, within]
            seen: dict[bytes, int] = {}
            for mask in masks:
                if seen.setdefault(mask.tobytes(), len(weights)) == len(weights):
                    weights.append(np.zeros(size))
                    weights[-1][within] = shape[within] * mask
            which.append([seen[mask.tobytes()] for mask in masks])
        self.weights, self.which = np.array(weights), np.array(which, dtype=int).reshape(-1, m)
        single = lattice.observed[:, self.times].T.ravel()
        self.keep = np.flatnonzero(np.append(single, (np.abs(self.weights).max(axis=1) > 1e-6)[self.which]))
        self.row = self.keep % m
        self.index = lattice.position[self.row[: single.sum()], self.times[self.keep[: single.sum()] // m]]

    def _collect(self, single: np.ndarray, summed: np.ndarray) -> np.ndarray:
        """Entries (r, k) from arrays (r, times, m) and (r, sums, m)."""
        return np.concatenate([single, summed], axis=1).reshape(len(single), -1)[:, self.keep]

    def compress(self, spread: np.ndarray) -> np.ndarray:
        """The entries (r, k) of values (r, m, T) that are zero in the gaps."""
        summed = spread.transpose(1, 0, 2) @ self.weights[self.which].transpose(1, 2, 0)
        return self._collect(spread[..., self.times].transpose(0, 2, 1), summed.transpose(1, 2, 0))

    def profile(self, time: Marginal, t: np.ndarray) -> np.ndarray:
        """The temporal correlation of each entry with the times ``t``, shape (len(t), k)."""
        rho = time.correlation(t[:, None] - self.lattice.t)
        single = np.broadcast_to(rho[:, self.times, None], (t.size, self.times.size, self.lattice.shape[0]))
        return self._collect(single, (rho @ self.weights.T)[:, self.which])

    def covariance(self, groups: dict[Marginal, np.ndarray], noise: np.ndarray | None) -> np.ndarray:
        """The lower triangle of the entries' covariance, from ``by_time``'s groups and the cells' ``noise`` (m, T)."""
        (m, size), w = self.lattice.shape, self.times.size
        matrices = np.stack(list(groups.values()))
        rho = np.stack([time.correlation(self.lattice.t - self.lattice.t[0]) for time in groups])
        by_lag = np.tensordot(rho[:, :w].T, matrices, 1).transpose(1, 0, 2)
        smoothed = np.fft.irfft(padded_fft(self.weights.T).T * toeplitz_spectrum(rho)[:, None])[..., :size]
        near, between = smoothed[..., self.times], smoothed @ self.weights.T
        K = np.zeros((self.keep.size,) * 2)
        edges = np.searchsorted(self.keep, m * np.arange(w + len(self.which) + 1))
        for slot, (a, b) in enumerate(zip(edges[:-1], edges[1:], strict=True)):
            rows = self.row[a:b]
            if slot < w:
                strip = by_lag[rows, slot::-1]
            else:
                own, strip = self.which[slot - w, rows], np.zeros((b - a, slot + 1, m))
                strip[:, :w] = near[:, own].transpose(1, 2, 0) @ matrices[:, rows].transpose(1, 0, 2)
                for A, products in zip(matrices, between, strict=True):
                    strip[:, w:] += products[own][:, self.which[: slot - w + 1]] * A[rows, None]
            K[a:b, :b] = strip.reshape(b - a, (slot + 1) * m).take(self.keep[:b], axis=1)
        if noise is not None:
            single, sums = np.arange(self.index.size), self.weights[self.which].transpose(1, 0, 2)
            K[single, single] += noise[self.row[single], self.times[self.keep[single] // m]]
            shared, row, at = (
                sums * noise[:, None] @ sums.transpose(0, 2, 1),
                self.row[single.size :],
                self.keep[single.size :] // m - w,
            )
            K[single.size :, single.size :] += shared[row[:, None], at[:, None], at] * (row[:, None] == row)
        # Sums over few values can repeat each other.
        K.flat[self.index.size * (len(K) + 1) :: len(K) + 1] *= 1 + 1e-9
        return K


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
        return self._replace(jobs=[(own, at if isinstance(at, Span) else np.union1d(own, at)) for own, at in self.jobs])


def windows(lattice: Lattice, step: float, t: np.ndarray, periods: Sequence[float], budget: float) -> Plan:
    """The finest windows around the target times ``t`` whose factorizations stay within ``budget`` flops."""
    m, size = lattice.shape
    column = np.clip(np.round((t - lattice.t[0]) / step), 0, size - 1).astype(int)
    # The last resort leaves out the projections on the cycles.
    for (margin, blocks), kept in [*((level, periods) for level in LEVELS[::-1]), (LEVELS[0], ())]:
        fixed = 2 * margin + 2 * len(blocks) + 1 + 2 * len(kept)
        core = int(np.clip(LARGEST // m - fixed, 1, max(fixed // 2, 400 // m)))
        group = (column - column.min()) // core
        entries = m * min(fixed + min(core, np.ptp(column) + 1), size + fixed - 2 * margin)
        if entries <= LARGEST and np.unique(group).size * float(entries) ** 3 <= 3 * budget:
            break
    order = np.argsort(group, kind="stable")
    cycles = tuple(period / step for period in kept)
    jobs: list[Job] = [
        (own, Span(column[own].min() - margin, column[own].max() + margin + 1, blocks, cycles))
        for own in np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    ]
    return Plan(jobs, entries, f"windows of all series within {margin} steps, and their sums beyond", margin)


def neighbourhoods(data: Data, model: LCM, xy: np.ndarray, t: np.ndarray, means: np.ndarray) -> Plan:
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
    # A dense grid needs no more neighbours than the data that lie in it, so its tiles may be larger.
    # Sparse targets have few neighbours in common, so theirs must be smaller.
    crowding = t.size / np.unique(trees[0].query(wanted[0])[1]).size
    size = int(TILE * np.clip(crowding if crowding > 1.5 else t.size / len(data), 1 / 16, 32))
    jobs: list[Job] = []
    for own in blocks_of(wanted[0], size):
        depth = min(len(data), max(64, 4 * sum(TILE_NEIGHBOURS) // own.size))
        probes = own[:: max(1, own.size // (2 * TILE))]
        near = [tree.query(view[probes], depth)[1].T.ravel() for tree, view in zip(trees, wanted, strict=True)]
        apart = np.linalg.norm(known[0][means] - wanted[0][own].mean(axis=0), axis=1)
        near.append(np.flatnonzero(means)[np.argsort(apart)])
        jobs.append((own, nearest_first(near, (*TILE_NEIGHBOURS, TILE))))
    return Plan(jobs, sum(TILE_NEIGHBOURS), f"local neighbourhoods of {sum(TILE_NEIGHBOURS)} values", local=True)
