"""Cokriging from one patch, whose values have the covariance K = L Lᵀ.

For residuals y, unknown regressors X, and a target with the covariances c and the regressors x,

    mean = cᵀ K⁻¹ y + uᵀ β,  variance = sill − cᵀ K⁻¹ c + uᵀ V u,

where u = x − Xᵀ K⁻¹ c, V = (Xᵀ K⁻¹ X)⁻¹ and β = V Xᵀ K⁻¹ y.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import LCM, Sites, Term
from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.support import Support
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.covariance import by_time, series_noise
from bayes_stlcm.solvers.lattice.series_precision import singular
from bayes_stlcm.solvers.local.patches import Span, grouped
from bayes_stlcm.solvers.local.window import Window
from bayes_stlcm.solvers.problem import Field, Targets, gls_covariance

CHUNK = 2048  # values that are predicted at once


@dataclass(frozen=True, eq=False)
class PatchInputs:
    """What the patches of one model share.

    Attributes
    ----------
    observed : Observed
        Only its noise is read.
    unknown : ndarray, shape (n, ·)
        The regressors whose coefficients are estimated.
    """

    model: LCM
    data: Data
    support: Support
    reach: Reach
    observed: Observed
    unknown: np.ndarray

    @property
    def field(self) -> Field:
        """The field behind the values."""
        return Field(self.model, self.data, self.support, self.reach, self.observed.noise)

    @cached_property
    def by_time(self) -> dict[Marginal, np.ndarray]:
        """The covariance of the lattice's series, by temporal correlation."""
        lattice = self.data.regular
        noise = series_noise(lattice, self.observed)
        return by_time(self.model.terms(self.reach), self.data.places, lattice.site, lattice.variable, noise)

    @property
    def noise(self) -> np.ndarray | None:
        """The cells' own noise (m, T), if any has some."""
        return self.data.regular.spread(self.observed.own_noise) if self.observed.own_noise.any() else None

    @property
    def trust(self) -> np.ndarray:
        """The weight (m, T) of each cell in a sum."""
        relative_noise = self.observed.own_noise / np.diag(self.model.sill)[self.data.variable]
        return self.data.regular.spread(1 / (1 + relative_noise))


class _Projected(NamedTuple):
    """For the values ``rows`` among those that are predicted: cᵀ K⁻¹ c (n,), and cᵀ K⁻¹ [y, X] (r + q, n)."""

    rows: np.ndarray
    explained: np.ndarray | float
    products: np.ndarray


class PatchSystem:
    """The factorized covariance of a patch: a window's ``Span``, or the indices of some values.

    ``regressors`` (q, n) are the X of all the data.
    """

    def __init__(self, inputs: PatchInputs, patch: Span | np.ndarray, regressors: np.ndarray) -> None:
        self._inputs = inputs
        data = inputs.data
        self._window = Window(data.regular, patch, inputs.trust) if isinstance(patch, Span) else None
        if self._window is None:
            self._index = index = np.asarray(patch)
            self._sites = Sites(data.places[data.site[index]], data.t[index], data.variable[index])
            K = inputs.support.between(inputs.model, inputs.reach, self._sites, self._sites, True)
            K[np.diag_indices(index.size)] += inputs.observed.noise[index]
            self._site, self._variable = data.site[index], data.variable[index]
        else:
            self._index = self._window.index  # of the leading entries, which are single values
            K = self._window.covariance(inputs.by_time, inputs.noise)
            self._site, self._variable = data.regular.site[self._window.row], data.regular.variable[self._window.row]
        self._upper, failed = lapack.dpotrf(K.T, overwrite_a=1)  # Lᵀ
        if failed:
            raise singular()
        entries = self._entries(regressors)
        self._solved_regressors = self._solve(entries)
        self._trend_covariance = gls_covariance(entries.T @ self._solved_regressors)

    def _entries(self, rows: np.ndarray) -> np.ndarray:
        """The patch's entries (k, r) of r sets of values (r, n)."""
        if not len(rows):
            return np.zeros((self._site.size, 0))
        if self._window is None:
            return rows[:, self._index].T
        return self._window.compress(self._inputs.data.regular.spread(rows)).T

    def _whiten(self, columns: np.ndarray) -> np.ndarray:
        """L⁻¹ times ``columns`` (k, c)."""
        return solve_triangular(self._upper, columns, trans="T", check_finite=False)

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        """K⁻¹ times ``columns`` (k, c)."""
        return solve_triangular(self._upper, self._whiten(columns), check_finite=False)

    def predict(
        self, targets: Targets, regressors: np.ndarray | None, residuals: np.ndarray, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means (r, p · n) of r sets of ``residuals``; and their variances (p · n,), or else zeros.

        ``regressors`` (q, p · n) are the targets' x. Without them, u is 0.
        """
        inputs = self._inputs
        model = targets.part(inputs.model)
        sites = targets.sites(len(model.variables))
        entries = self._entries(residuals)
        solved = np.hstack([self._solve(entries), self._solved_regressors])

        def project(rows: np.ndarray) -> _Projected:
            cross = self._cross(model, sites.take(rows), targets.means)
            explained = np.square(self._whiten(cross.T)).sum(axis=0) if with_variance else 0.0
            return _Projected(rows, explained, (cross @ solved).T)

        def project_at_once(k: int) -> _Projected:
            at_time = {time: profile[k] for time, profile in profiles.items()}
            return _Projected(
                crowded[k], *self._at_one_time(terms, at_time, sites.take(crowded[k]), solved, with_variance)
            )

        terms = [] if self._window is None else model.terms(inputs.reach)
        crowded, rest = self._crowded_times(terms, sites, with_variance)
        profiles = self._profiles(terms, sites.t[[rows[0] for rows in crowded]])
        chunks = [rest[start : start + CHUNK] for start in range(0, rest.size, CHUNK)]
        explained = np.empty(sites.t.size)
        products = np.empty((solved.shape[1], sites.t.size))
        for part in (*in_threads(project_at_once, range(len(crowded))), *in_threads(project, chunks)):
            explained[part.rows] = part.explained
            products[:, part.rows] = part.products

        met = products[len(residuals) :]
        unmet = np.zeros_like(met) if regressors is None else regressors - met
        trend = self._trend_covariance @ self._solved_regressors.T @ entries
        means = products[: len(residuals)] + trend.T @ unmet
        if not with_variance:
            return means, np.zeros(sites.t.size)
        variance = self._sills(model, targets.means)[sites.variable] - explained
        variance += np.einsum("qn,qn->n", self._trend_covariance @ unmet, unmet)
        return means, np.maximum(variance, 0)

    def _sills(self, model: LCM, means: bool) -> np.ndarray:
        """The variance (p,) of what is predicted."""
        p = len(model.variables)
        each = Sites(np.zeros((p, 2 + len(model.attributes))), np.zeros(p), np.arange(p))
        support = self._inputs.support if means else Support()
        if self._window is None:
            return np.diag(support.between(model, self._inputs.reach, each, each, True))
        return np.diag(np.sum([term.B for term in model.terms(self._inputs.reach)], axis=0))

    def _cross(self, model: LCM, sites: Sites, means: bool) -> np.ndarray:
        """The covariance of ``sites`` with the patch's entries, shape (n, k)."""
        if self._window is None:
            return self._inputs.support.between(model, self._inputs.reach, sites, self._sites, means)
        times, index = np.unique(sites.t, return_inverse=True)
        terms = model.terms(self._inputs.reach)
        profiles = self._profiles(terms, times)
        cross = np.zeros((sites.t.size, self._site.size))
        for time, loading in self._loadings(terms, sites).items():
            cross += loading[:, self._window.row] * profiles[time][index]
        return cross

    def _profiles(self, terms: list[Term], t: np.ndarray) -> dict[Marginal, np.ndarray]:
        """Each temporal correlation of the ``terms``, between the times ``t`` and a window's entries; (len(t), k)."""
        if self._window is None or not t.size:
            return {}
        return {time: self._window.profile(time, t) for time in dict.fromkeys(term.time for term in terms)}

    def _loadings(self, terms: list[Term], sites: Sites) -> dict[Marginal, np.ndarray]:
        """For each temporal correlation, the covariance of ``sites`` with the series, shape (n, m)."""
        data = self._inputs.data
        lattice = data.regular
        in_space: dict[Marginal, np.ndarray] = {}
        loadings: dict[Marginal, np.ndarray] = {}
        for B, space, time in terms:
            if space not in in_space:
                in_space[space] = correlation_matrix(space, sites.xy, data.places)[:, lattice.site]
            loadings[time] = loadings.get(time, 0) + in_space[space] * B[:, lattice.variable][sites.variable]
        return loadings

    def _crowded_times(
        self, terms: list[Term], sites: Sites, with_variance: bool
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The rows of each time whose sites are quicker to take through their loadings, and the other rows.

        The two ways are the same sums in another order. For variances, the sites must outnumber the loadings.
        """
        rest = np.arange(sites.t.size)
        if self._window is None:
            return [], rest
        width = self._window.lattice.shape[0] * len({term.time for term in terms})
        fewest = width if with_variance else width // 4
        if width >= self._site.size or sites.t.size <= fewest:
            return [], rest
        _, time, counts = np.unique(sites.t, return_inverse=True, return_counts=True)
        return [rows for _, rows in grouped(time) if rows.size > fewest], rest[counts[time] <= fewest]

    def _at_one_time(
        self,
        terms: list[Term],
        profiles: dict[Marginal, np.ndarray],
        sites: Sites,
        solved: np.ndarray,
        with_variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """cᵀ K⁻¹ c and cᵀ ``solved`` for ``sites`` at one time, where c = Hᵀ · loadings; H holds the ``profiles``."""
        assert self._window is not None
        k = self._site.size
        H = np.zeros((len(profiles), self._window.lattice.shape[0], k))
        H[:, self._window.row, np.arange(k)] = list(profiles.values())
        H = H.reshape(-1, k)
        with_solved = H @ solved
        if with_variance:
            white = self._whiten(H.T)
            gram = white.T @ white
        explained = np.zeros(sites.t.size)
        products = np.empty((sites.t.size, solved.shape[1]))
        for start in range(0, sites.t.size, CHUNK):
            chunk = slice(start, start + CHUNK)
            loadings = np.hstack(list(self._loadings(terms, sites.take(chunk)).values()))
            products[chunk] = loadings @ with_solved
            if with_variance:
                explained[chunk] = np.einsum("nk,nk->n", loadings @ gram, loadings)
        return explained, products.T

    def leave_out(self, residuals: np.ndarray, unit: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors and variances of the ``residuals`` (n,) at ``rows``, each without all entries of its ``unit``.

        With Q the precision matrix, a set g's errors are Q_gg⁻¹ (Q y)_g (Dubrule 1983, Mathematical Geology).
        """
        order = np.argsort(self._index)
        wanted = order[np.searchsorted(self._index[order], rows)]
        root = lapack.dtrtri(self._upper)[0]  # K⁻¹ = root @ root.T
        entries = self._entries(residuals[None])
        regressors = self._solved_regressors
        solved = (self._solve(entries) - regressors @ (self._trend_covariance @ (regressors.T @ entries)))[:, 0]
        # Where a set alone shows a regressor, that coefficient keeps a wide prior rather than none.
        trend_covariance = (1 - 1e-9) * self._trend_covariance
        if unit == "value":
            unmet = np.einsum("kq,kq->k", regressors @ trend_covariance, regressors)
            variance = 1 / (np.einsum("kj,kj->k", root, root) - unmet)
            return (solved * variance)[wanted], variance[wanted]
        data = self._inputs.data
        label = data.station_of[self._site] if unit == "station" else self._site * len(data.variables) + self._variable
        errors, variance = np.empty((2, label.size))
        for value in np.unique(label[wanted]):
            group = np.flatnonzero(label == value)
            block = root[group] @ root[group].T - regressors[group] @ trend_covariance @ regressors[group].T
            covariance = np.linalg.inv(block)
            errors[group] = covariance @ solved[group]
            variance[group] = np.diag(covariance)
        return errors[wanted], variance[wanted]
