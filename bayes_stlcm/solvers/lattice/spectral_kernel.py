"""The compiled value and gradient of the spectral likelihood. docs/numerics.md derives the terms."""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.solvers.lattice.pairs import pack_terms, pull_terms
from bayes_stlcm.solvers.lattice.restoring import restored
from bayes_stlcm.solvers.linalg import inverse_of_whitener, kernel, lower_product, product, whiten


class Summary(NamedTuple):
    """The data as the spectral likelihood needs them, for m series in K bands.

    Attributes
    ----------
    scatter : ndarray, shape (K, m, m)
        Σ z zᵀ over each band's coefficients z of the residuals; its expectation where there are gaps. In a slow band
        it is divided by the share that is kept, 1 − ``lost``.
    residuals : ndarray, shape (rows, m)
        The leading z, as far as the mean reaches.
    coefficients : ndarray, shape (J, p)
        Of the mean that the residuals are taken from.
    lost : ndarray, shape (K,)
        The share of each band's variance that the gaps hide.
    anchor, anchor_logdet : ndarray, shapes (K, m, m) and (K,)
        The bands' covariances under which the gaps were filled.
    projection : ndarray of float32, shape (K, d, m (m + 1) / 2)
        Maps a change of the covariances to d coordinates of unit information, in which the ``excess`` is diagonal.
    excess : ndarray, shape (d,)
        The lost share of the information as measured, less what ``lost`` alone would give.
    slow : int
        The first bands, which have few coefficients. They have no part in those coordinates, nor in ``restored``.
    level : float
        The log likelihood of ``scatter`` at the anchor.
    noise : ndarray, shape (m,)
        Each series' further white noise.
    cross, gram : ndarray, shapes (K, V, m, m) and (K, V, V, m, m)
        Σ x zᵀ and Σ x xᵀ for the V regressors that vary in time; zero in the bands that ``residuals`` holds.
    """

    scatter: np.ndarray
    residuals: np.ndarray
    coefficients: np.ndarray
    lost: np.ndarray
    anchor: np.ndarray
    anchor_logdet: np.ndarray
    projection: np.ndarray
    excess: np.ndarray
    slow: int
    level: float
    noise: np.ndarray
    cross: np.ndarray
    gram: np.ndarray


@kernel
def _kept(summary: Summary, b: int) -> float:
    """The share of the covariance's change from the anchor that band b takes."""
    return 1 - summary.lost[b] if b < summary.slow else 1.0


@kernel
def _unpack(packed: np.ndarray, anchor: np.ndarray, noise: np.ndarray, kept: float, out: np.ndarray) -> None:
    """Add ``noise`` to ``packed``, and leave there its change from ``anchor``.

    The lower triangle of ``out`` becomes ``anchor`` plus the share of that change that is ``kept``.
    """
    e = np.uint64(0)
    for i in range(out.shape[0]):
        packed[e + np.uint64(i)] += noise[i]
        for j in range(i + 1):
            change = packed[e + np.uint64(j)] - anchor[i, j]
            out[i, j] = anchor[i, j] + kept * change
            packed[e + np.uint64(j)] = change
        e += np.uint64(i + 1)


@kernel
def _pack_gradient(first: np.ndarray, weight: float, second: np.ndarray, out: np.ndarray) -> None:
    """(first + weight · second) / 2, as a gradient in a packed lower triangle."""
    e = np.uint64(0)
    for i in range(first.shape[0]):
        for j in range(i + 1):
            out[e + np.uint64(j)] = first[i, j] + weight * second[i, j]
        out[e + np.uint64(i)] *= 0.5
        e += np.uint64(i + 1)


@kernel
def _project(projection: np.ndarray, change: np.ndarray, u: np.ndarray) -> None:
    """u += projection · change. Four rows share each pass; BLAS would round ``change`` to single precision."""
    for k in range(0, u.size - 3, 4):
        rows = projection[k : k + 4]
        a = b = c = d = 0.0
        for e in range(change.size):
            x = change[e]
            a, b, c, d = a + rows[0, e] * x, b + rows[1, e] * x, c + rows[2, e] * x, d + rows[3, e] * x
        u[k], u[k + 1], u[k + 2], u[k + 3] = u[k] + a, u[k + 1] + b, u[k + 2] + c, u[k + 3] + d
    for k in range(u.size - u.size % 4, u.size):
        total = 0.0
        for e in range(change.size):
            total += projection[k, e] * change[e]
        u[k] += total


@kernel
def _project_back(projection: np.ndarray, d_u: np.ndarray, d_change: np.ndarray) -> None:
    """The reverse of ``_project``."""
    for k in range(0, d_u.size - 3, 4):
        rows = projection[k : k + 4]
        a, b, c, d = d_u[k : k + 4]
        for e in range(d_change.size):
            d_change[e] += rows[0, e] * a + rows[1, e] * b + rows[2, e] * c + rows[3, e] * d
    for k in range(d_u.size - d_u.size % 4, d_u.size):
        weight = d_u[k]
        for e in range(d_change.size):
            d_change[e] += projection[k, e] * weight


@kernel
def _moved_scatter(
    summary: Summary, b: int, move: np.ndarray, P: np.ndarray, W: np.ndarray, d_move: np.ndarray
) -> None:
    """W = band b's scatter after the varying regressors' coefficients ``move`` (V, m); add the gradient in that."""
    m = len(W)
    W[:] = summary.scatter[b]
    pulled = np.empty((m, m))
    for v in range(len(move)):
        cross = summary.cross[b, v]
        pulled[:] = 0.0
        for w in range(len(move)):
            gram = summary.gram[b, v, w]
            other = move[w]
            for i in range(m):
                for j in range(m):
                    pulled[i, j] += gram[i, j] * other[j]
        for i in range(m):
            total = 0.0
            for j in range(m):
                total += P[i, j] * (cross[i, j] - pulled[i, j])
                pulled[i, j] = move[v, i] * (cross[i, j] - 0.5 * pulled[i, j])
            d_move[v, i] += total
        for i in range(m):
            for j in range(m):
                W[i, j] -= pulled[i, j] + pulled[j, i]


@kernel
def spectral_logp(
    space: np.ndarray,
    variances: np.ndarray,
    B: np.ndarray,
    shift: np.ndarray,
    move: np.ndarray,
    lag: np.ndarray,
    pair: np.ndarray,
    edges: np.ndarray,
    summary: Summary,
    gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """−Σ_b (n_b log det Σ_b + tr(Σ_b⁻¹ W_b)) / 2 plus ``restored``, and its gradient in the first five arguments.

    A slow band that keeps the share κ of its information counts 1 / κ times, at the covariance Σ₀ + κ (Σ_b − Σ₀).
    That has the same slope at the anchor Σ₀ and κ times the curvature, and remains a likelihood of real data.

    ``variances`` (K, I) are the terms' temporal variances per band, and ``shift`` (rows, m) is the
    change of the mean since the residuals were taken. ``move`` (V, m) is that of the varying regressors' coefficients.
    """
    m = summary.scatter.shape[1]
    bands = edges.size - 1
    d_shift = np.zeros(shift.shape)
    d_move = np.zeros(move.shape)
    u = np.zeros(summary.excess.size)
    terms = pack_terms(space, B, lag, pair)
    packed = variances @ terms  # each band's covariance, later overwritten by its gradient
    precisions = np.empty((bands, m, m))
    scatters = np.empty((bands, m, m))
    work = np.empty((m, m))
    logp = divergence = hidden_divergence = 0.0
    for b in range(bands):
        P = precisions[b]
        n = edges[b + 1] - edges[b]
        lost = summary.lost[b]
        kept = _kept(summary, b)
        _unpack(packed[b], summary.anchor[b], summary.noise, kept, work)
        _project(summary.projection[b], packed[b], u)
        if not whiten(work):
            return -np.inf, np.zeros(space.shape), np.zeros(variances.shape), np.zeros(B.shape), d_shift, d_move
        logdet = 0.0
        for i in range(m):
            logdet -= 2 * np.log(work[i, i])
        inverse_of_whitener(work, P)
        _moved_scatter(summary, b, move, P, scatters[b], d_move)
        logp -= 0.5 * (n / kept * logdet + np.dot(P.ravel(), scatters[b].ravel()))
        if lost > 0 and b >= summary.slow:
            trace = np.dot(P.ravel(), summary.anchor[b].ravel())
            from_anchor = 0.5 * n * (logdet - summary.anchor_logdet[b] + trace - m)
            divergence += from_anchor
            hidden_divergence += lost * from_anchor
        if edges[b] < shift.shape[0]:
            pull = shift[edges[b] : edges[b + 1]] @ P
            push = summary.residuals[edges[b] : edges[b + 1]] @ P
            for k in range(n):
                for j in range(m):
                    logp += shift[edges[b] + k, j] * (push[k, j] - 0.5 * (1 - lost) * pull[k, j])
                    d_shift[edges[b] + k, j] = push[k, j] - (1 - lost) * pull[k, j]
    drop = summary.level - logp
    gain, d_drop, d_hidden, d_divergence, d_u = restored(u, summary.excess, hidden_divergence, divergence, drop)
    logp += gain
    weight = 1 - d_drop  # of the expected log likelihood in the gradient
    if not gradient:
        return logp, np.zeros(space.shape), np.zeros(variances.shape), np.zeros(B.shape), d_shift, d_move

    W = np.empty((m, m))
    for b in range(bands):
        P = precisions[b]
        n = edges[b + 1] - edges[b]
        lost = summary.lost[b]
        # The gradient in Σ_b is (P W P − (weight · n − hidden) P) / 2, with W = weight · scatter − hidden · anchor.
        hidden = (d_hidden * lost + d_divergence) * n if b >= summary.slow else 0.0
        kept = _kept(summary, b)
        scatter = scatters[b]
        anchor = summary.anchor[b]
        for i in range(m):
            for j in range(m):
                W[i, j] = weight * scatter[i, j] - hidden * anchor[i, j]
        if edges[b] < shift.shape[0]:
            moved = shift[edges[b] : edges[b + 1]]
            other = 0.5 * (1 - lost) * moved - summary.residuals[edges[b] : edges[b + 1]]
            product(W, moved.T, other, weight, 1.0)
            product(W, other.T, moved, weight, 1.0)
        product(work, P, W, 1.0, 0.0)
        lower_product(W, work, P)
        _pack_gradient(W, hidden - weight * n / kept, P, packed[b])
        packed[b] *= kept
        _project_back(summary.projection[b], d_u, packed[b])
    d_space, d_B = pull_terms(space, B, lag, pair, variances.T @ packed)
    return logp, d_space, packed @ terms.T, d_B, weight * d_shift, weight * d_move
