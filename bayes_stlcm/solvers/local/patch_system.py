"""Cokriging from one patch, by a factorization K = F Fᵀ.

With the whitened residuals y, unknown regressors X and covariances c, a target with the regressors x has

    mean = cᵀ y + uᵀ β,  variance = sill − cᵀ c + uᵀ V u,  where u = x − Xᵀ c, V = (Xᵀ X)⁻¹ and β = V Xᵀ y.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import correlation_matrix
from bayes_stlcm.covariance.lcm import LCM, Sites, Term
from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.support import Support
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.covariance import by_time, series_noise
from bayes_stlcm.solvers.local.factors import Cholesky, Folded
from bayes_stlcm.solvers.local.patches import Span
from bayes_stlcm.solvers.local.window import Window
from bayes_stlcm.solvers.problem import gls_covariance

CHUNK = 2048
FOLDED = 1000  # values, from which folding the record saves time


@dataclass(frozen=True, eq=False)
class PatchInputs:
    """What the patches of one model share.

    Attributes
    ----------
    residuals : Observed
        With r sets of values (r, n).
    regressors : ndarray, shape (q, n)
        The parts of their mean that are unknown.
    predicted : LCM
        The part of the model that is predicted.
    means : bool
        Whether it is predicted as means over time where the data are.
    """

    model: LCM
    data: Data
    support: Support
    reach: Reach
    residuals: Observed
    regressors: np.ndarray
    predicted: LCM
    means: bool = False

    @cached_property
    def rows(self) -> np.ndarray:
        """The residuals, then the regressors; shape (r + q, n)."""
        return np.vstack([self.residuals.values, self.regressors])

    @cached_property
    def predicted_terms(self) -> list[Term]:
        """Those of ``predicted``."""
        return self.predicted.terms(self.reach)

    @cached_property
    def predicted_sills(self) -> np.ndarray:
        """The variance (p,) of what is predicted."""
        p = len(self.data.variables)
        each = Sites(np.zeros((p, 2 + len(self.model.attributes))), np.zeros(p), np.arange(p))
        return np.diag((self.support if self.means else Support()).between(self.predicted, each, each, True))

    @cached_property
    def spread(self) -> np.ndarray:
        """The rows on the lattice, shape (r + q, m, T)."""
        return self.data.regular.spread(self.rows)

    @cached_property
    def by_time(self) -> dict[Marginal, np.ndarray]:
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
        relative_noise = self.residuals.own_noise / np.diag(self.model.sill)[self.data.variable]
        return self.data.regular.spread(1 / (1 + relative_noise))


class _Gram(NamedTuple):
    """For targets at one time, c = H · loadings for one matrix H. These are Hᵀ H, and [y, X]ᵀ H."""

    square: np.ndarray
    with_rows: np.ndarray


class PatchSystem:
    """The factorized covariance of a patch: a window's ``Span``, or the indices of some values.

    Attributes
    ----------
    index : ndarray of int
        The positions in the data of the leading entries, which are single values.
    site, variable : ndarray of int, shape (k,)
    """

    def __init__(self, inputs: PatchInputs, patch: Span | np.ndarray) -> None:
        self.inputs = inputs
        self.sets = len(inputs.residuals.values)
        self.window = None
        self.factor: Cholesky | Folded
        data = inputs.data
        if isinstance(patch, Span):
            lattice = data.regular
            self.window = window = Window(lattice, patch, inputs.trust)
            self.index = window.index
            self.site = lattice.site[window.row]
            self.variable = lattice.variable[window.row]
            rows = window.compress(inputs.spread)
            if window.times.size == lattice.t.size and len(data) >= FOLDED and inputs.noise is None:
                self.factor = Folded(lattice, inputs.by_time)
            else:
                self.factor = Cholesky(window.covariance(inputs.by_time, inputs.noise))
        else:
            self.index = patch
            self.site = data.site[patch]
            self.variable = data.variable[patch]
            self.sites = Sites(data.places[self.site], data.t[patch], self.variable)
            rows = inputs.rows[:, patch]
            K = inputs.support.between(inputs.model, self.sites, self.sites, True)
            K[np.diag_indices(patch.size)] += inputs.residuals.series_noise[patch] + inputs.residuals.own_noise[patch]
            self.factor = Cholesky(K)
        self.white = self.factor.whiten(rows.T)  # [y, X], shape (k, r + q)
        residuals, regressors = np.split(self.white, [self.sets], axis=1)
        self.mean_covariance = gls_covariance(regressors.T @ regressors)
        self.mean_estimate = self.mean_covariance @ regressors.T @ residuals

    def predict(self, targets: Sites, regressors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means (r, n) and variances (n,) at ``targets``, whose unknown ``regressors`` are (q, n)."""

        def project(job: tuple[np.ndarray, _Gram | None]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            chunk, gram = job
            if gram is None:
                cross = self.factor.whiten(self._cross(targets.take(chunk)).T)
                return chunk, np.einsum("kn,kn->n", cross, cross), self.white.T @ cross
            loadings = np.hstack(list(self._loadings(targets.take(chunk)).values()))
            return chunk, np.einsum("nk,nk->n", loadings @ gram.square, loadings), gram.with_rows @ loadings.T

        explained = np.empty(targets.t.size)
        projected = np.empty((self.white.shape[1], targets.t.size))
        batches = self._batches(targets)
        jobs = ((chunk, gram) for rows, gram in batches for chunk in np.array_split(rows, 1 + rows.size // CHUNK))
        for chunk, squares, products in in_threads(project, jobs):
            explained[chunk] = squares
            projected[:, chunk] = products
        unmet = regressors - projected[self.sets :]
        variance = self.inputs.predicted_sills[targets.variable] - explained
        variance += np.einsum("qn,qn->n", self.mean_covariance @ unmet, unmet)
        return projected[: self.sets] + self.mean_estimate.T @ unmet, np.maximum(variance, 0)

    def _batches(self, targets: Sites) -> Iterator[tuple[np.ndarray, _Gram | None]]:
        """The targets in groups. Many at one time share a Gram matrix that is much smaller than the patch."""
        rest = np.ones(targets.t.size, dtype=bool)
        if self.window is not None:
            m = self.window.lattice.shape[0]
            correlations = dict.fromkeys(term.time for term in self.inputs.predicted_terms)
            k = self.site.size
            width = m * len(correlations)
            times, counts = np.unique(targets.t, return_counts=True)
            for t in times[counts * (k * k - 2.0 * width**2) > 1.5 * k * k * width]:
                basis = np.zeros((len(correlations), m, k))
                for q, time in enumerate(correlations):
                    basis[q, self.window.row, np.arange(k)] = self.window.profile(time, t[None])[0]
                H = self.factor.whiten(basis.reshape(width, k).T)
                rest &= targets.t != t
                yield np.flatnonzero(targets.t == t), _Gram(H.T @ H, self.white.T @ H)
        if rest.any():
            yield np.flatnonzero(rest), None

    def _loadings(self, targets: Sites) -> dict[Marginal, np.ndarray]:
        """For each temporal correlation, the targets' covariance with the series, shape (n, m)."""
        lattice = self.inputs.data.regular
        in_space: dict[Marginal, np.ndarray] = {}
        loadings: dict[Marginal, np.ndarray] = {}
        for B, space, time in self.inputs.predicted_terms:
            if space not in in_space:
                in_space[space] = correlation_matrix(space, targets.xy, self.inputs.data.places)[:, lattice.site]
            loadings[time] = loadings.get(time, 0) + in_space[space] * B[:, lattice.variable][targets.variable]
        return loadings

    def _cross(self, targets: Sites) -> np.ndarray:
        """The targets' covariance with the patch's entries, shape (n, k)."""
        if self.window is None:
            return self.inputs.support.between(self.inputs.predicted, targets, self.sites, self.inputs.means)
        times, index = np.unique(targets.t, return_inverse=True)
        cross = np.zeros((targets.t.size, self.site.size))
        for time, loading in self._loadings(targets).items():
            cross += loading[:, self.window.row] * self.window.profile(time, times)[index]
        return cross

    def leave_out(self, label: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Errors (r, w) and variances (w,) of the ``wanted`` entries, each without all entries of its ``label``.

        With Q the precision matrix, a set g's errors are Q_gg⁻¹ (Q y)_g (Dubrule 1983, Mathematical Geology).
        """
        root = self.factor.precision_root()  # Q = root @ root.T
        residuals, regressors = np.split(root @ self.white, [self.sets], axis=1)
        residuals -= regressors @ self.mean_estimate
        # Where a set alone shows a regressor, that coefficient keeps a wide prior rather than none.
        mean_covariance = (1 - 1e-9) * self.mean_covariance
        if np.unique(label).size == label.size:
            unmet = np.einsum("kq,kq->k", regressors @ mean_covariance, regressors)
            variance = 1 / (np.einsum("kj,kj->k", root, root) - unmet)
            return (residuals.T * variance)[:, wanted], variance[wanted]
        errors = np.empty((self.sets, label.size))
        variance = np.empty(label.size)
        for value in np.unique(label[wanted]):
            entries = np.flatnonzero(label == value)
            block = root[entries] @ root[entries].T - regressors[entries] @ mean_covariance @ regressors[entries].T
            covariance = np.linalg.inv(block)
            errors[:, entries] = (covariance @ residuals[entries]).T
            variance[entries] = np.diag(covariance)
        return errors[:, wanted], variance[wanted]
