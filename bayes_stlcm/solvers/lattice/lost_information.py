"""The information about the covariance's parameters that gaps and noise hide."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.precision import RecordPrecision

FEW_GAPS = 0.03  # of the variance: if less is hidden, the directions in which it is hidden do not matter
LEAST_KEPT = 0.03  # the least share of the information that is taken to be left in any direction
TOLERANCE = 1e-3
FAINT = 1e-3  # a share of a direction's information that is not worth correcting
UNSEEN = 0.01  # a direction in which one record shows less of its information than this counts as not hidden


def unit_directions(information: np.ndarray) -> np.ndarray:
    """The matrix (k, d) that mixes d directions into k independent ones of unit ``information`` (d, d) each."""
    diagonal = np.diag(information)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))  # a direction that changes nothing is dropped
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    seen = values > 1e-7
    return (vectors[:, seen] / np.sqrt(values[seen])).T * scale


def partial_directions(part: np.ndarray) -> np.ndarray:
    """The same for a ``part`` (d, d) of the information of d unit directions. Those that it hardly shows go."""
    shares, axes = np.linalg.eigh(part)
    seen = shares > FAINT
    return (axes[:, seen] / np.sqrt(shares[seen])).T


def lost_information(
    precision: RecordPrecision,
    residuals: np.ndarray,
    deviation: np.ndarray,
    changes: Sequence[Callable[[np.ndarray], np.ndarray]],
) -> np.ndarray:
    """The hidden share (d, d) of the information in d directions, each of unit information in a complete record.

    ``changes[k]`` multiplies a record by K_k, the covariance's derivative in direction k. For values y with the
    covariance K and α = K⁻¹ y, the information is about (K_k α)ᵀ K⁻¹ (K_l α) / 2 (Gilmour, Thompson and Cullis 1995,
    Biometrics). That is taken for the known ``residuals`` (T, 1, m), and for the same completed by one conditional
    ``deviation``. The errors of the two largely cancel in their ratio.
    """
    size = len(residuals)
    known_alpha, filled = precision.solve(precision.padded(residuals), 1e-2 * TOLERANCE)
    complete_alpha = precision.apply(filled + deviation)
    alphas = np.concatenate([known_alpha, complete_alpha], axis=1)[:size]

    def whitened(change: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        known, complete = np.split(precision.padded(change(alphas)), 2, axis=1)
        kept = precision.whitened(known, precision.fill(known, TOLERANCE))[0]
        whole = precision.whitened(complete, complete)[0, : complete.size]
        return kept.astype(np.float32), whole.astype(np.float32)

    ridge = UNSEEN * np.eye(len(changes))
    kept, whole = (_gram(rows) / 2 + ridge for rows in zip(*in_threads(whitened, changes), strict=True))
    values, vectors = np.linalg.eigh(whole)
    inverse_root = vectors / np.sqrt(values) @ vectors.T
    shares, vectors = np.linalg.eigh(inverse_root @ kept @ inverse_root)
    return vectors * (1 - np.clip(shares, LEAST_KEPT, 1)) @ vectors.T


def _gram(rows: Sequence[np.ndarray]) -> np.ndarray:
    """The inner products of long ``rows``, in double precision, with no copy of them all."""
    total = np.zeros((len(rows), len(rows)))
    for start in range(0, rows[0].size, 50_000):
        part = np.array([row[start : start + 50_000] for row in rows], dtype=float)
        total += part @ part.T
    return total
