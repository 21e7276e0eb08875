"""The data's side of a posterior: a study and its likelihood, as they stand near some parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_stlcm.adaptation.update import updated
from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.likelihood import Likelihood, Near, Tables
from bayes_stlcm.solvers.solver import Solver

LONGEST_STEP = 0.3  # of a warp's parameter, over which the values are nearly linear in it
ROUNDS = dict.fromkeys(("faults", "tails", "noise"), range(1, 7))  # of the search, in which these are judged anew


@dataclass(frozen=True)
class Evidence:
    """The log likelihood of ``study``, which adapts the named ``parts`` and has done so for some ``rounds``.

    If the study has learned warps, the last row of the tables' coefficients holds their parameters.
    """

    study: Study
    solver: Solver
    parts: frozenset[str] = frozenset()
    likelihood: Likelihood | None = None
    rounds: int = 0

    def near(self, model: LCM, tables: Tables, tangents: Callable[[], Sequence[Tables]] | None = None) -> "Evidence":
        """The same after a step of adapting under ``model``, with a likelihood that holds near it; see ``Near``."""
        study, coefficients, powers = self.study, tables.coefficients, self.study.observation.powers
        if powers is not None:
            powers = powers + np.clip(coefficients[-1] - powers, -LONGEST_STEP, LONGEST_STEP)
            study, coefficients = replace(study, observation=study.observation.at(powers)), coefficients[:-1]
            tables = tables._replace(coefficients=np.vstack([coefficients, 0 * powers]))
        due = {part for part in self.parts if self.rounds in ROUNDS.get(part, ()) and not tangents}
        study = updated(study, self.solver, model, coefficients, due)
        terms = model.terms(reach_of(study.results.xy, study.results.t)) if model.separable else []
        likelihood = self.solver.engine.given(study.observed, Near(terms, tables, tangents))
        return replace(self, study=study, likelihood=likelihood, rounds=self.rounds + 1)

    @property
    def judged(self) -> bool:
        """Whether faults and noise, if they are adapted, have been looked for twice."""
        return self.rounds > 2 or not self.parts & ROUNDS.keys()

    @cached_property
    def _warp(self) -> tuple[np.ndarray, ...] | None:
        powers = self.study.observation.powers
        return None if powers is None else (powers, *self.study.jacobian())

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self.likelihood or self.solver.engine.given(self.study.observed)

    def __call__(self, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        """The log likelihood and its gradient."""
        if self._warp is None:
            return self._likelihood(tables, gradient)
        (powers, slope, curvature), coefficients = self._warp, tables.coefficients.copy()
        coefficients[-1] -= powers
        logp, slopes = self._likelihood(tables._replace(coefficients=coefficients), gradient)
        slopes.coefficients[-1] += slope - curvature * coefficients[-1]
        return logp + (slope - curvature * coefficients[-1] / 2) @ coefficients[-1], slopes
