"""Cokriging variances at the times of the record, band by band.

From complete series, a place's coefficients in band b are predicted with the weights w_b = Σ_b⁻¹ c_b, and the error
has the variance v_b = c0_b − c_bᵀ w_b. By the law of total variance, gaps add the spread of that prediction over their
conditional distribution:

    variance(t) = Σ_b n_b v_b / T + Var[(w ⋆ x)(t) | data].
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.data.observations import Data
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.covariance import band_covariances, band_variances
from bayes_stlcm.solvers.lattice.gap_spread import GapSpread
from bayes_stlcm.solvers.lattice.precision import ROUGH_TOLERANCE, RecordPrecision
from bayes_stlcm.solvers.lattice.series_precision import by_band, singular
from bayes_stlcm.solvers.neighbours import blocks_of, nearest_to_all
from bayes_stlcm.solvers.problem import Targets

ALL_SERIES = 200  # up to here every series is used; beyond, the NEAREST to a region of places
NEAREST, REGION = 128, 16  # series
CHUNK_VALUES = 400_000
BLOCK = 192  # of open cells, for their variances


class BandKriging:
    """For the series of ``layout``, which have the covariance ``terms``, white ``noise`` (m,) and ``precision``."""

    def __init__(self, layout: Data, terms: Sequence[Term], noise: np.ndarray, precision: RecordPrecision) -> None:
        self._layout = layout
        self._terms = terms
        self._noise = noise
        self._precision = precision
        self._basis = precision.basis
        self._count = int(np.clip(1e6 / precision.own_noise.size, 16, 64)) if precision.times.size else 0
        size, m = precision.own_noise.shape
        self._deviations = np.zeros((size, self._count, m), np.float32)  # become cosine coefficients
        if self._count:
            spread = GapSpread(precision, self._count, BLOCK, ROUGH_TOLERANCE)
            self._deviations[precision.times, :, precision.series] = spread.draws
            self._deviations = self._basis.forward(self._deviations)

    @property
    def method(self) -> str:
        """Words for the approximation."""
        words = f"{len(self._basis.slices)} bands of frequencies"
        if self._noise.size > ALL_SERIES:
            words += f" of the nearest {NEAREST} series"
        if self._count:
            words += f", with the gaps' share from {self._count} draws"
        return words

    def _regions(self, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of the ``places``, each with the series that it is predicted from."""
        layout = self._layout
        lattice = layout.regular
        m = lattice.site.size
        if m <= ALL_SERIES:
            yield np.arange(len(places)), np.arange(m)
            return
        p = len(layout.variables)
        xy = layout.xy[lattice.site]
        region = np.empty(len(layout.xy), dtype=int)
        for k, sites in enumerate(blocks_of(layout.xy, max(REGION * len(layout.xy) // m, 1))):
            region[sites] = k
        nearest_site = KDTree(layout.xy).query(places[:, :2])[1]
        by_variable = [np.flatnonzero(lattice.variable == a) for a in range(p)]
        for k in np.unique(region[nearest_site]):
            probes = layout.xy[region == k]
            near = [
                series[nearest_to_all(probes, xy[series], max(NEAREST // p, len(probes)))] for series in by_variable
            ]
            yield np.flatnonzero(region[nearest_site] == k), np.concatenate(near)

    def variance(self, terms: Sequence[Term], targets: Targets) -> np.ndarray:
        """That of the field with these ``terms`` at ``targets`` on the record's time axis, shape (p, n)."""
        layout = self._layout
        p = len(layout.variables)
        places = targets.places[0]
        times, time = targets.times
        steps = np.round((times - layout.regular.t[0]) / layout.step).astype(int)
        variances = band_variances(self._basis, layout.step, [term.time for term in terms])
        first = targets.place_starts
        out = np.empty((p, targets.t.size))

        def fill_in(job: tuple[np.ndarray, np.ndarray]) -> None:
            members, series = job
            try:
                factors = np.linalg.cholesky(band_covariances(self._terms, layout, self._noise, self._basis, series))
            except np.linalg.LinAlgError:
                raise singular() from None
            whiteners = np.stack([solve_triangular(L, np.eye(series.size), lower=True) for L in factors])
            gaps = _GapShare(self._basis, self._deviations[..., series], steps)
            size = max(CHUNK_VALUES // (p * max(gaps.values_per_place, whiteners[:, 0].size)), 1)
            for chunk in np.array_split(members, -(-members.size // size)):
                white = whiteners @ self._cross(terms, variances, series, places[chunk])
                sills = variances @ np.stack([np.diag(term.B) for term in terms])
                errors = sills[..., None] - np.einsum("bkq,bkq->bq", white, white).reshape(len(white), p, -1)
                steady = np.maximum(np.tensordot(self._basis.counts / self._basis.size, errors, 1), 0)
                rows = np.concatenate([targets.by_place[first[k] : first[k + 1]] for k in chunk])
                member = np.repeat(np.arange(chunk.size), np.diff(first)[chunk])
                out[:, rows] = steady[:, member]
                if self._count:
                    share = gaps.variance(whiteners.swapaxes(1, 2) @ white).reshape(-1, p, chunk.size)
                    out[:, rows] += share[time[rows], :, member].T

        for _ in in_threads(fill_in, self._regions(places)):
            pass
        return out

    def _cross(
        self, terms: Sequence[Term], variances: np.ndarray, series: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """c_b, shape (bands, series, p · places)."""
        lattice = self._layout.regular
        sites, row = np.unique(lattice.site[series], return_inverse=True)
        stations = self._layout.places[sites]
        in_space = {space: correlation_matrix(space, stations, places)[row] for space in {t.space for t in terms}}
        parts = [term.B[lattice.variable[series]][..., None] * in_space[term.space][:, None] for term in terms]
        return np.tensordot(variances, np.stack(parts), 1).reshape(len(variances), series.size, -1)


class _GapShare:
    """The mean square of (w ⋆ x)(t) at some ``steps``, over R draws x with the cosine coefficients ``z`` (T, R, k)."""

    def __init__(self, basis: CosineBasis, z: np.ndarray, steps: np.ndarray) -> None:
        self._basis = basis
        self._steps = steps
        self._z = np.ascontiguousarray(z)
        self._by_band = None
        self.values_per_place = basis.size * z.shape[1]
        if z.size and steps.size * len(basis.slices) < basis.size:
            # For few times it is quicker to sum each band's coefficients first, into (steps · R, bands · k).
            spikes = np.zeros((basis.size, steps.size), np.float32)
            spikes[steps, np.arange(steps.size)] = 1
            vectors = basis.forward(spikes)
            parts = [np.tensordot(vectors[band], self._z[band], (0, 0)) for band in basis.slices]
            self._by_band = np.concatenate(parts, axis=-1).reshape(steps.size * z.shape[1], -1)
            self.values_per_place = len(self._by_band)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """For q sets of ``weights`` (bands, k, q); shape (steps, q)."""
        weights = weights.astype(np.float32)
        if self._by_band is None:
            draws = self._basis.inverse(by_band(self._basis, self._z, weights))
            return np.einsum("trq,trq->tq", draws, draws)[self._steps] / draws.shape[1]
        draws = (self._by_band @ weights.reshape(-1, weights.shape[-1])).reshape(
            self._steps.size, -1, weights.shape[-1]
        )
        return np.einsum("trq,trq->tq", draws, draws) / draws.shape[1]
