"""A window on a lattice: all series near some times, and their sums beyond."""

import numpy as np

from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.data.lattice import Lattice
from bayes_stlcm.solvers.lattice.exact import padded_fft, toeplitz_spectrum
from bayes_stlcm.solvers.local.patches import Span


def _shapes(span: Span, size: int) -> list[np.ndarray]:
    """The weights (T,) of each kind of sum: the blocks on either side, all the rest, and its cycles."""
    steps = np.arange(size)
    distance = np.maximum(span.start - steps, steps - span.stop + 1)
    ring = np.searchsorted(np.cumsum([0, *span.blocks]), distance)
    sides = steps < span.start, steps >= span.stop
    shapes = [(ring == i + 1) & side for i in range(len(span.blocks)) for side in sides]
    far = ring > len(span.blocks)
    shapes.append(far)
    shapes += [far * wave(2 * np.pi * steps / period) for period in span.periods for wave in (np.cos, np.sin)]
    return [shape for shape in shapes if shape.any()]


class Window:
    """A lattice's values at the times of a ``span``, and each series' sums over ever longer spans outside.

    The sums keep what never decays: the lasting pattern in space and, through projections on them, the
    cycles. They weigh each cell by its ``trust`` (m, T). Cokriging from a window is exact cokriging from less data,
    so its variance is never too low.

    A *slot* is one of the window's times or one kind of sum, and has an entry for each series that has data in it.

    Attributes
    ----------
    weights : ndarray, shape (·, T)
        The distinct weights of the sums.
    which : ndarray of int, shape (kinds, m)
        For each kind of sum and each series, its row in ``weights``.
    keep : ndarray of int, shape (k,)
        Each entry's position in a flat array (slots, m). Single values come first.
    row : ndarray of int, shape (k,)
        The series of each entry.
    index : ndarray of int
        The single values' positions in the data.
    """

    def __init__(self, lattice: Lattice, span: Span, trust: np.ndarray) -> None:
        m, size = lattice.shape
        self.lattice = lattice
        self.times = np.arange(max(span.start, 0), min(span.stop, size))
        weights = [np.zeros(size)]
        which = []
        for shape in _shapes(span, size):
            within = np.flatnonzero(shape)
            seen: dict[bytes, int] = {}
            for mask in trust[:, within]:
                if mask.tobytes() not in seen:
                    seen[mask.tobytes()] = len(weights)
                    weights.append(np.zeros(size))
                    weights[-1][within] = shape[within] * mask
                which.append(seen[mask.tobytes()])
        self.weights = np.array(weights)
        self.which = np.array(which, dtype=int).reshape(-1, m)
        single = lattice.observed[:, self.times].T.ravel()
        summed = (np.abs(self.weights).max(axis=1) > 1e-6)[self.which]
        self.keep = np.flatnonzero(np.append(single, summed))
        self.row = self.keep % m
        self.index = lattice.position[self.row[: single.sum()], self.times[self.keep[: single.sum()] // m]]

    def _collect(self, single: np.ndarray, summed: np.ndarray) -> np.ndarray:
        """Entries (r, k) from arrays (r, times, m) and (r, kinds, m)."""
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

    def covariance(self, by_time: dict[Marginal, np.ndarray], noise: np.ndarray | None) -> np.ndarray:
        """The lower triangle of the entries' covariance, from the matrices A ``by_time`` and the ``noise`` (m, T).

        Two entries with the weights v and w in time, of the series i and j, have the covariance Σ A[i, j] · vᵀ C w.
        """
        m, size = self.lattice.shape
        width = self.times.size
        matrices = np.stack(list(by_time.values()))
        rho = np.stack([time.correlation(self.lattice.t - self.lattice.t[0]) for time in by_time])
        by_lag = np.tensordot(rho[:, :width].T, matrices, 1).transpose(1, 0, 2)
        smoothed = np.fft.irfft(padded_fft(self.weights.T).T * toeplitz_spectrum(rho)[:, None])[..., :size]  # C w
        with_times = smoothed[..., self.times]
        with_sums = smoothed @ self.weights.T
        K = np.zeros((self.keep.size,) * 2)
        edges = np.searchsorted(self.keep, m * np.arange(width + len(self.which) + 1))
        for slot, (start, stop) in enumerate(zip(edges[:-1], edges[1:], strict=True)):
            rows = self.row[start:stop]
            if slot < width:
                strip = by_lag[rows, slot::-1]
            else:
                sums = self.which[slot - width, rows]
                strip = np.zeros((stop - start, slot + 1, m))
                strip[:, :width] = with_times[:, sums].transpose(1, 2, 0) @ matrices[:, rows].transpose(1, 0, 2)
                for A, products in zip(matrices, with_sums, strict=True):
                    strip[:, width:] += products[sums][:, self.which[: slot - width + 1]] * A[rows, None]
            K[start:stop, :stop] = strip.reshape(stop - start, (slot + 1) * m).take(self.keep[:stop], axis=1)
        if noise is not None:
            self._add_noise(K, noise)
        # Sums over few values can repeat each other.
        K.flat[self.index.size * (len(K) + 1) :: len(K) + 1] *= 1 + 1e-9
        return K

    def _add_noise(self, K: np.ndarray, noise: np.ndarray) -> None:
        """Add the cells' own noise: to the single values, and between the sums of each series."""
        count = self.index.size
        slot = self.keep // self.lattice.shape[0]
        K[range(count), range(count)] += noise[self.row[:count], self.times[slot[:count]]]
        weights = self.weights[self.which].transpose(1, 0, 2)
        shared = weights * noise[:, None] @ weights.transpose(0, 2, 1)  # (m, kinds, kinds)
        row = self.row[count:]
        kind = slot[count:] - self.times.size
        K[count:, count:] += shared[row[:, None], kind[:, None], kind] * (row[:, None] == row)
