"""Factorizations K = F Fᵀ of a patch's covariance."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.data.lattice import Lattice
from bayes_stlcm.solvers.lattice.series_precision import singular


class Cholesky:
    """F = L, for a ``K`` (k, k) of which the lower triangle is read and overwritten."""

    def __init__(self, K: np.ndarray) -> None:
        self._upper, failed = lapack.dpotrf(K.T, overwrite_a=1)
        if failed:
            raise singular()

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """F⁻¹ times ``columns`` (k, c)."""
        return solve_triangular(self._upper, columns, trans="T", check_finite=False) if len(columns) else columns

    def precision_root(self) -> np.ndarray:
        """F⁻ᵀ. This uses up the factorization."""
        return lapack.dtrtri(self._upper, overwrite_c=1)[0]


class Folded:
    """F for all the values of a lattice, in order of time, at about a third of the cost of ``Cholesky``.

    The covariance is the same with time reversed. So where a series has values equally far from the two ends of the
    record, their sum is uncorrelated with all such differences. Sums and differences are factorized apart, and then the
    rest given both.
    """

    def __init__(self, lattice: Lattice, by_time: dict[Marginal, np.ndarray]) -> None:
        m, size = lattice.shape
        time, series = np.nonzero(lattice.observed.T)
        entry = np.full((size, m), -1)
        entry[time, series] = np.arange(time.size)
        mirror = np.where(2 * time == size - 1, -1, entry[size - 1 - time, series])
        self._early = np.flatnonzero(mirror > np.arange(time.size))
        self._rest = np.flatnonzero(mirror < 0)
        self._late = mirror[self._early]
        rho = np.stack([marginal.correlation(lattice.t - lattice.t[0]) for marginal in by_time])
        by_lag = np.tensordot(rho.T, np.stack(list(by_time.values())), 1)
        signed = np.concatenate([by_lag[:0:-1], by_lag]).ravel()

        def between(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            first = ((time[rows] + size - 1) * m + series[rows]) * m
            return signed.take(first[:, None] + (series[columns] - time[columns] * m * m))

        # The sums and differences are scaled by 1 / √2 in effect, which makes the change of basis orthogonal.
        halves = _fold(between(self._early, self._early), between(self._early, self._late))
        self._halves = [Cholesky(K) for K in halves]
        self._links = self._whiten_halves(between(self._early, self._rest), between(self._late, self._rest))
        self._last = Cholesky(between(self._rest, self._rest) - self._links.T @ self._links)

    def _whiten_halves(self, early: np.ndarray, late: np.ndarray) -> np.ndarray:
        parts = [half.whiten(part) for half, part in zip(self._halves, _fold(early, late), strict=True)]
        return np.vstack(parts) / np.sqrt(2)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """F⁻¹ times ``columns`` (k, c)."""
        paired = self._whiten_halves(columns[self._early], columns[self._late])
        return np.vstack([paired, self._last.whiten(columns[self._rest] - self._links.T @ paired)])

    def precision_root(self) -> np.ndarray:
        """F⁻ᵀ."""
        return self.whiten(np.eye(2 * self._early.size + self._rest.size)).T


def _fold(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the difference, which overwrites ``second``."""
    return first + second, np.subtract(first, second, out=second)
