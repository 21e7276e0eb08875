"""The compiled value and gradient of the spectral likelihood. docs/methods.md derives the terms."""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.likelihood.lapack import cholesky, invert_factor, kernel


class Summary(NamedTuple):
    """The data as the spectral likelihood needs them, for m series in K bands.

    Attributes
    ----------
    scatter : ndarray, shape (K, m, m)
        Σ z zᵀ over each band's coefficients z of the residuals; its expectation where there are gaps.
    residuals : ndarray, shape (rows, m)
        The leading z, as far as the mean reaches.
    coefficients : ndarray, shape (J, p)
        Of the mean that the residuals are taken from.
    lost : ndarray, shape (K,)
        The share of each band's variance that the gaps hide.
    anchor, anchor_logdet : ndarray, shapes (K, m (m + 1) / 2) and (K,)
        The bands' covariances, packed, under which the gaps were filled.
    projection : ndarray, shape (d, K m (m + 1) / 2)
        Maps a change of the covariances to d coordinates in which the lost information is diagonal.
    measured, expected : ndarray, shape (d,)
        That information, as measured and as ``lost`` alone would have it.
    """

    scatter: np.ndarray
    residuals: np.ndarray
    coefficients: np.ndarray
    lost: np.ndarray
    anchor: np.ndarray
    anchor_logdet: np.ndarray
    projection: np.ndarray
    measured: np.ndarray
    expected: np.ndarray


@kernel
def pack_terms(space: np.ndarray, B: np.ndarray, lag: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """The lower triangles of A_i = B_i ∘ ρs_i, shape (I, m (m + 1) / 2); B is flat, (I, p²)."""
    packed = np.empty((space.shape[0], lag.size))
    for i in range(space.shape[0]):
        for e in range(lag.size):
            packed[i, e] = B[i, pair[e]] * space[i, lag[e]]
    return packed


@kernel
def _unpack(packed: np.ndarray, out: np.ndarray) -> None:
    e = 0
    for i in range(out.shape[0]):
        for j in range(i + 1):
            out[i, j] = packed[e + j]
        e += i + 1


@kernel
def _weighted_scatter(scatter: np.ndarray, anchor: np.ndarray, share: float, P: np.ndarray, out: np.ndarray) -> float:
    """Set ``out`` to scatter − share · anchor, and return tr(P · anchor)."""
    e, trace = 0, 0.0
    for i in range(out.shape[0]):
        for j in range(i + 1):
            out[i, j] = out[j, i] = scatter[i, j] - share * anchor[e + j]
            trace += 2 * P[i, j] * anchor[e + j]
        trace -= P[i, i] * anchor[e + i]
        e += i + 1
    return trace


@kernel
def spectral_logp(
    space: np.ndarray,
    variances: np.ndarray,
    B: np.ndarray,
    shift: np.ndarray,
    lag: np.ndarray,
    pair: np.ndarray,
    edges: np.ndarray,
    summary: Summary,
    gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log likelihood up to a constant, and its gradient in the first four arguments.

    ``variances`` (K, I) are the terms' temporal variances per band, and ``shift`` (rows, m) is the
    change of the mean since the residuals were taken.
    """
    m, bands = summary.scatter.shape[1], edges.size - 1
    d_space, d_B, d_shift = np.zeros(space.shape), np.zeros(B.shape), np.zeros(shift.shape)
    terms = pack_terms(space, B, lag, pair)
    packed = variances @ terms  # each band's covariance, later overwritten by its gradient
    factor, slope = 1.0, np.zeros(summary.measured.size)
    if slope.size:
        u = summary.projection @ (packed - summary.anchor).ravel()
        below = (summary.expected * u * u).sum() + 1e-8
        factor = ((summary.measured * u * u).sum() + 1e-8) / below
        slope = 2 * u * (summary.measured - factor * summary.expected) / below

    P, W, PW = np.zeros((m, m)), np.empty((m, m)), np.empty((m, m))
    logp = divergence = 0.0
    for b in range(bands):
        n, lost = edges[b + 1] - edges[b], summary.lost[b]
        _unpack(packed[b], P)
        if not cholesky(P):
            return -np.inf, d_space, np.zeros(variances.shape), d_B, d_shift
        logdet = 0.0
        for i in range(m):
            logdet += 2 * np.log(P[i, i])
        invert_factor(P)
        kept = n * (1 - factor * lost)
        scatter = summary.scatter[b]
        if lost > 0 or edges[b] < shift.shape[0]:
            trace = _weighted_scatter(scatter, summary.anchor[b], n - kept, P, W)
            divergence += 0.5 * lost * n * (logdet - summary.anchor_logdet[b] + trace - m)
            logp -= 0.5 * (n - kept) * (summary.anchor_logdet[b] + m)
            scatter = W
        if edges[b] < shift.shape[0]:
            moved, residuals = shift[edges[b] : edges[b + 1]], summary.residuals[edges[b] : edges[b + 1]]
            cross = moved.T @ (0.5 * (1 - lost) * moved - residuals)
            for i in range(m):
                for j in range(m):
                    W[i, j] += cross[i, j] + cross[j, i]
            pull = (residuals - (1 - lost) * moved) @ P
            for k in range(n):
                for j in range(m):
                    d_shift[edges[b] + k, j] = pull[k, j]
        logp -= 0.5 * (kept * logdet + np.dot(P.ravel(), scatter.ravel()))
        if gradient:
            np.dot(P, scatter, PW)
            # Only the lower triangle of P W P is used: two block rows save a quarter of the product.
            half = m // 2
            top, bottom = PW[:half] @ P[:half].T, PW[half:] @ P
            e = 0
            for i in range(m):
                row = top[i] if i < half else bottom[i - half]
                for j in range(i + 1):
                    packed[b, e + j] = row[j] - kept * P[i, j]
                packed[b, e + i] *= 0.5
                e += i + 1
    if not gradient:
        return logp, d_space, np.zeros(variances.shape), d_B, d_shift

    if slope.size:
        packed += ((divergence * slope) @ summary.projection).reshape(packed.shape)
    d_terms = variances.T @ packed
    for i in range(space.shape[0]):
        for e in range(lag.size):
            d_space[i, lag[e]] += d_terms[i, e] * B[i, pair[e]]
            d_B[i, pair[e]] += d_terms[i, e] * space[i, lag[e]]
    return logp, d_space, packed @ terms.T, d_B, d_shift
