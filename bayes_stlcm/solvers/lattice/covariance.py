"""The spectral covariance of series on a regular time axis: in each band of frequencies, Σ_b = Σ_i λ_bi A_i."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.fft

from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import Cosine, Marginal, Nugget
from bayes_stlcm.data.lattice import Lattice
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis, cosine_basis
from bayes_stlcm.solvers.lattice.precision import RecordPrecision
from bayes_stlcm.solvers.lattice.series_precision import DensePrecision, inverse
from bayes_stlcm.solvers.likelihood import Lags
from bayes_stlcm.solvers.steps import StepLimit

if TYPE_CHECKING:
    from bayes_stlcm.solvers.lattice.groups import SeriesGroups

LONG = 2000  # steps; times with no value at all slow the solver, so a shorter record is padded only if it is sparse


def by_time(
    terms: Sequence[Term], places: np.ndarray, site: np.ndarray, variable: np.ndarray, noise: np.ndarray
) -> dict[Marginal, np.ndarray]:
    """Σ A_i (m, m) by temporal correlation, of the series (``site``, ``variable``) with white ``noise``."""
    sites, row = np.unique(site, return_inverse=True)
    in_space: dict[Marginal, np.ndarray] = {}
    matrices: dict[Marginal, np.ndarray] = {}
    for B, space, time in terms:
        if space not in in_space:
            in_space[space] = correlation_matrix(space, places[sites], places[sites])[row][:, row]
        matrices[time] = matrices.get(time, 0) + B[variable][:, variable] * in_space[space]
    if noise.any():
        white = next((time for time in matrices if all(s.white for s in time.structures)), Marginal.of(Nugget()))
        matrices[white] = matrices.get(white, 0) + np.diag(noise)
    return matrices


def series_noise(lattice: Lattice, observed: Observed) -> np.ndarray:
    """Each series' further white noise, shape (m,)."""
    return lattice.spread(observed.series_noise).max(axis=1)


def with_shared_noise(lattice: Lattice, observed: Observed) -> Observed:
    """The same values, with most of the noise that all of a series' values have counted as the series'.

    The bands take that noise exactly, so less is left to filling.
    """
    shared = 0.9 * lattice.spread(observed.own_noise, np.inf).min(axis=1)[lattice.row]
    return observed._replace(series_noise=observed.series_noise + shared, own_noise=observed.own_noise - shared)


def band_variances(basis: CosineBasis, step: float, times: Sequence[Marginal]) -> np.ndarray:
    """λ (bands, len(times)): the mean variance of each band's coefficients under each correlation in time."""
    lags = step * np.arange(basis.size)
    return basis.lag_weights @ np.stack([time.correlation(lags) for time in times], axis=1)


def band_covariances(
    terms: Sequence[Term], layout: Data, noise: np.ndarray, basis: CosineBasis, series: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The Σ_b of some ``series``, shape (bands, k, k), with the white ``noise`` (m,) of all."""
    lattice = layout.regular
    matrices = by_time(terms, layout.places, lattice.site[series], lattice.variable[series], noise[series])
    return np.tensordot(band_variances(basis, layout.step, list(matrices)), np.stack(list(matrices.values())), 1)


def record_precision(
    terms: Sequence[Term],
    layout: Data,
    observed: Observed,
    bands: int,
    limit: StepLimit,
    groups: "SeriesGroups | None" = None,
) -> RecordPrecision:
    """The inverse of the spectral covariance in about so many ``bands``: in full, or from ``groups`` of series.

    A long record with gaps gets a few more, to transform fast.
    """
    lattice = layout.regular
    own_noise = lattice.spread(observed.own_noise, np.inf).T
    if (own_noise.any() and len(own_noise) > LONG) or lattice.observed.mean() < 0.5:
        added = scipy.fft.next_fast_len(len(own_noise)) - len(own_noise)
        own_noise = np.pad(own_noise, ((0, added), (0, 0)), constant_values=np.inf)
    periods = [s.period / layout.step for term in terms for s in term.time.structures if isinstance(s, Cosine)]
    basis = cosine_basis(len(own_noise), bands, tuple(sorted(set(periods))))
    noise = series_noise(lattice, observed)
    if groups is None:
        matrices = np.stack([inverse(band) for band in band_covariances(terms, layout, noise, basis)])
        return RecordPrecision(DensePrecision(basis, matrices), own_noise, limit)
    from bayes_stlcm.solvers.lattice.grouped_precision import GroupedPrecision  # Numba is slow to load

    tables = Lags.of(groups.pairs.differences, layout.step * np.arange(basis.size)).tables(list(terms), np.zeros(0))
    covariances = groups.pairs.covariances(tables, basis.lag_weights, noise)
    return RecordPrecision(GroupedPrecision(basis, groups, covariances), own_noise, limit)
