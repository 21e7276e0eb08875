"""Fitting the spectral likelihood to the exact one around a parameter value, the anchor.

Three steps, which docs/numerics.md derives: gaps enter by their expected scatter; the information
that they hide is measured and taken out; and the scatter is nudged until the gradient at the anchor
is that of the exact likelihood.

Symmetric matrices are *packed* as their lower triangles. A change of band b's covariance is *whitened* as
E = L⁻¹ δΣ L⁻ᵀ, with the anchor's Cholesky factor L. Its Fisher information is then Σ_b n_b tr(E²) / 2.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import chain

import numpy as np
from scipy.linalg import solve_triangular

from bayes_stlcm.covariance.fields import product_field
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.parallel import give_way, in_threads
from bayes_stlcm.solvers.lattice.bands import BandedLattice
from bayes_stlcm.solvers.lattice.covariance import record_precision
from bayes_stlcm.solvers.lattice.exact import ExactCovariance, padded_fft, parseval_weights, toeplitz_spectrum
from bayes_stlcm.solvers.lattice.lost_information import FEW_GAPS, lost_information, partial_directions, unit_directions
from bayes_stlcm.solvers.lattice.pairs import SeriesPairs
from bayes_stlcm.solvers.lattice.precision import DRAW_TOLERANCE, ROUGH_TOLERANCE, batches
from bayes_stlcm.solvers.lattice.restoring import MOST_LOST, slow_bands
from bayes_stlcm.solvers.lattice.series_precision import by_band
from bayes_stlcm.solvers.lattice.spectral_kernel import Summary
from bayes_stlcm.solvers.lattice.summary import SummarizedRecord, scatter_of, summarize
from bayes_stlcm.solvers.likelihood import Near, Tables
from bayes_stlcm.solvers.problem import gls_covariance
from bayes_stlcm.solvers.steps import StepLimit

FILLING_BANDS = 64
LONG = 2000  # steps


class Anchor:
    """Values on a lattice, completed under one model.

    The random numbers are always the same, so that successive anchors converge.
    """

    def __init__(
        self, bands: BandedLattice, pairs: SeriesPairs, observed: Observed, near: Near, limit: StepLimit
    ) -> None:
        self.bands = bands
        self.basis = bands.basis
        self.pairs = pairs
        self.observed = observed
        self.terms = near.terms
        self.tables = near.tables
        self.rng = np.random.default_rng(0)
        self.m = bands.lattice.shape[0]
        self.cells = bands.lattice.observed.size
        self.precision = record_precision(near.terms, bands.layout, observed, FILLING_BANDS, limit)
        self.record, self.z = summarize(bands, observed, near.tables.coefficients, self._fill)
        self.covariances = pairs.covariances(near.tables, bands.lag_weights, self.record.summary.noise)
        self.half_trace = np.where(pairs.first == pairs.second, 0.5, 1.0)  # Σ half_trace · a · b = tr(A B) / 2

    @cached_property
    def factors(self) -> np.ndarray:
        """The Cholesky factors of the bands' covariances."""
        return np.linalg.cholesky(self._unpack(self.covariances))

    @cached_property
    def whiteners(self) -> np.ndarray:
        """Their inverses."""
        return np.stack([solve_triangular(L, np.eye(self.m), lower=True) for L in self.factors])

    def _pack(self, full: np.ndarray) -> np.ndarray:
        return full[..., self.pairs.first, self.pairs.second]

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        full = np.empty(packed.shape[:-1] + (self.m, self.m))
        full[..., self.pairs.first, self.pairs.second] = packed
        full[..., self.pairs.second, self.pairs.first] = packed
        return full

    def _whitened(self, matrices: np.ndarray) -> np.ndarray:
        return self.whiteners @ matrices @ self.whiteners.swapaxes(1, 2)

    def _fill(self, x: np.ndarray) -> np.ndarray:
        return self.precision.fill(self.precision.padded(x))[: len(x)]

    def _hidden_scatter(self, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The gaps' conditional covariance in each band, from ``count`` draws; and one of those."""
        scatter = np.zeros_like(self.record.summary.scatter)
        last = np.zeros(0)
        for record in self.precision.deviations(count, self.rng, tolerance):
            scatter += scatter_of(self.basis, self.basis.forward(record[: self.basis.size])) / count
            last = record[:, :1]
        return scatter, last

    def expected(self) -> SummarizedRecord:
        """The record for an EM step: safe far from the mode, but too sure of itself."""
        summary = self.record.summary
        hidden, _ = self._hidden_scatter(int(np.clip(1e5 / self.cells, 1, 16)), ROUGH_TOLERANCE)
        return self.record._replace(summary=summary._replace(scatter=summary.scatter + hidden))

    def corrected(self, tangents: Sequence[Tables]) -> SummarizedRecord:
        """The record for inference. ``tangents`` are the tables' derivatives in the free parameters."""
        tangents = [tangent for tangent in tangents if tangent.moves_covariance]
        changes = np.empty((len(tangents), *self.covariances.shape))
        for change, tangent in zip(changes, tangents, strict=True):
            give_way()
            plain = self.pairs.changes(self.tables, self.bands.lag_weights, tangent)
            change[:] = self._pack(self._whitened(self._unpack(plain)))
        mixing = unit_directions(self._information(changes, self.basis.counts))
        directions = np.tensordot(mixing, changes, 1)

        summary = self.record.summary
        if self.precision.times.size:
            summary = self._with_gaps(summary, directions)
        exact_score, scatter, alpha = self._scores(tangents)
        spectral_score = np.tensordot(directions, self._pack(self._whitened(scatter)) * self.half_trace, 2)
        summary = self._with_score(summary, directions, mixing @ exact_score - spectral_score)
        summary = self._with_mean_score(summary, alpha)
        kept = np.where(np.arange(summary.lost.size) < summary.slow, 1 - summary.lost, 1)
        scatter = summary.scatter / kept[:, None, None]
        traces = np.trace(self._whitened(scatter), axis1=1, axis2=2).sum()
        level = -0.5 * float(self.basis.counts / kept @ summary.anchor_logdet + traces)
        return self.record._replace(summary=summary._replace(scatter=scatter, level=level))

    def _information(self, changes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The Fisher information (d, d) in whitened ``changes`` (d, bands, packed), for so many coefficients."""
        return np.sum([n * (changes[:, b] * self.half_trace) @ changes[:, b].T for b, n in enumerate(counts)], axis=0)

    def _change_times(self, direction: np.ndarray, x: np.ndarray) -> np.ndarray:
        """δΣ x, for a whitened ``direction`` (bands, packed) and a record ``x``."""
        change = self.factors @ self._unpack(direction) @ self.factors.swapaxes(1, 2)
        return self.basis.inverse(by_band(self.basis, self.basis.forward(x), change))

    def _with_gaps(self, summary: Summary, directions: np.ndarray) -> Summary:
        """``summary`` with the gaps' expected scatter, and what ``restored`` needs to take their information out."""
        counts = self.basis.counts
        # The draws' error in the score grows with the share that they stand for.
        effort = 2e5 + 2e6 * self.precision.times.size / self.cells
        hidden, deviation = self._hidden_scatter(int(np.clip(effort / self.cells, 2, 200)), DRAW_TOLERANCE)
        lost = np.clip(np.trace(self._whitened(hidden), axis1=1, axis2=2) / (counts * self.m), 1e-6, MOST_LOST)
        excess = np.zeros(0)
        projection = directions[:0]
        slow = slow_bands(self.basis)
        directions = self._beyond(slow, directions) if np.average(lost, weights=counts) > FEW_GAPS else directions[:0]
        if len(directions):
            residuals = self.bands.residuals(self.observed, self.tables.coefficients)
            changes = [partial(self._change_times, direction) for direction in directions]
            measured = lost_information(self.precision, residuals, deviation, changes)
            excess, vectors = np.linalg.eigh(measured - self._information(directions, counts * lost))
            # The coordinates are u_k = Σ_b n_b tr(E_k L⁻¹ δΣ L⁻ᵀ) / 2, for these turned directions E.
            projection = np.tensordot(vectors.T, directions, 1)
            for row in projection:
                unwhitened = self.whiteners.swapaxes(1, 2) @ self._unpack(row) @ self.whiteners
                row[:] = counts[:, None] * self.half_trace * self._pack(unwhitened)
        return summary._replace(
            scatter=summary.scatter + hidden,
            lost=lost,
            anchor=self._unpack(self.covariances),
            anchor_logdet=2 * np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1),
            projection=np.ascontiguousarray(projection.transpose(1, 0, 2), dtype=np.float32),
            excess=excess,
            slow=slow,
        )

    def _beyond(self, slow: int, directions: np.ndarray) -> np.ndarray:
        """Directions of unit information that span the ``directions`` without their first ``slow`` bands.

        There a variance can grow tenfold at little cost, and a quadratic form in it would reward that.
        """
        counts = np.where(np.arange(self.basis.counts.size) < slow, 0, self.basis.counts)
        mixed = np.tensordot(partial_directions(self._information(directions, counts)), directions, 1)
        mixed[:, :slow] = 0
        return mixed

    def _simulated(self, count: int) -> Iterator[np.ndarray]:
        """Records of ``count`` unconditional draws in all, with the values' noise and their gaps."""
        lattice = self.bands.lattice
        sd = np.sqrt(lattice.spread(self.observed.noise))

        def draw() -> np.ndarray:
            fields = [product_field(term, self.bands.layout.places, lattice.t, self.rng) for term in self.terms]
            values = np.sum(fields, axis=0)[lattice.site, lattice.variable] + sd * self.rng.standard_normal(sd.shape)
            return (values * lattice.observed).T

        return (np.stack([draw() for _ in range(size)], axis=1) for size in batches(count, self.cells))

    def _scores(self, tangents: Sequence[Tables]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The exact score αᵀ K_k α / 2 along the ``tangents``, the filled values' scatter, and α = K⁻¹ y.

        The first two are less their means over a few simulated records. The spectral score is linear in the scatter,
        and so close to the exact one that those few give the expectation of the difference.
        """
        count = int(np.clip(6e5 / self.cells, 4, 64))
        residuals = self.bands.residuals(self.observed, self.tables.coefficients)
        exact = ExactCovariance(self.terms, self.bands.layout, self.observed, self.precision)

        def solved(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            alpha, filled = (part[: len(y)] for part in self.precision.solve(self.precision.padded(y)))
            # The ends of a long record do not matter, and finer bands are as good as the exact covariance.
            if len(y) <= LONG:
                alpha = exact.solve(y, 0.05, alpha)
            return alpha, scatter_of(self.basis, self.basis.forward(filled))

        # By Parseval, αᵀ (A ⊗ C) α = Σ_f spectrum_f · α̂_fᴴ A α̂_f. Its gradients in A and the spectrum are summed.
        terms = self._unpack(self.pairs.terms(self.tables))
        spectra = toeplitz_spectrum(self.tables.time @ self.bands.all_lags)
        parseval = parseval_weights(spectra.shape[1])
        by_pair = np.zeros_like(terms)
        by_frequency = np.zeros_like(spectra)
        scatter = np.zeros_like(self.factors)
        data_alpha = np.zeros(0)
        for batch, (alpha, batch_scatter) in enumerate(in_threads(solved, chain([residuals], self._simulated(count)))):
            weight = -1 / count if batch else 1.0
            if not batch:
                data_alpha = alpha[:, 0]
            scatter += weight * batch_scatter
            fourier = padded_fft(alpha)
            parts = np.concatenate([fourier.real, fourier.imag], axis=1)
            rows = parts.reshape(-1, self.m)
            for i, A in enumerate(terms):
                by_pair[i] += weight * rows.T @ (rows * np.repeat(parseval * spectra[i], parts.shape[1])[:, None])
                by_frequency[i] += weight * parseval * (rows @ A * rows).reshape(parseval.size, -1).sum(axis=1)
        by_pair = self.half_trace * self._pack(by_pair)
        score = [
            np.sum(self.pairs.term_changes(self.tables, tangent) * by_pair)
            + np.sum(toeplitz_spectrum(tangent.time @ self.bands.all_lags) * by_frequency) / 2
            for tangent in tangents
        ]
        return np.array(score), scatter, data_alpha

    def _with_score(self, summary: Summary, directions: np.ndarray, missing: np.ndarray) -> Summary:
        """``summary`` with the score that is ``missing`` along the ``directions``.

        Each band's whitened coefficients are multiplied by exp(Σ_k s_k E_k / 2), so that the likelihood stays one of
        real data. To first order, that adds Σ_l s_l tr(E_k E_l W) / 2 to score k, for the whitened scatter W.
        """
        d = len(directions)
        response = np.zeros((d, d))
        for b, W in enumerate(self._whitened(summary.scatter)):
            moved = self._unpack(directions[:, b]) @ W
            response += (directions[:, b] * self.half_trace) @ self._pack(moved + moved.swapaxes(1, 2)).T / 2
        # The ridge leaves alone directions in which the data cannot be moved.
        step = np.linalg.solve(response.T @ response + 0.02 * np.eye(d), 1.02 * response.T @ missing)

        values, vectors = np.linalg.eigh(self._unpack(np.tensordot(step, directions, 1)))
        stretches = np.exp(values / 2 / np.abs(values).max(axis=1, keepdims=True, initial=1))
        transforms = self.factors @ (vectors * stretches[:, None]) @ vectors.swapaxes(1, 2) @ self.whiteners
        transposed = transforms.swapaxes(1, 2)
        residuals = summary.residuals.copy()
        for band, matrix in zip(self.basis.slices, transposed, strict=True):
            residuals[band] = residuals[band] @ matrix
        return summary._replace(
            scatter=transforms @ summary.scatter @ transposed,
            residuals=residuals,
            cross=summary.cross @ transposed[:, None],
        )

    def _with_mean_score(self, summary: Summary, alpha: np.ndarray) -> Summary:
        """``summary`` with its coefficients shifted by a Newton step, so that their score is the exact Xᵀ α."""
        owner = self.bands.owner
        varying = self.record.varying
        missing = np.einsum("tjm,tm->jm", self.bands.design(self.observed), alpha) @ owner
        information = np.zeros(missing.shape * 2)
        if self.record.slack is not None:
            missing -= self.record.slack[0, 1:]
            information += np.einsum("jka,ab->jakb", self.record.slack[1:, 1:], np.eye(owner.shape[1]))
        for b, (band, whitener) in enumerate(zip(self.basis.slices, self.whiteners, strict=True)):
            P = whitener.T @ whitener
            missing[varying] -= (P * summary.cross[b]).sum(axis=-1) @ owner
            information[varying[:, None], :, varying] += owner.T @ (P * summary.gram[b]) @ owner
            if band.start < self.basis.lines:
                white = self.record.regressors[band][:, :, None, :] * owner.T @ whitener.T
                missing -= np.einsum("kjam,km->ja", white, summary.residuals[band] @ whitener.T)
                information += (1 - summary.lost[b]) * np.tensordot(white, white, ((0, 3), (0, 3)))
        shift = gls_covariance(information.reshape(missing.size, -1)) @ missing.ravel()
        return summary._replace(coefficients=summary.coefficients + shift.reshape(missing.shape))
