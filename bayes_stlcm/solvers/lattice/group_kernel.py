"""The compiled passes over the groups of series in one band.

A *block* is a group's neighbours followed by the group itself. With its covariance K = L Lᵀ, let R be the group's rows
of L⁻¹. Then R z are the group's standardized errors given its neighbours, and the R of all groups are the rows of a
sparse triangular matrix W with the precision P = Wᵀ W (Vecchia 1988, JRSS B).
"""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.solvers.linalg import cholesky, divide, kernel, last_rows_of_inverse

ROWS = 64  # of coefficients that are handled at once, so that they stay in the cache


class Blocks(NamedTuple):
    """G blocks, laid end to end.

    Attributes
    ----------
    members : ndarray of int
        The series of each block.
    pairs : ndarray of int
        For each entry in the lower triangle of each block, row by row, its position in a vector over pairs of series.
    given : ndarray of int, shape (G,)
        The number of neighbours.
    member_starts, pair_starts, root_starts : ndarray of int, shape (G + 1,)
        Where each block begins in ``members``, in ``pairs``, and in a vector that holds the matrices R.
    """

    members: np.ndarray
    pairs: np.ndarray
    given: np.ndarray
    member_starts: np.ndarray
    pair_starts: np.ndarray
    root_starts: np.ndarray


@kernel
def _members(blocks: Blocks, k: int) -> np.ndarray:
    return blocks.members[blocks.member_starts[k] : blocks.member_starts[k + 1]]


@kernel
def _root(blocks: Blocks, k: int, roots: np.ndarray) -> np.ndarray:
    size = _members(blocks, k).size
    return roots[blocks.root_starts[k] : blocks.root_starts[k + 1]].reshape(size - blocks.given[k], size)


@kernel
def _symmetric(blocks: Blocks, k: int, by_pair: np.ndarray) -> np.ndarray:
    """Block k of the symmetric matrix whose entries are ``by_pair``."""
    size = _members(blocks, k).size
    out = np.empty((size, size))
    for i in range(size):
        pairs = blocks.pairs[blocks.pair_starts[k] + i * (i + 1) // 2 :]
        for j in range(i + 1):
            out[i, j] = out[j, i] = by_pair[pairs[j]]
    return out


@kernel
def _add_folded(blocks: Blocks, k: int, matrix: np.ndarray, diagonal_weight: float, by_pair: np.ndarray) -> None:
    """Add M + Mᵀ below the diagonal of block k, and ``diagonal_weight`` · M on it."""
    for i in range(len(matrix)):
        pairs = blocks.pairs[blocks.pair_starts[k] + i * (i + 1) // 2 :]
        for j in range(i):
            by_pair[pairs[j]] += matrix[i, j] + matrix[j, i]
        by_pair[pairs[i]] += diagonal_weight * matrix[i, i]


@kernel
def _columns(z: np.ndarray, members: np.ndarray) -> np.ndarray:
    out = np.empty((len(z), members.size))
    for row in range(len(z)):
        for j in range(members.size):
            out[row, j] = z[row, members[j]]
    return out


@kernel
def _add_columns(z: np.ndarray, members: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(z)):
        for j in range(members.size):
            z[row, members[j]] += values[row, j]


@kernel
def band_logp(
    blocks: Blocks,
    weights: np.ndarray,
    covariance: np.ndarray,
    count: float,
    z: np.ndarray,
    scatter: np.ndarray,
    gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Σ (count · log det R − tr(R S Rᵀ) / 2) over the weighted blocks, and its gradient in ``covariance`` and ``z``.

    S is z zᵀ for the coefficients ``z`` (m, n), plus ``scatter`` unless that is empty. Both ``covariance`` and
    ``scatter`` are vectors over the pairs.
    """
    logp = 0.0
    d_covariance = np.zeros(covariance.size)
    d_z = np.zeros(z.shape)
    for k in np.flatnonzero(weights):
        members = _members(blocks, k)
        given = blocks.given[k]
        L = _symmetric(blocks, k, covariance)
        if not cholesky(L):
            return -np.inf, d_covariance, d_z
        R = last_rows_of_inverse(L, given)
        Y = R @ _symmetric(blocks, k, scatter) if scatter.size else np.zeros(R.shape)  # becomes R S
        if z.size:
            values = np.empty((members.size, z.shape[1]))
            for i in range(members.size):
                for j in range(z.shape[1]):
                    values[i, j] = z[members[i], j]
            errors = R @ values
            Y += errors @ values.T
            if gradient:
                slopes = R.T @ errors
                for i in range(members.size):
                    for j in range(z.shape[1]):
                        d_z[members[i], j] -= weights[k] * slopes[i, j]
        logp += weights[k] * (count * np.log(np.diag(R[:, given:])).sum() - 0.5 * (Y.ravel() @ R.ravel()))
        if gradient:
            # With Y = R S P + (R S Rᵀ − count · I) R / 2 for the neighbours' precision P, the gradient
            # in the symmetric block is (Yᵀ R + Rᵀ Y) / 2.
            divide(Y, L, True)
            for i in range(len(Y)):
                for j in range(given, members.size):
                    Y[i, j] *= 0.5
                Y[i, given + i] -= 0.5 * count
            divide(Y, L, False)
            _add_folded(blocks, k, Y.T @ (weights[k] * R), 1.0, d_covariance)
    return logp, d_covariance, d_z


@kernel
def factorize(blocks: Blocks, covariance: np.ndarray, roots: np.ndarray) -> bool:
    """Fill ``roots`` with the matrices R; False if a block is not positive definite."""
    for k in range(blocks.given.size):
        L = _symmetric(blocks, k, covariance)
        if not cholesky(L):
            return False
        rows = last_rows_of_inverse(L, blocks.given[k]).ravel()
        for i in range(rows.size):
            roots[blocks.root_starts[k] + i] = rows[i]
    return True


@kernel
def add_precision(blocks: Blocks, roots: np.ndarray, by_pair: np.ndarray) -> None:
    """Add the entries of P = Σ Rᵀ R to ``by_pair``."""
    for k in range(blocks.given.size):
        R = _root(blocks, k, roots)
        _add_folded(blocks, k, (0.5 * R).T @ R, 2.0, by_pair)


@kernel
def add_product(blocks: Blocks, roots: np.ndarray, z: np.ndarray, whiten: bool, back: bool, out: np.ndarray) -> None:
    """For each row z of ``z`` (n, m), add to ``out``: W z if ``whiten``, Wᵀ z if ``back``, and Wᵀ W z if both."""
    for start in range(0, len(z), ROWS):
        rows = z[start : start + ROWS]
        results = out[start : start + ROWS]
        for k in range(blocks.given.size):
            members = _members(blocks, k)
            group = members[blocks.given[k] :]
            R = _root(blocks, k, roots)
            errors = _columns(rows, members) @ R.T if whiten else _columns(rows, group)
            if back:
                _add_columns(results, members, errors @ R)
            else:
                _add_columns(results, group, errors)


@kernel
def covariance_product(blocks: Blocks, roots: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    """For each row z of ``z`` (n, m), put W⁻¹ W⁻ᵀ z in ``out``, which must be zero."""
    for start in range(0, len(z), ROWS):
        rest = z[start : start + ROWS].copy()
        white = np.zeros(rest.shape)
        results = out[start : start + ROWS]
        for k in range(blocks.given.size - 1, -1, -1):
            members = _members(blocks, k)
            group = members[blocks.given[k] :]
            R = _root(blocks, k, roots)
            solved = _columns(rest, group)
            divide(solved, R[:, blocks.given[k] :], False)
            _add_columns(white, group, solved)
            _add_columns(rest, members, -solved @ R)
        for k in range(blocks.given.size):
            members = _members(blocks, k)
            group = members[blocks.given[k] :]
            R = _root(blocks, k, roots)
            solved = _columns(white, group) - _columns(results, members) @ R.T
            divide(solved, R[:, blocks.given[k] :], True)
            _add_columns(results, group, solved)


@kernel
def add_scatter(first: np.ndarray, second: np.ndarray, z: np.ndarray, by_pair: np.ndarray) -> None:
    """Add to ``by_pair`` the entries of z zᵀ, for ``z`` (m, n), at the pairs of series (``first``, ``second``)."""
    for e in range(first.size):
        one = z[first[e]]
        other = z[second[e]]
        total = 0.0
        for k in range(one.size):
            total += one[k] * other[k]
        by_pair[e] += total
