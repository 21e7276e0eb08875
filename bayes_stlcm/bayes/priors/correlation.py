"""The LKJ distribution of a correlation matrix, by its independent partial correlations.

Those of column c of the Cholesky factor L, counted from 0, are r = 2 Beta(s, s) − 1 with s = η + (p − 2 − c) / 2
(Lewandowski, Kurowicka and Joe 2009, Journal of Multivariate Analysis), and

    L_ij = r_ij Π_{k < j} √(1 − r_ik²),  with r_ii = 1.

PyMC's own LKJ differs between its versions, and this does not.
"""

import numpy as np
import pymc as pm

from bayes_stlcm.covariance.arrays import Value, math


def partial_correlations(name: str, p: int, eta: Value) -> Value:
    """A new variable ``name`` that holds the (r + 1) / 2 of a p × p matrix."""
    column = np.tril_indices(p, -1)[1]
    shape = eta + (p - 2 - column) / 2
    return pm.Beta(name, shape, shape)


def correlation_matrix(shifted: Value, p: int) -> Value:
    """The p × p matrix whose (r + 1) / 2 are ``shifted``."""
    row, column = np.tril_indices(p, -1)
    partial = 2 * shifted - 1
    if p == 2:
        return np.eye(2) + (1 - np.eye(2)) * partial[0]
    place = np.zeros((p, p), dtype=int)
    place[row, column] = np.arange(row.size)
    below = partial[place] * np.tri(p, k=-1)
    factor = (below + np.eye(p)) * math.exp(0.5 * math.log1p(-(below**2)) @ np.tri(p, k=-1).T)
    return factor @ factor.T


def lkj_start(correlation: np.ndarray) -> np.ndarray:
    """The value of that variable which gives this ``correlation`` matrix."""
    row, column = np.tril_indices(len(correlation), -1)
    factor = np.linalg.cholesky(correlation)
    left = 1 - (np.cumsum(factor**2, axis=1) - factor**2)  # of each row's unit length, before each column
    return (factor[row, column] / np.sqrt(left[row, column]) + 1) / 2
