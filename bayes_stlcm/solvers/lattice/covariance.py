"""The covariance Σ_q Ct_q ⊗ A_q of series on a regular time axis, as an operator and its inverse."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy.linalg import lapack

from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import Cosine, Marginal, Nugget
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.cosine_basis import cosine_basis
from bayes_stlcm.solvers.lattice.precision import MAX_ITERATIONS, BandPrecision, dot, ratio

FILLING = 1e-5  # the tolerance of the gaps in the preconditioner
LONG = 2000  # steps; times with no value at all slow the solver, so a shorter record is left as it is


def singular() -> InputError:
    """The error for a covariance matrix that cannot be solved."""
    return InputError(
        "The model makes some observations exact functions of others, so it cannot be cokriged. "
        "Add a nugget basic with a positive definite B."
    )


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed:
        raise singular()
    lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
    full = lower + lower.T
    np.fill_diagonal(full, np.diag(lower))
    return full


def by_time(
    terms: Sequence[Term], xy: np.ndarray, site: np.ndarray, variable: np.ndarray
) -> dict[Marginal, np.ndarray]:
    """A_q, shape (m, m), for each distinct temporal correlation, of the series (``site``, ``variable``)."""
    groups: dict[Marginal, np.ndarray] = {}
    for term in terms:
        matrix = term.B[variable][:, variable] * correlation_matrix(term.space, xy, xy)[site][:, site]
        groups[term.time] = groups.get(term.time, 0) + matrix
    return groups


def toeplitz_spectrum(rho: np.ndarray) -> np.ndarray:
    """The eigenvalues of a circulant matrix that holds the Toeplitz matrix of ``rho`` (..., T)."""
    return scipy.fft.dct(rho, type=1, n=scipy.fft.next_fast_len(rho.shape[-1], real=True) + 1)


def padded_fft(x: np.ndarray) -> np.ndarray:
    """The Fourier coefficients along axis 0 that go with ``toeplitz_spectrum``."""
    return scipy.fft.rfft(x, 2 * scipy.fft.next_fast_len(len(x), real=True), axis=0)


def groups_of(terms: Sequence[Term], layout: Data, observed: Observed) -> dict[Marginal, np.ndarray]:
    """``by_time`` for the series of ``layout``, with the noise that each has."""
    lattice = layout.regular
    groups = by_time(terms, layout.places, lattice.site, lattice.variable)
    if observed.series_noise.any():
        white = next(
            (time for time in groups if [s.kind for s in time.structures] == ["nugget"]), Marginal.of(Nugget())
        )
        groups[white] = groups.get(white, 0) + np.diag(lattice.spread(observed.series_noise).max(axis=1))
    return groups


class LatticeCovariance:
    """The covariance K of m series at T regular times, with the values' ``own_noise`` (T, m), which is inf in gaps.

    Arrays of R right-hand sides have shape (T, R, m).

    Attributes
    ----------
    covariances : ndarray, shape (bands, m, m)
        Of the cosine coefficients, in the spectral approximation to K.
    spectral : BandPrecision
        The inverse of that approximation.
    """

    def __init__(self, groups: dict[Marginal, np.ndarray], step: float, own_noise: np.ndarray, bands: int) -> None:
        size = len(own_noise)
        periods = [s.period / step for time in groups for s in time.structures if isinstance(s, Cosine)]
        basis = cosine_basis(size, bands, tuple(periods))
        self._matrices = np.stack(list(groups.values()))
        rho = np.stack([time.correlation(step * np.arange(size)) for time in groups])
        self._spectra = toeplitz_spectrum(rho)
        self._constant, self._white = [(row == 1).all() for row in rho], [not row[1:].any() for row in rho]
        self.covariances = np.tensordot(basis.lag_weights @ rho.T, self._matrices, 1)
        self.spectral = BandPrecision(basis, np.stack([inverse(band) for band in self.covariances]), own_noise)
        self._mask = np.isfinite(own_noise)[:, None, :]
        self._noise = np.where(self._mask, own_noise[:, None, :], 0)

    @classmethod
    def of(cls, terms: Sequence[Term], layout: Data, observed: Observed, bands: int) -> "LatticeCovariance":
        """That of the series of ``layout``. A long record with gaps gets a few more, to transform fast."""
        noise = layout.regular.spread(observed.own_noise, np.inf).T
        if noise.any() and len(noise) > LONG:
            noise = np.pad(
                noise, ((0, scipy.fft.next_fast_len(len(noise)) - len(noise)), (0, 0)), constant_values=np.inf
            )
        return cls(groups_of(terms, layout, observed), layout.step, noise, bands)

    def padded(self, x: np.ndarray) -> np.ndarray:
        """``x`` with zeros for any times that were added."""
        return np.pad(x, ((0, len(self._mask) - len(x)), (0, 0), (0, 0)))

    def times(self, x: np.ndarray) -> np.ndarray:
        """K x, exactly, at all times."""
        out = self._noise * x
        fourier = padded_fft(x)
        parts = np.stack([fourier.real, fourier.imag])
        total = np.zeros_like(parts)
        for A, spectrum, constant, white in zip(
            self._matrices, self._spectra, self._constant, self._white, strict=True
        ):
            if constant:
                out += x.sum(axis=0) @ A
            elif white:
                out += (x.reshape(-1, len(A)) @ A).reshape(x.shape)
            else:
                total += (parts.reshape(-1, len(A)) @ A).reshape(parts.shape) * spectrum[:, None, None]
        return out + scipy.fft.irfft(total[0] + 1j * total[1], axis=0)[: len(x)]

    def solve(self, y: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
        """α, zero in the gaps, with K α = y at the observed values.

        Flexible conjugate gradients. The preconditioner fills the gaps before it applies P: treating
        them as zeros would cost many times the iterations where series share a strong signal. The residual keeps
        that filling, and carries it along as the guess for the next step.
        """
        residual = self.padded(y) * self._mask
        alpha, direction, image = np.zeros_like(residual), None, np.zeros_like(residual)
        curvature = target = np.zeros(y.shape[1])
        for _ in range(MAX_ITERATIONS):
            z, filled = self.spectral.solve(residual, FILLING)
            residual = np.where(self._mask, residual, filled)
            size = np.abs(dot(residual, z))
            if direction is None:
                target, direction = tolerance**2 * size, z
            else:
                direction = z - ratio(dot(z, image), curvature)[:, None] * direction
            image = self.times(direction)
            curvature = dot(direction, image)
            step = ratio(dot(direction, residual), curvature)[:, None]
            alpha += step * direction
            if np.all(size <= target):
                return alpha[: len(y)]
            residual -= step * image
        raise singular()
