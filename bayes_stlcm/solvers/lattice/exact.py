"""The exact covariance K = Σ_i B_i ⊗ ρs_i ⊗ ρt_i of a lattice as an operator, and conjugate gradients for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import Structure
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.precision import RecordPrecision, dot, ratio

FILLING = 1e-5, 1e-3  # the tolerance of the gaps in the preconditioner, for the finest solves and the roughest
CACHED = 60_000  # correlations that are computed at once


def toeplitz_spectrum(rho: np.ndarray) -> np.ndarray:
    """The eigenvalues of a circulant matrix that holds the Toeplitz matrix of ``rho`` (..., T)."""
    return scipy.fft.dct(rho, type=1, n=scipy.fft.next_fast_len(rho.shape[-1], real=True) + 1)


def padded_fft(x: np.ndarray) -> np.ndarray:
    """The Fourier coefficients along axis 0 that go with ``toeplitz_spectrum``."""
    return scipy.fft.rfft(x, 2 * scipy.fft.next_fast_len(len(x), real=True), axis=0)


def parseval_weights(frequencies: int) -> np.ndarray:
    """The w with xᵀ C x = Σ w · spectrum · |x̂|², for so many ``frequencies`` of ``padded_fft``."""
    weights = np.full(frequencies, 1 / (frequencies - 1))
    weights[[0, -1]] /= 2
    return weights


def by_structure(terms: Sequence[Term]) -> dict[Structure, list[Term]]:
    """The ``terms`` under each spatial structure of unit sill, with its share of their B."""
    found: dict[Structure, list[Term]] = {}
    for term in terms:
        for s in term.space.structures:
            found.setdefault(replace(s, sill=1.0), []).append(term._replace(B=term.B * s.sill / term.space.sill))
    return found


def station_correlations(s: Structure, places: np.ndarray) -> np.ndarray:
    """The symmetric matrix of ``s`` between ``places``, from its lower triangle."""
    out = np.empty((len(places), len(places)))
    rows = max(CACHED // len(places), 1)
    for start in range(0, len(places), rows):
        stop = start + rows
        strip = correlation_matrix(s, places[start:stop], places[:stop])
        out[start:stop, :stop] = strip
        out[:stop, start:stop] = strip.T
    return out


class ExactCovariance:
    """K for the series of ``layout`` with the noise of ``observed``. It acts on records (T, R, m).

    ``spectral`` is the inverse of an approximation to K, with which ``solve`` is preconditioned.
    """

    def __init__(self, terms: Sequence[Term], layout: Data, observed: Observed, spectral: RecordPrecision) -> None:
        self._lattice = layout.regular
        self._spectral = spectral
        self._shape = len(layout.variables), len(layout.xy)
        lags = layout.step * np.arange(spectral.basis.size)
        spectra = {time: toeplitz_spectrum(time.correlation(lags)) for time in {term.time for term in terms}}
        # For each structure, Σ B_i times the spectrum of ρt_i; shape (frequencies, p, p).
        self._mixings = {
            s: np.sum([spectra[term.time][:, None, None] * term.B for term in parts], axis=0)
            for s, parts in by_structure(terms).items()
        }
        self._correlations = {
            s: station_correlations(s, layout.places) for s in self._mixings if not (s.white or s.flat)
        }
        self._known = np.isfinite(spectral.own_noise)[:, None]
        self._noise = spectral.padded(self._lattice.spread(observed.noise).T[:, None])

    def times(self, x: np.ndarray) -> np.ndarray:
        """K x, in the gaps too."""
        lattice = self._lattice
        size = len(x)
        x = self._spectral.padded(x)
        fourier = padded_fft(x)
        count = x.shape[1]
        parts = np.zeros((len(fourier), 2 * count, *self._shape))
        parts[:, :count, lattice.variable, lattice.site] = fourier.real
        parts[:, count:, lattice.variable, lattice.site] = fourier.imag
        total = np.zeros_like(parts)
        for s, mixing in self._mixings.items():
            if s.white:
                spread = parts
            elif s.flat:
                spread = parts.sum(axis=-1, keepdims=True)
            else:
                spread = (parts.reshape(-1, self._shape[1]) @ self._correlations[s]).reshape(parts.shape)
            total += mixing[:, None] * spread if self._shape[0] == 1 else mixing[:, None] @ spread
        total = total[:, :, lattice.variable, lattice.site]
        return (self._noise * x)[:size] + scipy.fft.irfft(total[:, :count] + 1j * total[:, count:], axis=0)[:size]

    def solve(self, y: np.ndarray, tolerance: float, start: np.ndarray | None = None) -> np.ndarray:
        """α, zero in the gaps, with K α = y where observed, to a ``tolerance`` of its distance from ``start``."""
        return self.solve_with_leftover(y, tolerance, start, 0.0)[0]

    def solve_with_leftover(
        self, y: np.ndarray, tolerance: float, start: np.ndarray | None, energy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """``solve``, which may also end one step after rᵀ K⁻¹ r is down to ``energy``; and r = y − K α where observed.

        Flexible conjugate gradients. The preconditioner fills the gaps before it applies P: treating
        them as zeros would cost many times the iterations where series share a strong signal. The residual keeps
        that filling, and carries it along as the guess for the next step.
        """
        spectral = self._spectral
        residual = spectral.padded(y)
        alpha = np.zeros_like(residual)
        if start is not None:
            alpha += spectral.padded(start)
            residual -= self.times(alpha)
        residual *= self._known
        filling = FILLING[1] if energy else float(np.clip(tolerance / 30, *FILLING))
        direction = image = np.zeros_like(residual)
        curvature = target = np.zeros(y.shape[1])
        for step in spectral.limit.steps():
            z, filled = spectral.solve(residual, filling)
            residual = np.where(self._known, residual, filled)
            size = np.abs(dot(residual, z))
            if step == 0:
                target = np.maximum(tolerance**2 * size, energy)
            direction = z - ratio(dot(z, image), curvature)[:, None] * direction
            image = self.times(direction)
            curvature = dot(direction, image)
            length = ratio(dot(direction, residual), curvature)[:, None]
            alpha += length * direction
            residual -= length * image
            if np.all(size <= target):
                break
        return alpha[: len(y)], residual[: len(y)]
