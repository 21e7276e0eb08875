"""A lattice's series in bands of frequencies, and a record summarized in them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.sparse import eye_array

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.cosine_basis import cosine_basis
from bayes_stlcm.solvers.lattice.spectral_kernel import Summary, pack_terms
from bayes_stlcm.solvers.likelihood import Lags, Tables, site_pairs


class Record(NamedTuple):
    """Values as the spectral likelihood needs them, for J regressors.

    Attributes
    ----------
    summary : Summary
    regressors : ndarray, shape (lines, J, m)
        Their coefficients on the basis's lines.
    varying : ndarray of int
        Those that also reach other coefficients.
    slack : ndarray, shape (1 + J, 1 + J, p), or None
        The weighted products of what filling takes from the residuals and the regressors of noisy values.
    """

    summary: Summary
    regressors: np.ndarray
    varying: np.ndarray
    slack: np.ndarray | None


def _few_lags(size: int, smooth: bool, periods: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Some lags (k,), and the matrix (k, T) that takes correlations there to all lags.

    It is right to about 1e-10 for sums of a nugget, exponentials and cosines of the ``periods`` (in steps).
    """
    steps = np.arange(size)
    if not smooth or size < 200:
        return steps, eye_array(size, format="csr")
    decays = np.exp(-np.geomspace(1e-4 / size, 30, 300)[:, None] * steps)
    curves = np.vstack([decays, steps == 0, steps >= 0, *(np.cos(2 * np.pi * steps / period) for period in periods)])
    _, sizes, basis = np.linalg.svd(curves, full_matrices=False)
    basis = basis[sizes > 1e-12 * sizes[0]]
    chosen = np.sort(qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    return chosen, np.linalg.solve(basis[:, chosen], basis)


class Bands:
    """The places and times of a lattice, with ``count`` bands besides the lines of the ``periods``.

    If the model is ``smooth``, its correlations in time are needed at a few lags only; ``all_lags`` gives the rest.
    """

    def __init__(self, layout: Data, trend: Trend, periods: Sequence[float], count: int, smooth: bool) -> None:
        self.layout, self.lattice = layout, layout.regular
        m, size = self.lattice.shape
        self.basis = cosine_basis(size, count, tuple(period / layout.step for period in (*periods, *trend.cycles)))
        steps, self.all_lags = _few_lags(size, smooth, [period / layout.step for period in periods])
        lags, index = site_pairs(layout.places)
        self.lags = Lags.of(lags, layout.step * steps)
        self.lag_weights = self.basis.lag_weights @ self.all_lags.T
        self.lower = i, j = np.tril_indices(m)
        self.lag = index[self.lattice.site[i], self.lattice.site[j]].astype(np.uint32)
        self.pair = (self.lattice.variable[i] * len(layout.variables) + self.lattice.variable[j]).astype(np.uint32)
        self.owner = np.eye(len(layout.variables))[self.lattice.variable]  # (m, p)
        known = {name: self.lattice.spread(layout.covariates[name], np.nan) for name in trend.covariates}
        whole = {name: np.where(np.isnan(x), np.nanmean(x, axis=1, keepdims=True), x) for name, x in known.items()}
        self._design = trend.design(np.broadcast_to(self.lattice.t, (m, size)), whole).transpose(1, 2, 0)

    def design(self, observed: Observed) -> np.ndarray:
        """The regressors (T, J, m), with that of the values' slope if they have one."""
        if observed.slope is None:
            return self._design
        return np.concatenate([self._design, -self.lattice.spread(observed.slope).T[:, None]], axis=1)

    def residuals(self, observed: Observed, coefficients: np.ndarray) -> np.ndarray:
        """The values less their mean, shape (T, 1, m); meaningless in the gaps."""
        mean = np.einsum("tjm,jm->tm", self.design(observed), coefficients @ self.owner.T)
        return (self.lattice.spread(observed.values).T - mean)[:, None]

    def scatter(self, z: np.ndarray) -> np.ndarray:
        """Σ z zᵀ, shape (bands, m, m), of cosine coefficients (T, ..., m)."""
        rows = (z[band].reshape(-1, z.shape[-1]) for band in self.basis.slices)
        return np.stack([r.T @ r for r in rows])

    def packed_terms(self, tables: Tables) -> np.ndarray:
        """The lower triangles of the A_i, shape (I, m (m + 1) / 2)."""
        return pack_terms(tables.space, tables.B.reshape(len(tables.B), -1), self.lag, self.pair)

    def complete(self, observed: Observed) -> Record:
        """The record of values that have no gaps."""
        coefficients = np.zeros((self.design(observed).shape[1], self.owner.shape[1]))
        coefficients[0] = np.bincount(self.layout.variable, observed.values) / np.bincount(self.layout.variable)
        return self.summarize(observed, coefficients, lambda x: x)[0]

    def summarize(
        self, observed: Observed, coefficients: np.ndarray, fill: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[Record, np.ndarray]:
        """The record of the residuals from ``coefficients``, and their cosine coefficients (T, m).

        ``fill`` completes them, and the regressors that vary in time likewise.
        """
        design, lines, count, m = self.design(observed), self.basis.lines, len(self.basis.slices), len(self.owner)
        x = self.basis.forward(design)
        varying = np.flatnonzero(np.abs(x[lines:]).max(axis=(0, 2), initial=0) > 1e-8 * np.abs(x).max(axis=(0, 2)))
        given = np.concatenate([self.residuals(observed, coefficients), design[:, varying]], axis=1)
        filled = fill(given)
        both = self.basis.forward(filled)
        z, x[:, varying] = both[:, 0], both[:, 1:]
        products = self.scatter(both.reshape(len(z), -1)).reshape(count, -1, m, 1 + varying.size, m).swapaxes(2, 3)
        scatter = products[:, 0, 0].copy()
        products[self.basis.edges[:-1] < lines] = 0
        slack = None
        if observed.own_noise.any():
            noise = self.lattice.spread(observed.own_noise).T
            taken = np.zeros((len(z), 1 + x.shape[1], m))
            taken[:, np.append(0, 1 + varying)] = (given - filled) / np.sqrt(np.where(noise > 0, noise, np.inf))[
                :, None
            ]
            slack = np.einsum("tjm,tkm->jkm", taken, taken) @ self.owner
        zeros = np.zeros(count)
        summary = Summary(
            scatter, z[:lines].copy(), coefficients, zeros, np.zeros_like(scatter), zeros,
            np.zeros((count, 0, self.lag.size), np.float32), np.zeros(0), 0.0,
            self.lattice.spread(observed.series_noise).max(axis=1),
            products[:, 1:, 0].copy(), products[:, 1:, 1:].copy(),
        )  # fmt: skip
        return Record(summary, x[:lines].copy(), varying, slack), z
