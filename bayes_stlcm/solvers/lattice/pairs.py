"""Covariances between pairs of series, from an engine's tables, and the way back for gradients."""

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.solvers.likelihood import Tables
from bayes_stlcm.solvers.linalg import kernel


@kernel
def pack_terms(space: np.ndarray, B: np.ndarray, lag: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """A_i = B_i ∘ ρs_i at the pairs, shape (I, E); B is flat, (I, p²)."""
    terms = np.empty((space.shape[0], lag.size))
    for i in range(space.shape[0]):
        for e in range(lag.size):
            terms[i, e] = B[i, variables[e]] * space[i, lag[e]]
    return terms


@kernel
def pull_terms(
    space: np.ndarray, B: np.ndarray, lag: np.ndarray, variables: np.ndarray, d_terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in ``space`` and ``B``, from that in ``pack_terms``."""
    d_space = np.zeros(space.shape)
    d_B = np.zeros(B.shape)
    for e in range(lag.size):
        for i in range(space.shape[0]):
            d_space[i, lag[e]] += d_terms[i, e] * B[i, variables[e]]
            d_B[i, variables[e]] += d_terms[i, e] * space[i, lag[e]]
    return d_space, d_B


class SeriesPairs:
    """E pairs of the series of ``layout``, with ``first`` ≥ ``second``. Each series is paired with itself too.

    Band b has the covariance Σ_b = Σ_i λ_bi A_i, where λ = ``lag_weights`` (bands, time lags) @ ρt.

    Attributes
    ----------
    differences : ndarray, shape (lags, 2 + attributes)
        Between the places of the pairs, zero first.
    lag, variables : ndarray of int, shape (E,)
        Each pair's row in ``differences``, and its position in a flat matrix (p, p).
    diagonal : ndarray of int, shape (m,)
        The pair of each series with itself.
    """

    def __init__(self, layout: Data, first: np.ndarray, second: np.ndarray) -> None:
        lattice = layout.regular
        self.first = first
        self.second = second
        self.diagonal = np.flatnonzero(first == second)
        self.variables = (lattice.variable[first] * len(layout.variables) + lattice.variable[second]).astype(np.uint32)
        later = np.maximum(lattice.site[first], lattice.site[second])
        earlier = np.minimum(lattice.site[first], lattice.site[second])
        sites = len(layout.xy)
        keys, lag = np.unique(np.where(later == earlier, 0, later * sites + earlier), return_inverse=True)
        self.differences = layout.places[keys // sites] - layout.places[keys % sites]
        self.lag = lag.astype(np.uint32)

    def __len__(self) -> int:
        return self.first.size

    def terms(self, tables: Tables) -> np.ndarray:
        """The A_i, shape (I, E)."""
        return pack_terms(tables.space, tables.B.reshape(len(tables.B), -1), self.lag, self.variables)

    def term_changes(self, tables: Tables, tangent: Tables) -> np.ndarray:
        """The derivative of ``terms`` along ``tangent``."""
        return self.terms(tables._replace(space=tangent.space)) + self.terms(tables._replace(B=tangent.B))

    def covariances(self, tables: Tables, lag_weights: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The Σ_b (bands, E), with each series' white ``noise`` (m,)."""
        covariances = lag_weights @ tables.time.T @ self.terms(tables)
        covariances[:, self.diagonal] += noise
        return covariances

    def changes(self, tables: Tables, lag_weights: np.ndarray, tangent: Tables) -> np.ndarray:
        """The derivative of ``covariances`` along ``tangent``."""
        in_space = lag_weights @ tables.time.T @ self.term_changes(tables, tangent)
        return in_space + lag_weights @ tangent.time.T @ self.terms(tables)

    def pull(self, tables: Tables, lag_weights: np.ndarray, d_covariances: np.ndarray) -> Tables:
        """The gradient in the tables, from that in ``covariances``."""
        d_terms = tables.time @ lag_weights.T @ d_covariances
        d_space, d_B = pull_terms(tables.space, tables.B.reshape(len(tables.B), -1), self.lag, self.variables, d_terms)
        d_time = self.terms(tables) @ d_covariances.T @ lag_weights
        return Tables(d_space, d_time, d_B.reshape(tables.B.shape), np.zeros_like(tables.coefficients))
