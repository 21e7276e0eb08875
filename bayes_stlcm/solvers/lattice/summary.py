"""A record summarized in bands of frequencies, for the spectral likelihood of a small network."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.bands import BandedLattice
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.covariance import series_noise
from bayes_stlcm.solvers.lattice.spectral_kernel import Summary


class SummarizedRecord(NamedTuple):
    """Values as the spectral likelihood needs them, for J regressors.

    Attributes
    ----------
    summary : Summary
    regressors : ndarray, shape (lines, J, m)
        Their coefficients on the basis's lines.
    varying : ndarray of int
        Those that also reach other coefficients.
    slack : ndarray, shape (1 + J, 1 + J, p), or None
        See ``BandedLattice.slack``.
    """

    summary: Summary
    regressors: np.ndarray
    varying: np.ndarray
    slack: np.ndarray | None


def scatter_of(basis: CosineBasis, z: np.ndarray) -> np.ndarray:
    """Σ z zᵀ, shape (bands, m, m), of cosine coefficients (T, ..., m)."""
    by_band = (z[band].reshape(-1, z.shape[-1]) for band in basis.slices)
    return np.stack([rows.T @ rows for rows in by_band])


def summarize(
    bands: BandedLattice, observed: Observed, coefficients: np.ndarray, fill: Callable[[np.ndarray], np.ndarray]
) -> tuple[SummarizedRecord, np.ndarray]:
    """The summary of the residuals from ``coefficients``, and their cosine coefficients (T, m).

    ``fill`` completes them, and the regressors that vary in time likewise.
    """
    basis = bands.basis
    count = len(basis.slices)
    m = len(bands.owner)
    design = bands.design(observed)
    regressors = basis.forward(design)
    off_lines = np.abs(regressors[basis.lines :]).max(axis=(0, 2), initial=0)
    varying = np.flatnonzero(off_lines > 1e-8 * np.abs(regressors).max(axis=(0, 2)))

    given = np.concatenate([bands.residuals(observed, coefficients), design[:, varying]], axis=1)
    filled = fill(given)
    transformed = basis.forward(filled)
    z = transformed[:, 0]
    regressors[:, varying] = transformed[:, 1:]
    products = scatter_of(basis, transformed.reshape(len(z), -1))
    products = products.reshape(count, -1, m, 1 + varying.size, m).swapaxes(2, 3)
    scatter = products[:, 0, 0].copy()
    products[basis.edges[:-1] < basis.lines] = 0

    slack = None
    if observed.own_noise.any():
        taken = np.zeros((len(z), 1 + design.shape[1], m))
        taken[:, np.append(0, 1 + varying)] = given - filled
        slack = bands.slack(observed, taken)
    summary = Summary(
        scatter=scatter,
        residuals=z[: basis.lines].copy(),
        coefficients=coefficients,
        lost=np.zeros(count),
        anchor=np.zeros_like(scatter),
        anchor_logdet=np.zeros(count),
        projection=np.zeros((count, 0, m * (m + 1) // 2), np.float32),
        excess=np.zeros(0),
        slow=0,
        level=0.0,
        noise=series_noise(bands.lattice, observed),
        cross=products[:, 1:, 0].copy(),
        gram=products[:, 1:, 1:].copy(),
    )
    return SummarizedRecord(summary, regressors[: basis.lines].copy(), varying, slack), z
