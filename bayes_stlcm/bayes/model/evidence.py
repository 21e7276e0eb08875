"""The data's side of a posterior: a study and its likelihood, as they stand near some parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_stlcm.adaptation.propagation import needs_propagation
from bayes_stlcm.adaptation.update import updated
from bayes_stlcm.adaptation.warp_trial import harmful_warps
from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.exact import Correction
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.dense.corrected import CorrectedLikelihood
from bayes_stlcm.solvers.dense.likelihood import DenseEngine
from bayes_stlcm.solvers.likelihood import Likelihood, Near, Tables
from bayes_stlcm.solvers.solver import Solver

LONGEST_STEP = 0.3  # of a warp's parameter, over which the values are nearly linear in it
# The rounds of the search in which these are judged anew. Tails are tried once, when the first spikes have gone.
ROUNDS = {"faults": range(1, 7), "tails": range(2, 3), "noise": range(1, 7)}
ROUND_WORK = 4e5  # of a round of adapting, for each of the ``cells``
SPARSEST = 10  # cells for each result, beyond which no engine takes them as a lattice
CORRECTED_WORK = 2.5  # of a gradient whose pseudo-values are corrected, beside a plain one
ROUND_GRADIENTS = 10  # and besides, as much as so many gradients


@dataclass(frozen=True)
class Evidence:
    """The log likelihood of ``study``, which adapts the named ``parts`` and has done so for some ``rounds``.

    If the study has learned warps, the last row of the tables' coefficients holds their parameters.

    Attributes
    ----------
    likelihood : Likelihood or None
        That of the last round. It is ``rough`` if it only shows the way to the mode.
    adapting : bool
        False keeps the study as it is.
    """

    study: Study
    solver: Solver
    parts: frozenset[str] = frozenset()
    likelihood: Likelihood | None = None
    rounds: int = 0
    rough: bool = False
    adapting: bool = True

    def near(self, model: LCM, tables: Tables, tangents: Callable[[], Sequence[Tables]] | None = None) -> "Evidence":
        """The same after a step of adapting under ``model``, with a likelihood that holds near it; see ``Near``."""
        study = self.study
        if self.adapting:
            study = self._adapted(model, tables.coefficients, final=tangents is not None)
        if study.observation.powers is not None:
            coefficients = tables.coefficients.copy()
            coefficients[-1] = 0 if self.adapting else coefficients[-1] - study.observation.powers
            tables = tables._replace(coefficients=coefficients)
        terms = model.terms(reach_of(study.results.xy, study.results.t)) if model.separable else []
        engine = self.solver.engine
        if tangents is not None and isinstance(engine, DenseEngine) and (correction := Correction.of(study)):
            likelihood = engine.corrected(study.observed, correction)
        else:
            likelihood = engine.given(study.observed, Near(terms, tables, tangents))
        return replace(self, study=study, likelihood=likelihood, rounds=self.rounds + 1, rough=tangents is None)

    def _adapted(self, model: LCM, coefficients: np.ndarray, final: bool) -> Study:
        study = self.study
        powers = study.observation.powers
        if powers is not None:
            powers = powers + np.clip(coefficients[-1] - powers, -LONGEST_STEP, LONGEST_STEP)
            study = replace(study, observation=study.observation.at(powers))
            coefficients = coefficients[:-1]
        due = {part for part in self.parts if self.rounds in ROUNDS.get(part, ()) and not final}
        return updated(study, self.solver, model, coefficients, due)

    def harmful_warps(self, model: LCM, coefficients: np.ndarray) -> list[int]:
        """The variables whose learned warps harm the maps, under ``model`` and the tables' ``coefficients``."""
        study = replace(self.study, observation=self.study.observation.at(coefficients[-1]))
        return harmful_warps(study, self.solver, model, coefficients[:-1])

    def held(self, study: Study) -> "Evidence":
        """That of a ``study`` of the same results, which has been adapted and stays as it is."""
        return Evidence(study, self.solver, self.parts, adapting=False)

    @property
    def judged(self) -> bool:
        """Whether whatever is adapted in rounds, such as faults or the values for intervals, has had two of them."""
        by_rounds = bool(self.parts & ROUNDS.keys()) or needs_propagation(self.study)
        return self.rounds > 2 or not (self.adapting and by_rounds)

    @property
    def work(self) -> float:
        """That of a gradient."""
        if isinstance(self.likelihood, CorrectedLikelihood):
            return CORRECTED_WORK * self.solver.engine.work
        return self.solver.engine.rough_work if self.rough else self.solver.engine.work

    @property
    def cells(self) -> int:
        """The results, with the gaps between them where they lie on a lattice: a round fills those too."""
        results = self.study.results
        if results.lattice is None:
            return len(results)
        return min(results.lattice.observed.size, SPARSEST * len(results))

    def round_work(self, final: bool) -> float:
        """Roughly that of ``near``."""
        work = ROUND_WORK * self.cells + ROUND_GRADIENTS * self.solver.engine.rough_work
        return self.solver.engine.final_rounds * work if final else work

    @cached_property
    def _powers(self) -> np.ndarray | None:
        return self.study.observation.powers

    @cached_property
    def _jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        return self.study.jacobian()

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self.likelihood or self.solver.engine.given(self.study.observed)

    def __call__(self, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        """The log likelihood and its gradient.

        A change δ of the warps' parameters moves the values linearly, as a regressor does, and adds the log Jacobian
        slope · δ − curvature · δ² / 2.
        """
        powers = self._powers
        if powers is None:
            return self._likelihood(tables, gradient)
        slope, curvature = self._jacobian
        change = tables.coefficients[-1] - powers
        coefficients = np.vstack([tables.coefficients[:-1], change])
        logp, d_tables = self._likelihood(tables._replace(coefficients=coefficients), gradient)
        d_tables.coefficients[-1] += slope - curvature * change
        return logp + (slope - curvature * change / 2) @ change, d_tables
