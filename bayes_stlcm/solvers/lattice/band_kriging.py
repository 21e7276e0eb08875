"""Cokriging at the times of the record, band by band.

From complete series, a place's coefficients in band b are predicted with the weights w_b = Σ_b⁻¹ c_b, and the error
has the variance v_b = c0_b − c_bᵀ w_b. Gaps are filled first. By the law of total variance, they add the spread of
that prediction over their conditional distribution:

    variance(t) = Σ_b n_b v_b / T + Var[(w ⋆ x)(t) | data].
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.data.observations import Data
from bayes_stlcm.parallel import give_way, in_threads
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.covariance import band_covariances, band_variances
from bayes_stlcm.solvers.lattice.gap_spread import GapSpread
from bayes_stlcm.solvers.lattice.precision import DRAW_TOLERANCE, ROUGH_TOLERANCE, RecordPrecision, batches
from bayes_stlcm.solvers.lattice.series_precision import by_band, whitener
from bayes_stlcm.solvers.neighbours import blocks_of, nearest_to_all
from bayes_stlcm.solvers.problem import Kriged, Targets

ALL_SERIES = 200  # up to here every series is used; beyond, the NEAREST to a REGION
NEAREST, REGION = 128, 16  # series
CHUNK_VALUES = 1_000_000
BLOCK = 128  # of open cells, for their variances


class BandKriging:
    """For the series of ``layout``, which have the covariance ``terms``, white ``noise`` (m,) and ``precision``."""

    def __init__(self, layout: Data, terms: Sequence[Term], noise: np.ndarray, precision: RecordPrecision) -> None:
        self._layout = layout
        self._terms = terms
        self._noise = noise
        self._precision = precision
        self._basis = precision.basis
        self._gap_draws = int(np.clip(8e5 / precision.own_noise.size, 16, 64)) if precision.times.size else 0

    @property
    def method(self) -> str:
        """Words for the approximation."""
        words = f"{len(self._basis.slices)} bands of frequencies"
        if self._noise.size > ALL_SERIES:
            words += f" of the nearest {NEAREST} series"
        if self._gap_draws:
            words += f", with the gaps' share from {self._gap_draws} draws"
        return words

    @cached_property
    def _deviations(self) -> np.ndarray:
        """The cosine coefficients (T, R, m) of draws of the open cells' deviations from their mean."""
        precision = self._precision
        size, m = precision.own_noise.shape
        deviations = np.zeros((size, self._gap_draws, m), np.float32)
        if not self._gap_draws:
            return deviations
        spread = GapSpread(precision, self._gap_draws, BLOCK, ROUGH_TOLERANCE)
        deviations[precision.times, :, precision.series] = spread.draws
        return self._basis.forward(deviations)

    def filled(self, residuals: np.ndarray, with_variance: bool) -> np.ndarray:
        """The cosine coefficients (T, ·, m) of r sets of ``residuals`` (r, n), with their open cells filled.

        For a variance, the draws of the open cells' deviations follow them.
        """
        # Beside a variance, the residuals are small corrections of its mean; else they are whole draws.
        tolerance = ROUGH_TOLERANCE if with_variance else DRAW_TOLERANCE
        precision = self._precision
        lattice = self._layout.regular
        size, m = precision.own_noise.shape
        known = np.isfinite(precision.own_noise)[:, None]
        same_variable = np.eye(len(self._layout.variables))[lattice.variable]
        counts = np.maximum(known @ same_variable, 1)

        def fill(rows: np.ndarray) -> np.ndarray:
            x = precision.padded(lattice.spread(rows).transpose(2, 0, 1))
            # The mean of its variable at its time is a first guess at a gap.
            x = np.where(known, x, (x @ same_variable / counts)[..., lattice.variable])
            return self._basis.forward(precision.fill(x.astype(np.float32), tolerance))

        parts = np.split(residuals, np.cumsum(batches(len(residuals), size * m)))[:-1]
        return np.concatenate([*in_threads(fill, parts), *([self._deviations] if with_variance else [])], axis=1)

    def _regions(self, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of the ``places``, each with the series that it is predicted from."""
        layout = self._layout
        lattice = layout.regular
        m = lattice.site.size
        if m <= ALL_SERIES:
            yield np.arange(len(places)), np.arange(m)
            return
        p = len(layout.variables)
        evened = layout.evened()
        xy = evened[lattice.site]
        region = np.empty(len(layout.xy), dtype=int)
        for k, sites in enumerate(blocks_of(evened, max(REGION * len(layout.xy) // m, 1))):
            region[sites] = k
        of_place = region[KDTree(evened).query(layout.evened(places))[1]]
        by_variable = [np.flatnonzero(lattice.variable == a) for a in range(p)]
        for k in np.unique(of_place):
            probes = evened[region == k]
            count = max(NEAREST // p, len(probes))
            near = [series[nearest_to_all(probes, xy[series], count)] for series in by_variable]
            yield np.flatnonzero(of_place == k), np.concatenate(near)

    def predict(self, terms: Sequence[Term], targets: Targets, z: np.ndarray, sets: int) -> Kriged:
        """The field with these ``terms`` at the record's nearest steps to the ``targets``.

        ``z`` is as ``filled`` gives it for so many ``sets`` of residuals.
        """
        layout = self._layout
        p = len(layout.variables)
        places = targets.places[0]
        times, time = targets.times
        steps = np.round((times - layout.regular.t[0]) / layout.step).astype(int).clip(0, layout.regular.t.size - 1)
        variances = band_variances(self._basis, layout.step, [term.time for term in terms])
        sills = self._basis.counts @ variances @ np.stack([np.diag(term.B) for term in terms]) / self._basis.size
        starts = targets.place_starts
        means = np.empty((sets, p, targets.t.size), np.float32)  # as the records are
        variance = np.zeros((p, targets.t.size))

        def in_region(job: tuple[np.ndarray, np.ndarray]) -> None:
            members, series = job
            covariances = band_covariances(self._terms, layout, self._noise, self._basis, series)
            whiteners = np.stack([whitener(band) for band in covariances])
            records = _Records(self._basis, z.take(series, axis=-1), steps)

            def in_chunk(chunk: np.ndarray) -> None:
                give_way()
                white = whiteners @ self._cross(terms, variances, series, places[chunk])
                kriged = records.weighted(whiteners.swapaxes(1, 2) @ white)
                kriged = kriged.reshape(times.size, z.shape[1], p, chunk.size)
                rows = np.concatenate([targets.by_place[starts[k] : starts[k + 1]] for k in chunk])
                member = np.repeat(np.arange(chunk.size), starts[chunk + 1] - starts[chunk])
                kriged = kriged[time[rows], :, :, member].transpose(1, 2, 0)
                means[..., rows] = kriged[:sets]
                explained = self._basis.counts @ np.einsum("bkq,bkq->bq", white, white) / self._basis.size
                variance[:, rows] = np.maximum(sills[:, None] - explained.reshape(p, -1), 0)[:, member]
                if len(kriged) > sets:
                    variance[:, rows] += np.mean(kriged[sets:] ** 2, axis=0)

            size = max(CHUNK_VALUES // (p * max(records.values_per_place, whiteners[:, 0].size)), 1)
            list(in_threads(in_chunk, np.array_split(members, -(-members.size // size))))

        list(in_threads(in_region, self._regions(places)))
        return Kriged(means, variance)

    def _cross(
        self, terms: Sequence[Term], variances: np.ndarray, series: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """c_b, shape (bands, series, p · places), for the terms' ``variances`` (bands, terms) in time."""
        lattice = self._layout.regular
        sites, row = np.unique(lattice.site[series], return_inverse=True)
        stations = self._layout.places[sites]
        in_space = {space: correlation_matrix(space, stations, places)[row] for space in {t.space for t in terms}}
        parts = [term.B[lattice.variable[series]][..., None] * in_space[term.space][:, None] for term in terms]
        return np.tensordot(variances, np.stack(parts), 1).reshape(len(variances), series.size, -1)


class _Records:
    """R complete records x of k series, with the cosine coefficients ``z`` (T, R, k), to be weighted at ``steps``."""

    def __init__(self, basis: CosineBasis, z: np.ndarray, steps: np.ndarray) -> None:
        self._basis = basis
        self._steps = steps
        self._z = z
        self._by_band = None
        self.values_per_place = basis.size * z.shape[1]
        if steps.size * len(basis.slices) < 3 * basis.size:
            # For few times it is quicker to sum each band's coefficients first, into (steps · R, bands · k).
            spikes = np.zeros((basis.size, steps.size), np.float32)
            spikes[steps, np.arange(steps.size)] = 1
            vectors = basis.forward(spikes)
            parts = [np.tensordot(vectors[band], z[band], (0, 0)) for band in basis.slices]
            self._by_band = np.concatenate(parts, axis=-1).reshape(steps.size * z.shape[1], -1)
            self.values_per_place = len(self._by_band)

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """(w ⋆ x)(t) for q sets of ``weights`` (bands, k, q); shape (steps, R, q)."""
        weights = weights.astype(np.float32)
        count = weights.shape[-1]
        if self._by_band is None:
            return self._basis.inverse(by_band(self._basis, self._z, weights))[self._steps]
        return (self._by_band @ weights.reshape(-1, count)).reshape(self._steps.size, -1, count)
