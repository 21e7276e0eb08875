"""Patches: a few thousand values, or sums of values, that stand for all the data near some targets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayes_stlcm.covariance.lattice import padded_fft, toeplitz_spectrum
from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.data.neighbours import blocks_of, nearest_first, views
from bayes_stlcm.data.observations import Data, Lattice

# From coarse to fine: the steps kept singly on each side of a window, then the lengths of summed blocks.
LEVELS = ((1, ()), (1, (3,)), (2, (2, 6)), (4, (2, 4, 12)), (8, (2, 4, 8, 24)), (16, (2, 4, 8, 16, 48)))
LARGEST = 5200  # values in a patch
TILE, TILE_NEIGHBOURS = 128, (400, 160, 80)


class Window:
    """A lattice's values at the times ``start:stop``, and each series' sums over ever longer spans outside.

    The sums keep what never decays: the lasting pattern in space and, through projections on them, the
    ``periods`` (in steps). Cokriging from a window is exact cokriging from less data, so its variance
    is a little too high and never too low.

    Attributes
    ----------
    row : ndarray of int, shape (k,)
        The series of each entry. Single values come first.
    index : ndarray of int
        The single values' positions in the data.
    """

    def __init__(
        self, lattice: Lattice, start: int, stop: int, blocks: Sequence[int], periods: Sequence[float]
    ) -> None:
        m, size = lattice.shape
        self.lattice, self.times = lattice, np.arange(max(start, 0), min(stop, size))
        steps = np.arange(size)
        outside = np.maximum(start - steps, steps - stop + 1)
        ring = np.searchsorted(np.cumsum([0, *blocks]), outside)
        shapes = [(ring == i + 1) & side for i in range(len(blocks)) for side in (steps < start, steps >= stop)]
        far = ring > len(blocks)
        shapes += [far, *(far * wave(2 * np.pi * steps / period) for period in periods for wave in (np.cos, np.sin))]
        self.shapes = np.array([shape for shape in shapes if shape.any()], dtype=float).reshape(-1, size)
        self.patterns, self.pattern = _gap_patterns(lattice)
        single = lattice.observed[:, self.times].T.ravel()
        summed = (np.abs(self.shapes) @ lattice.observed.T > 1e-6).ravel()
        self.keep = np.flatnonzero(np.concatenate([single, summed]))
        self.row = self.keep % m
        self.column = self.times[self.keep[: single.sum()] // m]
        self.index = lattice.position[self.row[: single.sum()], self.column]

    def _collect(self, single: np.ndarray, summed: np.ndarray) -> np.ndarray:
        """Entries (..., k) from arrays (..., times, m) and (..., sums, m)."""
        both = np.concatenate([single, summed], axis=-2)
        return both.reshape(both.shape[:-2] + (-1,))[..., self.keep]

    def compress(self, spread: np.ndarray) -> np.ndarray:
        """The entries (r, k) of values (r, m, T) that are zero in the gaps."""
        return self._collect(spread[..., self.times].swapaxes(-1, -2), (spread @ self.shapes.T).swapaxes(-1, -2))

    def profile(self, time: Marginal, t: np.ndarray) -> np.ndarray:
        """The temporal correlation of each entry with the times ``t``, shape (len(t), k)."""
        rho = time.correlation(t[:, None] - self.lattice.t)
        single = np.broadcast_to(rho[:, self.times, None], (t.size, self.times.size, self.pattern.size))
        return self._collect(single, ((rho[:, None, :] * self.shapes) @ self.patterns.T)[..., self.pattern])

    def covariance(self, groups: dict[Marginal, np.ndarray]) -> np.ndarray:
        """The entries' covariance (k, k), filled at least in its lower triangle, from ``by_time``'s groups."""
        (m, size), w, sums = self.lattice.shape, self.times.size, len(self.shapes)
        matrices = np.stack(list(groups.values()))
        rho = np.stack([time.correlation(self.lattice.t - self.lattice.t[0]) for time in groups])
        full = np.zeros((w + sums, m, w + sums, m))
        by_lag = np.tensordot(rho[:, :w].T, matrices, 1).transpose(1, 0, 2)
        for i in range(w):
            full[i, :, : i + 1] = by_lag[:, i::-1]
        weights = self.shapes[:, None, :] * self.patterns
        fourier = padded_fft(weights.T).T if sums else None
        for A, correlation in zip(matrices, rho, strict=True) if sums else ():
            if (correlation == 1).all():
                smoothed = np.broadcast_to(weights.sum(axis=-1, keepdims=True), weights.shape)
            elif not correlation[1:].any():
                smoothed = weights
            else:
                smoothed = np.fft.irfft(fourier * toeplitz_spectrum(correlation))[..., :size]
            for j, shape in enumerate(self.shapes):
                full[w + j, :, :w] += smoothed[j][:, self.times][self.pattern, :, None] * A[:, None, :]
                span = np.flatnonzero(shape)
                between = (smoothed[: j + 1, :, span] @ weights[j][:, span].T).transpose(2, 0, 1)
                full[w + j, :, w : w + j + 1] += between[self.pattern][..., self.pattern] * A[:, None, :]
        K = full.reshape((w + sums) * m, -1)
        K = K if self.keep.size == len(K) else K.take(self.keep, 0).take(self.keep, 1)
        # Sums over few values can repeat each other.
        K.flat[self.index.size * (len(K) + 1) :: len(K) + 1] *= 1 + 1e-9
        return K


def _gap_patterns(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of ``observed``, and each series' index into them."""
    seen: dict[bytes, int] = {}
    pattern = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in lattice.observed])
    return lattice.observed[np.unique(pattern, return_index=True)[1]].astype(float), pattern


class Plan(NamedTuple):
    """How to cover some targets with patches.

    Attributes
    ----------
    jobs : list
        For each patch its targets' indices, and either a ``Window``'s arguments or the indices of its values.
    size : int
        The entries in the largest patch.
    method : str
        Names the approximation; empty if the one patch holds all the data.
    """

    jobs: list[tuple[np.ndarray, tuple | np.ndarray]]
    size: int
    method: str


def whole(data: Data, lattice: Lattice | None, n_targets: int) -> Plan:
    """One patch of all the data."""
    dense = lattice is not None and lattice.observed.mean() > 0.6
    patch = (0, lattice.t.size, (), ()) if dense and lattice else np.arange(len(data))
    return Plan([(np.arange(n_targets), patch)], len(data), "")


def windows(lattice: Lattice, step: float, t: np.ndarray, periods: Sequence[float], budget: float) -> Plan:
    """The finest windows around the target times ``t`` whose factorizations stay within ``budget`` flops."""
    m, size = lattice.shape
    column = np.clip(np.round((t - lattice.t[0]) / step), 0, size - 1).astype(int)
    for margin, blocks in LEVELS[::-1]:
        fixed = 2 * margin + 2 * len(blocks) + 1 + 2 * len(periods)
        core = int(np.clip(LARGEST // m - fixed, 1, max(fixed // 2, 400 // m)))
        group = (column - column.min()) // core
        entries = m * min(fixed + min(core, np.ptp(column) + 1), size + fixed - 2 * margin)
        if entries <= LARGEST and np.unique(group).size * float(entries) ** 3 <= 3 * budget:
            break
    order = np.argsort(group, kind="stable")
    cycles = tuple(period / step for period in periods)
    jobs: list[tuple[np.ndarray, tuple | np.ndarray]] = [
        (own, (column[own].min() - margin, column[own].max() + margin + 1, blocks, cycles))
        for own in np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    ]
    return Plan(jobs, entries, f"windows of all series within {margin} steps, and their sums beyond")


def neighbourhoods(data: Data, xy: np.ndarray, t: np.ndarray) -> Plan:
    """Tiles of nearby targets, each with neighbours in space and time, in space alone and in time alone."""
    scale, origin = data.scales[[0, 0, 1]], np.append(data.xy.min(axis=0), data.t.min())
    known = views((np.column_stack([data.xy[data.site], data.t]) - origin) / scale)
    wanted = views((np.column_stack([xy, t]) - origin) / scale)
    trees = [KDTree(view) for view in known]
    # A dense grid needs no more neighbours than the data that lie in it, so its tiles may be larger.
    size = int(TILE * np.clip(np.unique(trees[0].query(wanted[0])[1]).size ** -1.0 * t.size, 1, 32))
    jobs: list[tuple[np.ndarray, tuple | np.ndarray]] = []
    for own in blocks_of(wanted[0], size):
        depth = min(len(data), max(64, 4 * sum(TILE_NEIGHBOURS) // own.size))
        probes = own[:: max(1, own.size // (2 * TILE))]
        near = [tree.query(view[probes], depth)[1].T.ravel() for tree, view in zip(trees, wanted, strict=True)]
        jobs.append((own, nearest_first(near, TILE_NEIGHBOURS)))
    return Plan(jobs, sum(TILE_NEIGHBOURS), f"local neighbourhoods of {sum(TILE_NEIGHBOURS)} values")
