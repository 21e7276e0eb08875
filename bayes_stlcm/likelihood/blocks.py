"""A product of Gaussian conditionals of blocks of values: the core of the dense and Vecchia engines."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.likelihood.engine import Tables
from bayes_stlcm.likelihood.lapack import cholesky, invert_factor, kernel, times_inverse
from bayes_stlcm.parallel import in_threads

ROUGH_CHUNKS = 2


class Blocks(NamedTuple):
    """Blocks of values, each listed after the values that it is conditioned on.

    Attributes
    ----------
    members, starts : ndarray of int
        Block k is ``members[starts[k]:starts[k + 1]]``.
    given : ndarray of int
        How many of each block's members are conditioned on.
    space, time : ndarray of float32
        For the lower triangle of each block in turn, the pair's position in the tables. A fraction
        interpolates linearly.
    turn, stride : ndarray of float32, int
        The same for the direction of the lag, whose tables lie ``stride`` apart; empty if isotropic.
    """

    members: np.ndarray
    starts: np.ndarray
    given: np.ndarray
    space: np.ndarray
    time: np.ndarray
    turn: np.ndarray
    stride: int


@kernel
def _cell(blocks: Blocks, e: int) -> tuple[int, float, int, float, int, float]:
    s, t = int(blocks.space[e]), int(blocks.time[e])
    along_space, along_time = float(blocks.space[e]) - s, float(blocks.time[e]) - t
    if blocks.turn.size == 0:
        return s, along_space, t, along_time, s, 0.0
    angle = int(blocks.turn[e])
    s += angle * blocks.stride
    return s, along_space, t, along_time, s + blocks.stride, float(blocks.turn[e]) - angle


@kernel
def _whitened(factor: np.ndarray, residuals: np.ndarray, members: np.ndarray) -> np.ndarray:
    white = np.empty(members.size)
    for i in range(members.size):
        total = residuals[members[i]]
        for j in range(i):
            total -= factor[i, j] * white[j]
        white[i] = total / factor[i, i]
    return white


@kernel
def _blocks_logp(
    space: np.ndarray,
    time: np.ndarray,
    B: np.ndarray,
    residuals: np.ndarray,
    variable: np.ndarray,
    blocks: Blocks,
    gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density and its gradient in the first four arguments, whose last axis is the term."""
    d_space, d_time, d_B = np.zeros(space.shape), np.zeros(time.shape), np.zeros(B.shape)
    d_residuals, logp, first_pair, terms = np.zeros(residuals.size), 0.0, 0, space.shape[1]
    for k in range(blocks.given.size):
        members, given = blocks.members[blocks.starts[k] : blocks.starts[k + 1]], blocks.given[k]
        n, e = members.size, first_pair
        K = np.zeros((n, n))
        for i in range(n):
            for j in range(i + 1):
                s, x, t, y, r, w = _cell(blocks, e + j)
                a, b, total = variable[members[i]], variable[members[j]], 0.0
                for q in range(terms):
                    rho = space[s, q] + x * (space[s + 1, q] - space[s, q])
                    if w > 0:
                        rho += w * (space[r, q] + x * (space[r + 1, q] - space[r, q]) - rho)
                    total += B[a, b, q] * rho * (time[t, q] + y * (time[t + 1, q] - time[t, q]))
                K[i, j] = total
            e += i + 1
        e, first_pair = first_pair, e
        if not cholesky(K):
            return -np.inf, d_space, d_time, d_B, d_residuals
        white = _whitened(K, residuals, members)
        for i in range(given, n):
            logp -= np.log(K[i, i]) + 0.5 * (white[i] ** 2 + np.log(2 * np.pi))
        if not gradient:
            continue

        # The gradient in K is (α αᵀ − P) / 2 for the whole block, less the same for the given values.
        rows = np.zeros((2 + (n - given if given else 0), n))
        for i in range(n):
            rows[0, i], rows[1, i] = white[i], white[i] * (i < given)
        for i in range(2, rows.shape[0]):
            rows[i, given + i - 2] = 1
        times_inverse(rows, K)
        if given:
            K = rows[1:].T @ rows[1:]
        else:
            invert_factor(K)
        for i in range(n):
            d_residuals[members[i]] += rows[1, i] - rows[0, i]
            for j in range(i + 1):
                g = (rows[0, i] * rows[0, j] - K[i, j]) * (0.5 if i == j else 1.0)
                s, x, t, y, r, w = _cell(blocks, e + j)
                a, b = variable[members[i]], variable[members[j]]
                for q in range(terms):
                    rho = space[s, q] + x * (space[s + 1, q] - space[s, q])
                    rho_t = time[t, q] + y * (time[t + 1, q] - time[t, q])
                    on_space = g * B[a, b, q] * rho_t
                    if w > 0:
                        rho += w * (space[r, q] + x * (space[r + 1, q] - space[r, q]) - rho)
                        d_space[r, q] += on_space * w * (1 - x)
                        d_space[r + 1, q] += on_space * w * x
                    d_space[s, q] += on_space * (1 - w) * (1 - x)
                    d_space[s + 1, q] += on_space * (1 - w) * x
                    d_time[t, q] += g * B[a, b, q] * rho * (1 - y)
                    d_time[t + 1, q] += g * B[a, b, q] * rho * y
                    d_B[a, b, q] += g * rho * rho_t
            e += i + 1
    return logp, d_space, d_time, d_B, d_residuals


class BlockEngine:
    """Evaluates ``chunks`` of blocks, in threads if there are several, and sums them in order.

    While ``rough`` is set, only the first chunks count: the likelihood of a random part of the data.
    """

    chunks: list[Blocks]
    rough = False

    def __init__(self, data: Data, trend: Trend) -> None:
        self.data = data
        self.design = trend.design(data.t, data.covariates)

    def evaluate(self, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        """The log likelihood and its gradient."""
        variable = self.data.variable.astype(np.int64, copy=False)
        residuals = self.data.values - np.einsum("nj,jn->n", self.design, tables.coefficients[:, variable])
        # A spare row lets the last lag be interpolated like the others.
        space, time = (np.ascontiguousarray(np.vstack([x.T, x.T[-1:]])) for x in (tables.space, tables.time))
        B = np.ascontiguousarray(tables.B.transpose(1, 2, 0))

        def part(blocks: Blocks) -> tuple:
            return _blocks_logp(space, time, B, residuals, variable, blocks, gradient)

        parts = in_threads(part, self.chunks[:ROUGH_CHUNKS] if self.rough else self.chunks)
        logp, d_space, d_time, d_B, d_residuals = reduce(lambda a, b: tuple(map(np.add, a, b)), parts)
        d_coefficients = -(self.design.T * d_residuals) @ np.eye(len(self.data.variables))[variable]
        return logp, Tables(d_space[:-1].T, d_time[:-1].T, d_B.transpose(2, 0, 1), d_coefficients)
