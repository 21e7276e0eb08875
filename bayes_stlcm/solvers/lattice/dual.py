"""Exact cokriging means from all the data of a lattice.

In the dual form, a prediction is the trend plus Σ_i (B_i ⊗ ρs_i ⊗ ρt_i) α, where α = K⁻¹ (values − trend) is
found once, by conjugate gradients, and then serves any number of places and times.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import correlation_matrix, root
from bayes_stlcm.covariance.lcm import LCM, Term
from bayes_stlcm.covariance.marginals import Marginal, Structure
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Conditions
from bayes_stlcm.solvers.lattice.exact import ExactCovariance, by_structure
from bayes_stlcm.solvers.lattice.precision import RecordPrecision
from bayes_stlcm.solvers.problem import Member, Targets, by_variable, gls_covariance

TILE_PLACES, TILE_VALUES = 1024, 600_000


class Solution(NamedTuple):
    """α (T, m), which is zero in the gaps, and the ``trend``'s coefficients (J, p)."""

    alpha: np.ndarray
    trend: np.ndarray


class DualSystem:
    """The cokriging system of ``layout`` under one ``member`` of an ensemble, for lags within ``reach``.

    ``spectral`` is the preconditioner, and the ``tolerance`` is that of the conjugate gradients.
    """

    def __init__(
        self,
        layout: Data,
        conditions: Conditions,
        member: Member,
        reach: Reach,
        spectral: RecordPrecision,
        tolerance: float,
    ) -> None:
        self.layout = layout
        self.conditions = conditions
        self.member = member
        self.reach = reach
        self.tolerance = tolerance
        self.covariance = ExactCovariance(member.model.terms(reach), layout, conditions.observed, spectral)

    @cached_property
    def values(self) -> np.ndarray:
        """The values (n,) under the member's warps."""
        return self.conditions.values(self.member.powers)

    def _solved(self, values: np.ndarray) -> np.ndarray:
        y = np.ascontiguousarray(self.layout.regular.spread(values).T[:, None])
        return self.covariance.solve(y, self.tolerance)[:, 0]

    def nearly_solved(self, start: np.ndarray, energy: float) -> tuple[Solution, np.ndarray]:
        """A solution from the α of another member, and the leftover r = values − trend − K α of shape (n,).

        It ends one step after rᵀ K⁻¹ r has fallen to ``energy``.
        """
        assert self.member.coefficients is not None
        lattice = self.layout.regular
        trend = self.member.coefficients
        y = np.ascontiguousarray(lattice.spread(self.values - self.conditions.mean(trend)).T[:, None])
        alpha, leftover = self.covariance.solve_with_leftover(y, 0.0, start[:, None], energy)
        return Solution(alpha[:, 0], trend), leftover[lattice.column, 0, lattice.row]

    @cached_property
    def _unknown_mean(self) -> tuple[np.ndarray, np.ndarray]:
        """K⁻¹ X (J · p, T, m) for the regressors X, and the covariance (Xᵀ K⁻¹ X)⁻¹ of their coefficients."""
        lattice = self.layout.regular
        regressors = by_variable(self.conditions.design, self.layout.variable, len(self.layout.variables))
        solved = np.stack([self._solved(row) for row in regressors])
        return solved, gls_covariance(solved[:, lattice.column, lattice.row] @ regressors.T)

    def solve(self) -> Solution:
        """α, and the trend if it is unknown."""
        values = self.values
        if self.member.coefficients is None:
            lattice = self.layout.regular
            solved, covariance = self._unknown_mean
            trend = covariance @ (solved[:, lattice.column, lattice.row] @ values)
            trend = trend.reshape(-1, len(self.layout.variables))
        else:
            trend = self.member.coefficients
        return Solution(self._solved(values - self.conditions.mean(trend)), trend)

    def trend_errors(self) -> Iterator[Solution]:
        """If the trend is estimated: solutions whose predictions' squares sum to the variance that this adds."""
        if self.member.coefficients is not None:
            return
        solved, covariance = self._unknown_mean
        for column in root(covariance).T:
            yield Solution(-np.tensordot(column, solved, 1), column.reshape(-1, len(self.layout.variables)))


class TargetField:
    """The field of ``model`` at ``targets``, as a function of the dual solution.

    Attributes
    ----------
    terms : dict of Structure to list of Term
        Of the part of the model that is predicted.
    """

    def __init__(self, layout: Data, model: LCM, reach: Reach, targets: Targets) -> None:
        self.layout = layout
        self.model = model
        self.targets = targets
        self.terms: dict[Structure, list[Term]] = by_structure(targets.part(model).terms(reach))

    def _convolved(self, alpha: np.ndarray, time: Marginal) -> np.ndarray:
        """Σ_t alpha[·, t] ρt(τ − t) at the targets' times τ, shape (m, times)."""
        t = self.layout.regular.t
        times = self.targets.times[0]
        offsets = (times - t[0]) / self.layout.step
        index = np.round(offsets).astype(np.int64)
        on_axis = np.abs(offsets - index).max() < 1e-9
        if all(s.flat for s in time.structures):
            return np.repeat(alpha.sum(axis=1, keepdims=True), times.size, axis=1)
        if on_axis and all(s.white for s in time.structures):
            return alpha[:, index.clip(0, t.size - 1)] * ((index >= 0) & (index < t.size))
        if on_axis and times.size > 64 and np.ptp(index) < 4 * t.size:
            rho = time.correlation(self.layout.step * np.arange(index[0] - t.size + 1, index[-1] + 1))
            return fftconvolve(alpha, rho[None], mode="valid", axes=1)[:, index - index[0]]
        chunks = np.array_split(times, 1 + times.size // 256)
        return np.hstack([alpha @ time.correlation(t[:, None] - chunk) for chunk in chunks])

    def weights(self, alpha: np.ndarray) -> dict[Structure, np.ndarray]:
        """For each spatial structure, what multiplies its correlations with the stations; arrays (sites, p, times)."""
        lattice = self.layout.regular
        shape = len(self.layout.xy), len(self.layout.variables), self.targets.times[0].size
        smoothed = {}
        for time in dict.fromkeys(term.time for terms in self.terms.values() for term in terms):
            smoothed[time] = np.zeros(shape)
            smoothed[time][lattice.site, lattice.variable] = self._convolved(alpha.T, time)
        return {s: np.asarray(sum(term.B @ smoothed[term.time] for term in terms)) for s, terms in self.terms.items()}

    def evaluate(
        self,
        weights: dict[Structure, np.ndarray],
        details: Sequence[Callable[[slice], np.ndarray]] = (),
    ) -> np.ndarray:
        """The field (p, n). Each of the ``details`` adds an array (places, p, times) at a run of the places."""
        targets = self.targets
        places, place = targets.places
        time = targets.times[1]
        p = len(self.layout.variables)
        out = np.zeros((p, targets.t.size))
        size = int(np.clip(TILE_VALUES // (p * targets.times[0].size), 16, TILE_PLACES))
        for run, rows in targets.runs(size):
            total = np.zeros((len(places[run]), p, targets.times[0].size))
            for s, coefficients in weights.items():
                if s.flat:
                    total += coefficients.sum(axis=0)
                    continue
                rho = correlation_matrix(s, places[run], self.layout.places)
                if rho.any():
                    total += np.tensordot(rho, coefficients, 1)
            for detail in details:
                total += detail(run)
            cells = (place[rows] - run.start) * total[0].size + time[rows]
            for a in range(p):
                out[a, rows] = total.take(cells + a * total.shape[2])
        return out

    def at(self, solution: Solution) -> np.ndarray:
        """The cokriging mean, shape (p, n)."""
        return self.evaluate(self.weights(solution.alpha)) + (self.targets.design @ solution.trend).T
