"""The compiled value and gradient of the spectral likelihood. docs/methods.md derives the terms."""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.likelihood.lapack import cholesky, invert_factor, kernel

MOST_LOST = 0.9  # the largest share of the information that gaps can be taken to hide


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
    ratios : ndarray, shape (d,)
        That information, as measured over what ``lost`` alone would give.
    level : float
        The log likelihood of ``scatter`` at the anchor.
    """

    scatter: np.ndarray
    residuals: np.ndarray
    coefficients: np.ndarray
    lost: np.ndarray
    anchor: np.ndarray
    anchor_logdet: np.ndarray
    projection: np.ndarray
    ratios: np.ndarray
    level: float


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
        row = packed[e : e + i + 1]
        for j in range(i + 1):
            out[i, j] = row[j]
        e += i + 1


@kernel
def _packed_trace(P: np.ndarray, packed: np.ndarray) -> float:
    e, trace = 0, 0.0
    for i in range(P.shape[0]):
        row = packed[e : e + i + 1]
        for j in range(i + 1):
            trace += 2 * P[i, j] * row[j]
        trace -= P[i, i] * row[i]
        e += i + 1
    return trace


@kernel
def _restored(
    u: np.ndarray, ratios: np.ndarray, divergence: float, drop: float
) -> tuple[float, float, float, np.ndarray]:
    """What the gaps give back to the log likelihood, and its derivatives in ``drop``, ``divergence`` and ``u``.

    It is the bands' weighted ``divergence`` from the anchor, times the ratio measured in the direction u.
    Far from the anchor the ratio returns to 1, and the result stays below the ``drop`` of the expected log
    likelihood: otherwise it could grow without bound as a variance vanishes.
    """
    d = max(u.size, 1)
    far = 1e-8 + 0.4 * divergence**2 / d
    below = (u * u).sum() + far
    ratio = ((ratios * u * u).sum() + far) / below
    limit = MOST_LOST * max(drop, 0.0) + d / 2
    share = min(ratio * divergence / limit, 1e6)
    slope = (1 + share**8) ** -1.125
    return (
        limit * share * (1 + share**8) ** -0.125,
        MOST_LOST * slope * share**9 if drop > 0 else 0.0,
        slope * (ratio + 0.8 * divergence**2 / d * (1 - ratio) / below),
        slope * divergence * 2 * u * (ratios - ratio) / below,
    )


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
    precisions, gaps = np.empty((bands, m, m)), summary.lost[0] > 0
    logp = divergence = 0.0
    for b in range(bands):
        P, n, lost = precisions[b], edges[b + 1] - edges[b], summary.lost[b]
        _unpack(packed[b], P)
        if not cholesky(P):
            return -np.inf, d_space, np.zeros(variances.shape), d_B, d_shift
        logdet = 0.0
        for i in range(m):
            logdet += 2 * np.log(P[i, i])
        invert_factor(P)
        logp -= 0.5 * (n * logdet + np.dot(P.ravel(), summary.scatter[b].ravel()))
        if gaps:
            divergence += 0.5 * lost * n * (logdet - summary.anchor_logdet[b] + _packed_trace(P, summary.anchor[b]) - m)
        if edges[b] < shift.shape[0]:
            pull = shift[edges[b] : edges[b + 1]] @ P
            push = summary.residuals[edges[b] : edges[b + 1]] @ P
            for k in range(n):
                for j in range(m):
                    logp += shift[edges[b] + k, j] * (push[k, j] - 0.5 * (1 - lost) * pull[k, j])
                    d_shift[edges[b] + k, j] = push[k, j] - (1 - lost) * pull[k, j]
    u = summary.projection @ (packed - summary.anchor).ravel() if summary.ratios.size else np.zeros(0)
    restored, d_drop, d_divergence, d_u = _restored(u, summary.ratios, divergence, summary.level - logp)
    logp, own = logp + restored, 1 - d_drop
    if not gradient:
        return logp, d_space, np.zeros(variances.shape), d_B, d_shift

    W, PW, half = np.empty((m, m)), np.empty((m, m)), m // 2
    for b in range(bands):
        P, n, lost, scatter = precisions[b], edges[b + 1] - edges[b], summary.lost[b], summary.scatter[b]
        hidden = d_divergence * lost * n
        if gaps or edges[b] < shift.shape[0]:
            e = 0
            for i in range(m):
                anchor = summary.anchor[b, e : e + i + 1]
                for j in range(i + 1):
                    W[i, j] = W[j, i] = own * scatter[i, j] - hidden * anchor[j]
                e += i + 1
            scatter = W
        if edges[b] < shift.shape[0]:
            moved = shift[edges[b] : edges[b + 1]]
            cross = moved.T @ (0.5 * (1 - lost) * moved - summary.residuals[edges[b] : edges[b + 1]])
            for i in range(m):
                for j in range(m):
                    W[i, j] += own * (cross[i, j] + cross[j, i])
        np.dot(P, scatter, PW)
        # Only the lower triangle of P W P is used: two block rows save a quarter of the product.
        top, bottom = PW[:half] @ P[:half].T, PW[half:] @ P
        e = 0
        for i in range(m):
            row, out = top[i] if i < half else bottom[i - half], packed[b, e : e + i + 1]
            for j in range(i + 1):
                out[j] = row[j] - (own * n - hidden) * P[i, j]
            out[i] *= 0.5
            e += i + 1
    d_shift *= own
    if d_u.size:
        packed += (d_u @ summary.projection).reshape(packed.shape)
    d_terms = variances.T @ packed
    for i in range(space.shape[0]):
        for e in range(lag.size):
            d_space[i, lag[e]] += d_terms[i, e] * B[i, pair[e]]
            d_B[i, pair[e]] += d_terms[i, e] * space[i, lag[e]]
    return logp, d_space, packed @ terms.T, d_B, d_shift
