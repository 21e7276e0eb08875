"""The precision between the m series in each band of frequencies."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayes_stlcm.errors import InputError
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis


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


def whitener(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, for the Cholesky factor L of a symmetric positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed:
        raise singular()
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


def by_band(basis: CosineBasis, z: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The coefficients ``z`` (T, ..., m), each times its band's matrix (m, k) from the right."""
    out = np.empty((*z.shape[:-1], matrices.shape[-1]), z.dtype)
    for band, matrix in zip(basis.slices, matrices, strict=True):
        np.matmul(z[band].reshape(-1, z.shape[-1]), matrix, out=out[band].reshape(-1, out.shape[-1]))
    return out


class SeriesPrecision(ABC):
    """A matrix P_b = W_bᵀ W_b for each band b of ``basis``. They act on coefficients of shape (T, R, m)."""

    basis: CosineBasis

    @abstractmethod
    def times(self, z: np.ndarray) -> np.ndarray:
        """P z."""

    @abstractmethod
    def whiten(self, z: np.ndarray) -> np.ndarray:
        """W z."""

    @abstractmethod
    def from_white(self, white: np.ndarray) -> np.ndarray:
        """Wᵀ ``white``, which has the covariance P if that is standard normal."""

    @property
    @abstractmethod
    def entries(self) -> np.ndarray:
        """The entries of the P_b, shape (pairs, bands), in the rows that ``rows`` gives."""

    @abstractmethod
    def rows(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The rows of ``entries`` for pairs of series, which are broadcast against each other."""

    @property
    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """Shape (bands, m)."""


class DensePrecision(SeriesPrecision):
    """The P_b in full, as ``matrices`` (bands, m, m)."""

    def __init__(self, basis: CosineBasis, matrices: np.ndarray) -> None:
        self.basis = basis
        self.matrices = matrices

    @cached_property
    def _factors(self) -> np.ndarray:
        return np.linalg.cholesky(self.matrices)

    def times(self, z: np.ndarray) -> np.ndarray:
        return by_band(self.basis, z, self.matrices)

    def whiten(self, z: np.ndarray) -> np.ndarray:
        return by_band(self.basis, z, self._factors)

    def from_white(self, white: np.ndarray) -> np.ndarray:
        return by_band(self.basis, white, self._factors.transpose(0, 2, 1))

    @cached_property
    def entries(self) -> np.ndarray:
        return np.ascontiguousarray(self.matrices.reshape(len(self.matrices), -1).T)

    def rows(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first * self.matrices.shape[1] + second

    @property
    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.matrices, axis1=1, axis2=2)
