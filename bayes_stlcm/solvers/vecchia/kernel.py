"""The compiled passes over the blocks of the Vecchia likelihood. docs/numerics.md gives the formulas.

A block's members are, in order: latents in space, latents in time, the values that it is given, and its own.
"""

from typing import NamedTuple

import numpy as np
from numba.typed import List

from bayes_stlcm.solvers.linalg import cholesky, divide, kernel, last_rows_of_inverse, lower_product, product
from bayes_stlcm.solvers.vecchia.lookup import add_covariances, pull_covariances


class Axis(NamedTuple):
    """Space or time: the values' ``points``, and the latents' ``atoms``, which hold the nugget if ``exact``.

    ``vertical`` holds the tables' lags in depth, or nothing.
    """

    points: np.ndarray
    atoms: np.ndarray
    exact: bool
    vertical: np.ndarray


class Blocks(NamedTuple):
    """Row k of ``edges`` (blocks, 5) cuts the four kinds of members of block k out of ``members``.

    Latents are numbered through both axes.
    """

    members: np.ndarray
    edges: np.ndarray


class Covariances(NamedTuple):
    """The model, or the gradient in it: tables for ``lookup``, and the latents' covariance in its lower triangle.

    The first of the ``space`` tables is the lasting pattern, and the first of ``time`` the common signal. The others
    are multiplied in pairs. ``noise`` (n,) is each value's further variance.
    """

    space: np.ndarray
    time: np.ndarray
    latent: np.ndarray
    noise: np.ndarray


@kernel
def _columns(points: np.ndarray, index: np.ndarray) -> np.ndarray:
    out = np.empty((len(points), index.size))
    for row in range(len(points)):
        for j in range(index.size):
            out[row, j] = points[row, index[j]]
    return out


@kernel
def _fill_axis(
    table: np.ndarray, axis: Axis, values: np.ndarray, latents: np.ndarray, K: np.ndarray, left: int
) -> np.ndarray:
    """Put the values' covariance with the latents in ``K``, from column ``left``; return their own factors."""
    points = _columns(axis.points, values)
    n = values.size
    top = len(K) - n
    cross = np.zeros((1, n, latents.size))
    factors = np.zeros((len(table), n, n))
    share = 1 / len(axis.atoms)
    for atom in axis.atoms:
        add_covariances(table, axis.vertical, points, _columns(atom, latents), False, axis.exact, cross)
    for i in range(n):
        row = K[top + i, left:]
        for j in range(latents.size):
            row[j] = share * cross[0, i, j]
    add_covariances(table, axis.vertical, points, points, True, True, factors)
    return factors


@kernel
def _pull_axis(
    d_table: np.ndarray,
    axis: Axis,
    values: np.ndarray,
    latents: np.ndarray,
    G: np.ndarray,
    left: int,
    other: np.ndarray,
) -> None:
    """The reverse of ``_fill_axis`` for the gradient ``G`` in K. It uses up the ``other`` axis's factors."""
    points = _columns(axis.points, values)
    n = values.size
    top = len(G) - n
    cross = np.empty((1, n, latents.size))
    share = 1 / len(axis.atoms)
    for i in range(n):
        row = G[top + i, left:]
        with_values = G[top + i, top:]
        for j in range(latents.size):
            cross[0, i, j] = share * row[j]
        for j in range(i + 1):
            other[0, i, j] = with_values[j]
        for q in range(1, len(other)):
            for j in range(i + 1):
                other[q, i, j] *= with_values[j]
    for atom in axis.atoms:
        pull_covariances(d_table, axis.vertical, points, _columns(atom, latents), False, axis.exact, cross)
    pull_covariances(d_table, axis.vertical, points, points, True, True, other)


@kernel
def _covariance(
    model: Covariances, space: Axis, time: Axis, members: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower triangle of a block's covariance, and the factors of its values in space and in time."""
    latents = members[edges[0] : edges[2]]
    values = members[edges[2] : edges[4]]
    split = edges[1] - edges[0]
    K = np.empty((edges[4] - edges[0], edges[4] - edges[0]))
    for i in range(latents.size):
        row = model.latent[latents[i]]
        for j in range(i + 1):
            K[i, j] = row[latents[j]]
    S = _fill_axis(model.space, space, values, latents[:split], K, 0)
    T = _fill_axis(model.time, time, values, latents[split:] - space.atoms.shape[2], K, split)
    for i in range(values.size):
        row = K[latents.size + i, latents.size :]
        for j in range(i + 1):
            row[j] = S[0, i, j] + T[0, i, j]
        for q in range(1, len(S)):
            for j in range(i + 1):
                row[j] += S[q, i, j] * T[q, i, j]
        row[i] += model.noise[values[i]]
    return K, S, T


@kernel
def conditionals(
    model: Covariances, space: Axis, time: Axis, blocks: Blocks, residuals: np.ndarray, keep: int
) -> tuple[float, np.ndarray, np.ndarray, List]:
    """c, b and the lower triangle of H, where log p(values | latents u) = c + bᵀ u − uᵀ H u / 2.

    Also the factors of the first ``keep`` blocks, which ``gradients`` then need not compute again.
    """
    level = 0.0
    linear = np.zeros(len(model.latent))
    information = np.zeros(model.latent.shape)
    kept = List()
    for edges in blocks.edges:
        L, S, T = _covariance(model, space, time, blocks.members, edges)
        if len(kept) < keep:
            kept.append((L, S, T))
        if not cholesky(L):
            return -np.inf, linear, information, kept
        latents = blocks.members[edges[0] : edges[2]]
        size = latents.size
        given = edges[3] - edges[0]
        R = last_rows_of_inverse(L, given)
        errors = R @ np.concatenate((np.zeros(size), residuals[blocks.members[edges[2] : edges[4]]]))
        for i in range(errors.size):
            level += np.log(R[i, given + i]) - 0.5 * (errors[i] ** 2 + np.log(2 * np.pi))
        pull = errors @ R
        gram = np.empty((size, size))
        lower_product(gram, R[:, :size].T, R[:, :size])
        for i in range(size):
            linear[latents[i]] -= pull[i]
            row = information[latents[i]]
            for j in range(i + 1):
                row[latents[j]] += gram[i, j]
    return level, linear, information, kept


@kernel
def _expected_gradient(L: np.ndarray, given: int, z: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of a block's conditional in its covariance's lower triangle and in its members.

    It is averaged over members with the mean ``z``, of which the first have the covariance ``spread``.
    """
    size = len(spread)
    R = last_rows_of_inverse(L, given)
    errors = R @ z
    Y = np.outer(errors, z)
    product(Y[:, :size], R[:, :size], spread, 1.0, 1.0)  # V = R E[z zᵀ]
    # Y = V P + (V Rᵀ − I) R / 2, where P is the precision of the given members. Then the gradient is Yᵀ R + Rᵀ Y.
    divide(Y, L, True)
    for i in range(len(R)):
        Y[i, given:] *= 0.5
        Y[i, given + i] -= 0.5
    divide(Y, L, False)
    lower_product(L, np.vstack((Y, R)).T, np.vstack((R, Y)))
    for i in range(len(L)):
        L[i, i] *= 0.5
    return L, -(errors @ R)


@kernel
def gradients(
    model: Covariances,
    space: Axis,
    time: Axis,
    blocks: Blocks,
    kept: List,
    residuals: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The gradient of log p(values | u) in the ``model`` and the residuals, for u of this mean and covariance."""
    d_space, d_time, d_latent = np.zeros(model.space.shape), np.zeros(model.time.shape), np.zeros(model.latent.shape)
    d_residuals = np.zeros(residuals.size)
    for k, edges in enumerate(blocks.edges):
        if k < len(kept):
            L, S, T = kept[k]
        else:
            L, S, T = _covariance(model, space, time, blocks.members, edges)
            cholesky(L)
        latents = blocks.members[edges[0] : edges[2]]
        values = blocks.members[edges[2] : edges[4]]
        size = latents.size
        split = edges[1] - edges[0]
        spread = np.empty((size, size))
        for i in range(size):
            row = covariance[latents[i]]
            for j in range(size):
                spread[i, j] = row[latents[j]]
        z = np.concatenate((mean[latents], residuals[values]))
        G, d_z = _expected_gradient(L, edges[3] - edges[0], z, spread)
        for i in range(values.size):
            d_residuals[values[i]] += d_z[size + i]
        for i in range(size):
            row = d_latent[latents[i]]
            for j in range(i + 1):
                row[latents[j]] += G[i, j]
        _pull_axis(d_space, space, values, latents[:split], G, 0, T)
        _pull_axis(d_time, time, values, latents[split:] - space.atoms.shape[2], G, split, S)
    return d_space, d_time, d_latent, d_residuals
