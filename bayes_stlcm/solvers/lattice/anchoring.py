"""Fitting the spectral likelihood to the exact one around a parameter value, the anchor.

Three steps, which docs/numerics.md derives: gaps enter by their expected scatter; the information
that they hide is measured and taken out; and the scatter is nudged until the gradient at the anchor
is that of the exact likelihood.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.linalg import eigh, solve_triangular

from bayes_stlcm.covariance.fields import product_field
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.bands import Bands, Record
from bayes_stlcm.solvers.lattice.covariance import LatticeCovariance, padded_fft, toeplitz_spectrum
from bayes_stlcm.solvers.lattice.precision import batches
from bayes_stlcm.solvers.lattice.spectral_kernel import MOST_LOST, Summary
from bayes_stlcm.solvers.likelihood import Near, Tables
from bayes_stlcm.solvers.problem import gls_covariance

LONG = 2000  # steps
FEW_GAPS = 0.05  # of the cells: with fewer gaps, the directions in which they hide information do not matter


class Anchor:
    """Values on a lattice, completed under one model.

    The random numbers are always the same, so that successive anchors converge.
    """

    def __init__(self, bands: Bands, observed: Observed, near: Near) -> None:
        self.bands, self.observed, self.terms, self.tables = bands, observed, near.terms, near.tables
        self.rng, (self.m, size) = np.random.default_rng(0), bands.lattice.shape
        self.cells = self.m * size
        self.system = LatticeCovariance.of(self.terms, bands.layout, observed, 64 if self.m < 200 else 32)
        self.spectral = self.system.spectral
        self.record, self.z = bands.summarize(observed, self.tables.coefficients, self._fill)
        self.packed = bands.lag_weights @ self.tables.time.T @ bands.packed_terms(self.tables)
        self.packed[:, np.equal(*bands.lower)] += self.record.summary.noise

    @cached_property
    def factors(self) -> np.ndarray:
        """The Cholesky factors of the bands' covariances."""
        return np.linalg.cholesky(self._unpack(self.packed))

    @cached_property
    def whiteners(self) -> list[np.ndarray]:
        """Their inverses."""
        return [solve_triangular(L, np.eye(self.m), lower=True) for L in self.factors]

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        i, j = self.bands.lower
        full = np.empty(packed.shape[:-1] + (self.m, self.m))
        full[..., i, j] = full[..., j, i] = packed
        return full

    def _fill(self, x: np.ndarray) -> np.ndarray:
        return self.spectral.fill(self.system.padded(x))[: len(x)]

    def _noise(self, count: int) -> Iterator[np.ndarray]:
        """Batches (T, R, m) of the gaps' conditional deviations, as cosine coefficients."""
        return (self.bands.basis.forward(x[: len(self.z)]) for x in self.spectral.deviations(count, self.rng, 1e-4))

    def expected(self) -> Record:
        """The record for an EM step: safe far from the mode, but too sure of itself."""
        summary, count = self.record.summary, int(np.clip(2e5 / self.cells, 1, 16))
        scatter = summary.scatter + sum(map(self.bands.scatter, self._noise(count))) / count
        return self.record._replace(summary=summary._replace(scatter=scatter))

    def corrected(self, tangents: Sequence[Tables]) -> Record:
        """The record for inference. ``tangents`` are the tables' derivatives in the free parameters."""
        tangents = [t for t in tangents if t.space.any() or t.time.any() or t.B.any()]
        directions, mixing = self._directions(tangents)
        summary = self._with_gaps(self.record.summary, directions) if self.spectral.times.size else self.record.summary
        summary = self._matched(summary, directions, tangents, mixing)
        traces = sum(np.sum(white @ W * white) for white, W in zip(self.whiteners, summary.scatter, strict=True))
        level = -0.5 * float(self.bands.basis.counts @ summary.anchor_logdet + traces)
        return self.record._replace(summary=summary._replace(level=level))

    def _term_slopes(self, tangent: Tables) -> np.ndarray:
        pack, tables = self.bands.packed_terms, self.tables
        return pack(tables._replace(space=tangent.space)) + pack(tables._replace(B=tangent.B))

    def _directions(self, tangents: Sequence[Tables]) -> tuple[np.ndarray, np.ndarray]:
        """Whitened changes E (d, K, packed) of the bands' covariances, of unit Fisher information each.

        Also the matrix that mixes the tangents into them.
        """
        basis, (i, j) = self.bands.basis, self.bands.lower
        terms = self.bands.packed_terms(self.tables)
        changes = np.empty((len(tangents),) + self.packed.shape)
        for change, tangent in zip(changes, tangents, strict=True):
            change[:] = self.bands.lag_weights @ self.tables.time.T @ self._term_slopes(tangent)
            change += self.bands.lag_weights @ tangent.time.T @ terms
        for b, white in enumerate(self.whiteners):
            changes[:, b] = (white @ self._unpack(changes[:, b]) @ white.T)[:, i, j]
        information = self._information(changes, basis.counts)
        scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-300))
        values, vectors = np.linalg.eigh(information * scale * scale[:, None])
        mixing = (vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7])).T * scale
        return np.tensordot(mixing, changes, 1), mixing

    @property
    def _half_trace(self) -> np.ndarray:
        """Weights w such that Σ w a b = tr(A B) / 2 for packed symmetric matrices."""
        return np.where(np.equal(*self.bands.lower), 0.5, 1.0)

    def _information(self, changes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        half = self._half_trace
        return np.sum([n * (changes[:, b] * half) @ changes[:, b].T for b, n in enumerate(counts)], axis=0)

    def _with_gaps(self, summary: Summary, directions: np.ndarray) -> Summary:
        """Louis's identity: the lost information is the variance of the score over the gaps' values."""
        basis, (i, j), half = self.bands.basis, self.bands.lower, self._half_trace
        if self.spectral.times.size < FEW_GAPS * self.cells:
            directions = directions[:0]
        count = int(np.clip(2e6 / self.cells, 12, 400) if len(directions) else np.clip(2e5 / self.cells, 2, 64))
        scatter, linear, quadratic = np.zeros_like(summary.scatter), [], []
        for noise in self._noise(count):
            scatter += self.bands.scatter(noise) / count
            scores = np.zeros((2, noise.shape[1], len(directions)))
            for b, (band, white) in enumerate(zip(basis.slices, self.whiteners, strict=True)):
                e = (noise[band].reshape(-1, self.m) @ white.T).reshape(noise[band].shape).transpose(1, 0, 2)
                cross = (self.z[band] @ white.T).T @ e
                products = np.stack([cross[:, i, j] + cross[:, j, i], (e.transpose(0, 2, 1) @ e)[:, i, j]])
                scores += (products * half) @ directions[:, b].T
            linear.append(scores[0])
            quadratic.append(scores[1])
        first, second = np.vstack(linear), np.vstack(quadratic)
        second = second - second.mean(axis=0)
        measured = first.T @ first / count + second.T @ second / (count - 1)

        hidden = [np.sum(white @ W * white) for white, W in zip(self.whiteners, scatter, strict=True)]
        lost = np.clip(hidden / (basis.counts * self.m), 1e-6, MOST_LOST)
        expected = self._information(directions, basis.counts * lost)
        d = len(directions)
        ratios, vectors = eigh(measured, expected) if d else (np.zeros(0), np.zeros((0, 0)))
        if d > 1:
            # Shrink the ratios by the share of their spread that sampling noise explains.
            noise_share = min(1.0, (d + 1) / count * ratios.mean() ** 2 / max(ratios.var(), 1e-12))
            ratios += noise_share * (ratios.mean() - ratios)
        projection = np.tensordot(vectors.T @ expected, directions, 1)
        for b, white in enumerate(self.whiteners):
            projection[:, b] = basis.counts[b] * half * (white.T @ self._unpack(projection[:, b]) @ white)[:, i, j]
        return summary._replace(
            scatter=summary.scatter + scatter,
            lost=lost,
            anchor=self._unpack(self.packed),
            anchor_logdet=2 * np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1),
            projection=np.ascontiguousarray(projection.transpose(1, 0, 2), dtype=np.float32),
            ratios=np.clip(ratios, 0, MOST_LOST / lost.max()),
        )

    def _simulate(self) -> np.ndarray:
        lattice = self.bands.lattice
        field = np.sum(
            [product_field(term, self.bands.layout.places, lattice.t, self.rng) for term in self.terms], axis=0
        )
        noise = np.sqrt(lattice.spread(self.observed.noise)) * self.rng.standard_normal(lattice.shape)
        return (field[lattice.site, lattice.variable] + noise).T

    def _score_gap(
        self, directions: np.ndarray, tangents: Sequence[Tables], mixing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The exact score less the spectral one, along ``directions``; and α = K⁻¹ y.

        Each score is a quadratic form of the data less its expectation. The forms are close, so that
        a few simulated data sets give the expectation of their difference.
        """
        basis, (i, j), half = self.bands.basis, self.bands.lower, self._half_trace
        count = int(np.clip(6e5 / self.cells, 4, 64))
        residuals = self.bands.residuals(self.observed, self.tables.coefficients)
        terms, spectra = (
            self._unpack(self.bands.packed_terms(self.tables)),
            toeplitz_spectrum(self.tables.time @ self.bands.all_lags),
        )
        parseval = np.full(spectra.shape[1], 1 / (spectra.shape[1] - 1))
        parseval[[0, -1]] /= 2
        by_pair, by_frequency, scatter = np.zeros_like(terms), np.zeros_like(spectra), np.zeros_like(self.factors)

        def solve(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            z = self.z[:, None] if y is residuals else basis.forward(self._fill(y))
            if len(y) <= LONG:
                return self.system.solve(y, 1e-4), self.bands.scatter(z)
            # The ends of a long record do not matter, and finer bands are as good as the exact covariance.
            alpha = self.spectral.solve(self.system.padded(y), self.spectral.enough)[0][: len(y)]
            return alpha * self.bands.lattice.observed.T[:, None], self.bands.scatter(z)

        simulated = (np.stack([self._simulate() for _ in range(size)], axis=1) for size in batches(count, self.cells))
        for batch, (solved, own) in enumerate(in_threads(solve, chain([residuals], simulated))):
            weight = -1 / count if batch else 1.0
            if not batch:
                alpha = solved[:, 0]
            scatter += weight * own
            fourier = padded_fft(solved)
            parts = np.concatenate([fourier.real, fourier.imag], axis=1)
            flat = parts.reshape(-1, self.m)
            for term, A in enumerate(terms):
                by_pair[term] += weight * flat.T @ (flat * np.repeat(parseval * spectra[term], parts.shape[1])[:, None])
                by_frequency[term] += weight * parseval * (flat @ A * flat).reshape(parseval.size, -1).sum(axis=1)
        exact = [
            np.sum(self._term_slopes(t) * half * by_pair[:, i, j])
            + np.sum(toeplitz_spectrum(t.time @ self.bands.all_lags) * by_frequency) / 2
            for t in tangents
        ]
        whitened = np.stack([(white @ W @ white.T)[i, j] for white, W in zip(self.whiteners, scatter, strict=True)])
        return mixing @ np.array(exact) - np.tensordot(directions, whitened * half, 2), alpha

    def _matched(
        self, summary: Summary, directions: np.ndarray, tangents: Sequence[Tables], mixing: np.ndarray
    ) -> Summary:
        """Transform the data linearly, so that the likelihood stays one of real data, to get the exact score."""
        bands, (i, j), half = self.bands, self.bands.lower, self._half_trace
        gap, alpha = self._score_gap(directions, tangents, mixing)
        d = len(directions)
        response = np.zeros((d, d))
        for b, white in enumerate(self.whiteners):
            moved = self._unpack(directions[:, b]) @ (white @ summary.scatter[b] @ white.T)
            response += (directions[:, b] * half) @ (moved[:, i, j] + moved[:, j, i]).T / 2
        # The ridge leaves alone directions in which the data cannot be moved.
        step = np.linalg.solve(response.T @ response + 0.02 * np.eye(d), 1.02 * response.T @ gap)

        scatter, residuals, cross = summary.scatter.copy(), summary.residuals.copy(), summary.cross.copy()
        (_, regressors, varying, slack), owner = self.record, bands.owner
        mean_gap = np.einsum("tjm,tm->jm", bands.design(self.observed), alpha) @ owner
        information = np.zeros(mean_gap.shape * 2)
        if slack is not None:
            mean_gap -= slack[0, 1:]
            information += np.einsum("jka,ab->jakb", slack[1:, 1:], np.eye(owner.shape[1]))
        for b, (band, white) in enumerate(zip(bands.basis.slices, self.whiteners, strict=True)):
            values, vectors = np.linalg.eigh(self._unpack(step @ directions[:, b]))
            transform = (
                self.factors[b] @ vectors * np.exp(values / 2 / max(1, np.abs(values).max())) @ vectors.T @ white
            )
            scatter[b], cross[b], P = transform @ scatter[b] @ transform.T, cross[b] @ transform.T, white.T @ white
            mean_gap[varying] -= (P * cross[b]).sum(axis=-1) @ owner
            information[varying[:, None], :, varying] += owner.T @ (P * summary.gram[b]) @ owner
            if band.start < len(residuals):
                residuals[band] = residuals[band] @ transform.T
                x = regressors[band][:, :, None, :] * owner.T @ white.T
                mean_gap -= np.einsum("kjam,km->ja", x, residuals[band] @ white.T)
                information += (1 - summary.lost[b]) * np.tensordot(x, x, ((0, 3), (0, 3)))
        shift = (gls_covariance(information.reshape(mean_gap.size, -1)) @ mean_gap.ravel()).reshape(mean_gap.shape)
        return summary._replace(
            scatter=scatter, residuals=residuals, cross=cross, coefficients=summary.coefficients + shift
        )
