"""The mean predictive variance that a network leaves over a region, and how one station changes it.

In each band, with K the covariance and w the region's weights, everything follows from K and from
H(x, y) = Σ_r w_r K(x, r) W K(r, y), where the diagonal W weighs the variables. Series d explain tr(K_dd⁻¹ H_dd) of the
variance. H is a sum over pairs of shapes, whose *overlaps* Σ_r w_r ρ_i(x, r) ρ_j(r, y) serve all bands and variables.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from bayes_stlcm.siting.bands import Bands

JITTER = 1e-6  # noise, in units of a band's variance, that keeps smooth models without a nugget solvable
BLOCK = 40_000  # pairs of places whose shapes stay in the cache


@dataclass(frozen=True, eq=False)
class Region:
    """The places ``xy`` (R, 2 + k) to be predicted, with ``weights`` (R,) that sum to 1."""

    xy: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Network:
    """m series at s sites, under one model.

    Attributes
    ----------
    xy : ndarray, shape (s, 2 + k)
    site, variable : ndarray of int, shape (m,)
    noise : ndarray, shape (m,)
        The variance of each series' white noise beyond the model's.
    new_noise : ndarray, shape (p,)
        That of a new station's.
    """

    bands: Bands
    region: Region
    xy: np.ndarray
    site: np.ndarray
    variable: np.ndarray
    noise: np.ndarray
    new_noise: np.ndarray

    def with_station(self, xy: np.ndarray, variables: np.ndarray) -> "Network":
        """The network with series of these ``variables`` (indices) at one more site, after the others."""
        return replace(
            self,
            xy=np.vstack([self.xy, xy]),
            site=np.append(self.site, np.full(variables.size, len(self.xy))),
            variable=np.append(self.variable, variables),
            noise=np.append(self.noise, self.new_noise[variables]),
        )

    def without(self, site: int) -> "Network":
        """The network without the series of one site. The sites keep their numbers."""
        kept = self.site != site
        return replace(self, site=self.site[kept], variable=self.variable[kept], noise=self.noise[kept])

    def overlaps(self, xy: np.ndarray, first_site: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The overlaps of places (n, 2) with the sites from ``first_site`` on, (n, s, I²), and with themselves."""
        bands, region, count = self.bands, self.region, self.bands.reaching
        sites = bands.table(self.xy[first_site:], region.xy, nuggets=False) * region.weights
        across, own = np.empty((len(xy), sites.shape[1], count, count)), np.empty((len(xy), count, count))
        rows = max(8, BLOCK // len(region.xy))
        for block in (slice(start, start + rows) for start in range(0, len(xy), rows)):
            places = bands.table(xy[block], region.xy, nuggets=False)
            product = places.reshape(-1, len(region.xy)) @ sites.reshape(-1, len(region.xy)).T
            across[block] = product.reshape(count, -1, count, sites.shape[1]).transpose(1, 3, 0, 2)
            if not first_site:
                own[block] = (places * region.weights).transpose(1, 0, 2) @ places.transpose(1, 2, 0)
        return across.reshape(len(xy), -1, count**2), own.reshape(len(xy), -1)

    def shapes(self, xy: np.ndarray) -> np.ndarray:
        """The shapes between places (n, 2) and the sites, (n, s, I)."""
        return np.ascontiguousarray(self.bands.table(xy, self.xy).transpose(1, 2, 0))

    @cached_property
    def _own_overlaps(self) -> np.ndarray:
        return self.overlaps(self.xy)[0]

    def _between(self, table: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Σ_i table[:, :, i] · matrices[i] between the series, (m, m)."""
        whole = np.tensordot(table, matrices, 1)
        return whole[self.site[:, None], self.site, self.variable[:, None], self.variable]

    @cached_property
    def whiteners(self) -> list[np.ndarray]:
        """For each band, the upper triangular u (m, m) with u uᵀ = K⁻¹.

        Column j turns the series into what series j adds to those before it, with variance 1.
        """
        table, identity = self.shapes(self.xy), np.eye(self.site.size)
        factors = (
            scipy.linalg.cholesky(self._between(table, sills) + np.diag(JITTER + self.noise / unit[self.variable]))
            for sills, unit in zip(self.bands.sills, self.bands.unit, strict=True)
        )
        return [scipy.linalg.solve_triangular(factor, identity) for factor in factors]

    def explained(self, b: int, weights: np.ndarray) -> np.ndarray:
        """H between the series in band ``b``, (m, m), for the variables' ``weights`` (p,)."""
        return self._between(self._own_overlaps, self.bands.products(b, weights))

    def variance(self) -> np.ndarray:
        """Each variable's predictive variance, averaged over the region and the record; shape (p,)."""
        total = np.einsum("baa,ba->a", self.bands.at_one_place(), self.bands.variance)
        for b, u in enumerate(self.whiteners):
            precision = u @ u.T
            total -= [np.vdot(precision, self.explained(b, alone)) for alone in np.eye(total.size)]
        return total

    def losses(self, weights: np.ndarray) -> np.ndarray:
        """The rise in the weighted variance if one site goes, for each; shape (s,)."""
        total, rows = np.zeros(len(self.xy)), [np.flatnonzero(self.site == s) for s in range(len(self.xy))]
        for b, u in enumerate(self.whiteners):
            precision = u @ u.T
            lost = precision @ self.explained(b, weights) @ precision
            total += [np.trace(np.linalg.solve(precision[np.ix_(own, own)], lost[np.ix_(own, own)])) for own in rows]
        return total

    def combine(self, table: np.ndarray, matrices: np.ndarray, u: np.ndarray) -> np.ndarray:
        """A kernel between n places and the series, times ``u`` (m, q); shape (n, p, q).

        The kernel is Σ_i table[:, :, i] · matrices[i], for a ``table`` (n, s, I) and ``matrices`` (I, p, p).
        """
        n, p, q = len(table), matrices.shape[1], u.shape[1]
        if q > p:
            return np.tensordot(np.tensordot(table, matrices, 1)[:, self.site, :, self.variable], u, (0, 0))
        # For one station's few columns, it is cheaper never to form the kernel.
        by_site = np.zeros((len(self.xy), 1, p, q))
        by_site[self.site, 0, self.variable] = u
        return (table.reshape(n, -1) @ (matrices @ by_site).reshape(-1, p * q)).reshape(n, p, q)


class Prospects:
    """What a station at each of n candidate places would add to a network, kept current by low-rank updates.

    For each band and candidate it holds two p × p matrices, K and H of the errors with which the network predicts
    the candidate. The gain is the trace of the first's inverse times the second.
    """

    def __init__(self, network: Network, xy: np.ndarray, weights: np.ndarray) -> None:
        self.network, self._xy, self._weights = network, xy, weights
        bands = network.bands
        self._overlaps, own = network.overlaps(xy)
        noise = (JITTER + network.new_noise / bands.unit)[:, :, None] * np.eye(weights.size)
        self._unknown = np.repeat((bands.at_one_place() + noise)[:, None], len(xy), axis=1)
        self._useful = np.array([np.tensordot(own, bands.products(b, weights), 1) for b in range(len(bands.sills))])
        self._condition(0)

    def gains(self, measures: np.ndarray) -> np.ndarray:
        """The fall in the weighted variance, (n,), if each candidate ``measures`` (n, p) these variables."""
        both, identity = measures[:, :, None] & measures[:, None, :], np.eye(measures.shape[1])
        total = np.zeros(len(measures))
        for unknown, useful in zip(self._unknown, self._useful, strict=True):
            total += np.einsum("naa->n", np.linalg.solve(np.where(both, unknown, identity), useful * both))
        return total

    def add(self, candidate: int, measures: np.ndarray) -> None:
        """Put a station that ``measures`` (p,) these variables at a candidate."""
        before = self.network
        self.network = before.with_station(self._xy[candidate], np.flatnonzero(measures))
        self._overlaps = np.hstack([self._overlaps, self.network.overlaps(self._xy, len(before.xy))[0]])
        self._condition(before.site.size)

    def _condition(self, known: int) -> None:
        """Take account of the series after the first ``known``: an update whose rank is their number."""
        network, bands = self.network, self.network.bands
        shapes = network.shapes(self._xy)
        for b, whitener in enumerate(network.whiteners):
            old, new = whitener[:, :known], whitener[:, known:]
            explained = network.explained(b, self._weights) @ new
            k = network.combine(shapes, bands.sills[b], new)
            h = network.combine(self._overlaps, bands.products(b, self._weights), new)
            if known:
                h -= network.combine(shapes, bands.sills[b], old @ (old.T @ explained))
            h -= (k.reshape(-1, new.shape[1]) @ (new.T @ explained / 2)).reshape(k.shape)
            half = k @ h.mT
            self._useful[b] -= half + half.mT
            self._unknown[b] -= k @ k.mT
