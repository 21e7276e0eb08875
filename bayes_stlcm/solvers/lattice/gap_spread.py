"""The conditional variances of a record's open cells."""

from collections.abc import Iterator

import numpy as np

from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.precision import DRAW_TOLERANCE, RecordPrecision


class GapSpread:
    """How far the n open cells of ``precision`` may lie from their conditional mean.

    Within a ``block`` of open cells, the variance given everything else is exact. Only what the other open cells add
    comes from ``count`` draws (Rao–Blackwellization; Sidén et al. 2018, J. Comput. Graph. Statistics):

        Var x_B = Q_BB⁻¹ + E[(x_B − Q_BB⁻¹ (Q x)_B)²],  with Q = P + D.

    Each cell takes the better of two blocks: along time, or within its series.

    Attributes
    ----------
    variance : ndarray, shape (n,)
    """

    def __init__(self, precision: RecordPrecision, count: int, block: int, tolerance: float = DRAW_TOLERANCE) -> None:
        self._precision = precision
        n = precision.times.size
        draws = [np.zeros((n, 0))]
        slopes = [np.zeros((n, 0))]
        self._hidden = np.zeros(precision.own_noise.shape)  # the variance of P x
        records = precision.deviations(count, np.random.default_rng(0), tolerance)
        for record, image in in_threads(lambda record: (record, precision.apply(record)), records):
            draws.append(precision.open_cells(record))
            slopes.append(precision.open_cells(image) + precision.weights[:, None] * draws[-1])
            self._hidden += np.einsum("trm,trm->tm", image, image) / count
        self._draws = np.hstack(draws)
        self._slopes = np.hstack(slopes)

        blocks = list(self._cut(np.argsort(precision.times, kind="stable"), block))
        if n > block:
            for cells in np.split(np.arange(n), np.flatnonzero(np.diff(precision.series)) + 1):
                blocks += self._cut(cells, block)
        self.variance = np.zeros(n)
        most_exact = np.full(n, -1.0)
        for cells, (exact, rest) in zip(blocks, in_threads(self._within, blocks), strict=True):
            better = exact > most_exact[cells]
            most_exact[cells[better]] = exact[better]
            self.variance[cells[better]] = (exact + rest)[better]

    def _within(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two parts of the variance of a block of ``cells``."""
        from bayes_stlcm.solvers.lattice.block_kernel import block_root  # Numba is slow to load

        precision = self._precision
        series, member = np.unique(precision.series[cells], return_inverse=True)
        U = block_root(
            precision.between.entries,
            precision.between.rows(series[:, None], series).astype(np.int64),
            precision.basis.cosine_sums,
            precision.times[cells],
            member,
            precision.weights[cells],
        )
        from_outside = self._draws[cells] - U @ (U.T @ self._slopes[cells])
        return np.einsum("ij,ij->i", U, U), np.mean(from_outside**2, axis=1)

    def _cut(self, cells: np.ndarray, size: int) -> Iterator[np.ndarray]:
        """``cells``, in order of time, in blocks of at most ``size``, cut where they are sparsest."""
        while cells.size > size:
            times = self._precision.times[cells[size // 2 : size + 8]]
            sparseness = times[8:] - times[:-8] + 0.5 * np.diff(times)[3:-4] + 1e-6 * np.arange(times.size - 8)
            end = size // 2 + 4 + np.argmax(sparseness)
            yield cells[:end]
            cells = cells[end:]
        if cells.size:
            yield cells

    @property
    def draws(self) -> np.ndarray:
        """The deviations (n, count), scaled so that each cell's mean square is its ``variance``."""
        if not self.variance.size:
            return self._draws
        return self._draws * np.sqrt(self.variance / np.mean(self._draws**2, axis=1))[:, None]

    def variance_by_cell(self) -> np.ndarray:
        """``variance`` as an array (T, m), with 0 at the known cells."""
        out = np.zeros(self._hidden.shape)
        out[self._precision.times, self._precision.series] = self.variance
        return out

    def precision_given_others(self) -> np.ndarray:
        """The precision (T, m) of each cell's value given all other values.

        For a known cell it is P_ii − Var (P x)_i, and for a noisy one D_i (1 − D_i Var x_i).
        """
        precision = self._precision
        sums = precision.basis.cosine_sums
        diagonal = (sums[0] + sums[2 * np.arange(precision.basis.size) + 1]) @ precision.between.diagonal
        out = np.maximum(diagonal - self._hidden, 0.1 * diagonal)
        weights = precision.weights
        out[precision.times, precision.series] = weights * np.maximum(1 - weights * self.variance, 0.02)
        return out
