"""Cokriging from one patch, by a Cholesky factorization."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.support import Support
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.covariance import by_time, series_noise
from bayes_stlcm.solvers.local.factors import Cholesky, Folded
from bayes_stlcm.solvers.local.patches import Span, Window
from bayes_stlcm.solvers.problem import gls_covariance, sites_of

CHUNK = 2048
FOLDED = 1000  # values, from which folding the record saves time


class Inputs:
    """What the patches of one model share.

    ``residuals`` has r sets of values (r, n), and ``regressors`` (q, n) are those parts of their mean that are unknown.
    """

    def __init__(
        self, model: LCM, data: Data, support: Support, reach: Reach, residuals: Observed, regressors: np.ndarray
    ) -> None:
        self.model, self.data, self.support, self.reach, self.residuals = model, data, support, reach, residuals
        self.r, self.rows = len(residuals.values), np.vstack([residuals.values, regressors])
        self.aim(model, False)

    def aim(self, model: LCM, means: bool) -> None:
        """Say which part of the model is predicted, and whether as ``means`` where the data are."""
        self.target, self.means, self.terms = model, means, model.terms(self.reach) if model.separable else []

    @cached_property
    def spread(self) -> np.ndarray:
        """The rows on the lattice, shape (r + q, m, T)."""
        return self.data.regular.spread(self.rows)

    @cached_property
    def groups(self) -> dict[Marginal, np.ndarray]:
        """The covariance of the lattice's series, by temporal correlation."""
        lattice = self.data.regular
        noise = series_noise(lattice, self.residuals)
        return by_time(self.model.terms(self.reach), self.data.places, lattice.site, lattice.variable, noise)

    @cached_property
    def noise(self) -> np.ndarray | None:
        """The cells' own noise (m, T), if any has some."""
        return self.data.regular.spread(self.residuals.own_noise) if self.residuals.own_noise.any() else None

    @cached_property
    def trust(self) -> np.ndarray:
        """The weight (m, T) of each cell in a sum."""
        return self.data.regular.spread(
            1 / (1 + self.residuals.own_noise / np.diag(self.model.sill)[self.data.variable])
        )


class PatchSystem:
    """The factorized covariance of a patch: a window's ``Span``, or the indices of some values.

    Attributes
    ----------
    index : ndarray of int
        The positions in the data of the leading entries, which are single values.
    site, variable : ndarray of int, shape (k,)
    """

    def __init__(self, inputs: Inputs, patch: Span | np.ndarray) -> None:
        self.inputs, data = inputs, inputs.data
        self.window = None
        if isinstance(patch, Span):
            lattice = data.regular
            self.window = window = Window(lattice, patch, inputs.trust)
            self.index, self.site, self.variable = window.index, lattice.site[window.row], lattice.variable[window.row]
            rows = window.compress(inputs.spread)
            fold = window.times.size == lattice.t.size and len(data) >= FOLDED and inputs.noise is None
            self.factor = (
                Folded(lattice, inputs.groups) if fold else Cholesky(window.covariance(inputs.groups, inputs.noise))
            )
        else:
            self.index, self.site, self.variable = patch, data.site[patch], data.variable[patch]
            self.sites = sites_of(data).take(patch)
            K = inputs.support.between(inputs.model, self.sites, self.sites, True)
            K[np.diag_indices(patch.size)] += inputs.residuals.noise[patch]
            self.factor, rows = Cholesky(K), inputs.rows[:, patch]
        self.white = self.factor.whiten(rows.T)  # (k, r + q)
        residuals, regressors = self.white[:, : inputs.r], self.white[:, inputs.r :]
        self.mean_covariance = gls_covariance(regressors.T @ regressors)
        self.mean_estimate = self.mean_covariance @ regressors.T @ residuals

    def predict(self, targets: Sites, regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means (r, n) and variances (n,) at ``targets``, whose unknown ``regressors`` are (q, n)."""
        r, n = self.inputs.r, targets.t.size
        explained, projected = np.empty(n), np.empty((self.white.shape[1], n))

        def project(job: tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]) -> tuple[np.ndarray, ...]:
            chunk, gram = job
            if gram is None:
                cross = self.factor.whiten(self._cross(targets.take(chunk)).T)
                return chunk, np.einsum("kn,kn->n", cross, cross), self.white.T @ cross
            loadings = np.hstack(list(self._loadings(targets.take(chunk)).values()))
            return chunk, np.einsum("nk,nk->n", loadings @ gram[0], loadings), gram[1] @ loadings.T

        batches = self._batches(targets)
        jobs = ((chunk, gram) for own, gram in batches for chunk in np.array_split(own, 1 + own.size // CHUNK))
        for chunk, squares, products in in_threads(project, jobs):
            explained[chunk], projected[:, chunk] = squares, products
        unmet = regressors - projected[r:]
        inputs, p = self.inputs, len(self.inputs.data.variables)
        each = Sites(np.zeros((p, targets.xy.shape[1])), np.zeros(p), np.arange(p))
        sill = (inputs.support if inputs.means else Support()).between(inputs.target, each, each, True)
        variance = np.diag(sill)[targets.variable] - explained
        variance += np.einsum("qn,qn->n", self.mean_covariance @ unmet, unmet)
        return projected[:r] + self.mean_estimate.T @ unmet, np.maximum(variance, 0)

    def _batches(self, targets: Sites) -> Iterator[tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]]:
        """The targets in groups. Many at one time share a Gram matrix that is much smaller than the patch."""
        rest = np.ones(targets.t.size, dtype=bool)
        if self.window is not None:
            (m, _), groups = self.window.lattice.shape, dict.fromkeys(term.time for term in self.inputs.terms)
            times, counts = np.unique(targets.t, return_counts=True)
            k, width = self.site.size, m * len(groups)
            for t in times[counts * (k * k - 2.0 * width**2) > 1.5 * k * k * width]:
                basis = np.zeros((len(groups), m, k))
                for q, time in enumerate(groups):
                    basis[q, self.window.row, np.arange(k)] = self.window.profile(time, t[None])[0]
                white = self.factor.whiten(basis.reshape(width, k).T)
                rest &= targets.t != t
                yield np.flatnonzero(targets.t == t), (white.T @ white, self.white.T @ white)
        if rest.any():
            yield np.flatnonzero(rest), None

    def _loadings(self, targets: Sites) -> dict[Marginal, np.ndarray]:
        """For each temporal correlation, the targets' covariance with the series, shape (n, m)."""
        assert self.window is not None
        lattice, spatial = self.window.lattice, {}
        loadings: dict[Marginal, np.ndarray] = {}
        for B, space, time in self.inputs.terms:
            if space not in spatial:
                spatial[space] = correlation_matrix(space, targets.xy, self.inputs.data.places)[:, lattice.site]
            loadings[time] = loadings.get(time, 0) + spatial[space] * B[:, lattice.variable][targets.variable]
        return loadings

    def _cross(self, targets: Sites) -> np.ndarray:
        if self.window is None:
            return self.inputs.support.between(self.inputs.target, targets, self.sites, self.inputs.means)
        times, index = np.unique(targets.t, return_inverse=True)
        cross = np.zeros((targets.t.size, self.site.size))
        for time, loading in self._loadings(targets).items():
            cross += loading[:, self.window.row] * self.window.profile(time, times)[index]
        return cross

    def leave_out(self, group: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Errors (r, w) and variances (w,) of the ``wanted`` entries, each without all entries of its ``group``.

        With Q the precision matrix, a group g's errors are Q_gg⁻¹ (Q y)_g (Dubrule 1983, Mathematical Geology).
        """
        r = self.inputs.r
        inverse = self.factor.precision_root()  # Q = inverse @ inverse.T
        solved = inverse @ self.white
        regressors = solved[:, r:]
        residuals = solved[:, :r] - regressors @ self.mean_estimate
        errors, variance = np.empty((r, group.size)), np.empty(group.size)
        if np.unique(group).size == group.size:
            unmet = np.einsum("kq,kq->k", regressors @ self.mean_covariance, regressors)
            variance = 1 / (np.einsum("kj,kj->k", inverse, inverse) - (1 - 1e-9) * unmet)
            return (residuals.T * variance)[:, wanted], variance[wanted]
        order = np.argsort(group, kind="stable")
        inverse = inverse[order]
        starts = np.flatnonzero(np.diff(group[order], prepend=-1, append=-1))
        needed = np.isin(group[order[starts[:-1]]], group[wanted])
        for a, b in zip(starts[:-1][needed], starts[1:][needed], strict=True):
            own = order[a:b]
            block = inverse[a:b] @ inverse[a:b].T
            # Where the group alone shows a regressor, that coefficient keeps a wide prior rather than none.
            covariance = np.linalg.inv(block - (1 - 1e-9) * regressors[own] @ self.mean_covariance @ regressors[own].T)
            errors[:, own], variance[own] = (covariance @ residuals[own]).T, np.diag(covariance)
        return errors[:, wanted], variance[wanted]
