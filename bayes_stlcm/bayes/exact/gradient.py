"""The gradient of the exact log posterior, with nothing held from the mode that depends on the parameters."""

from dataclasses import replace

import numpy as np

from bayes_stlcm.adaptation.refreshing import SWEEPS, needs_refreshing, refreshed
from bayes_stlcm.bayes.model.evidence import Evidence
from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.parameters import parameters, with_parameters
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import give_way, in_threads
from bayes_stlcm.solvers.choice import against_referee, choose_referee
from bayes_stlcm.solvers.likelihood import Tables
from bayes_stlcm.solvers.problem import evenly

STEP = 1e-5  # of x, in the differences that take a referee's score to the free parameters
MODEL_WORK = 5e7  # of building the model at one such step
BATCH_SHARE = 0.04  # of a fit's work, for the gradients of one round of correcting, or of its check
BATCH = (4, 32)  # gradients, at least and at most
SWEEP_SHARE = 0.3  # the work of a sweep of expectation propagation, in that of a round of adapting


class ExactGradient:
    """That of ``posterior`` at any x around ``near``: with that x's warps and pseudo-values, and a referee's score.

    An exact engine needs no referee. The suspects, the tails' chances and each series' noise stay as they were found.
    """

    def __init__(self, posterior: Posterior, near: np.ndarray) -> None:
        self._density = density = posterior.density
        self._charge = posterior.effort.charge
        evidence = density.evidence
        self._referee = referee = None
        if not evidence.solver.engine.exact:
            self._referee = referee = choose_referee(evidence.study, posterior.model(near))
        self.method = (referee or evidence.solver.engine).method
        self.work = 2 * density.work
        if referee is not None:
            self.work += referee.work + MODEL_WORK * density.start.size
        if needs_refreshing(evidence.study):
            self.method += ", with expectation propagation at each draw"
            self.work += SWEEPS * SWEEP_SHARE * evidence.round_work(final=False)

    @classmethod
    def needed_by(cls, posterior: Posterior) -> "ExactGradient | None":
        """That near its mode; None if its own is exact, or if it has no referee."""
        evidence = posterior.density.evidence
        study = evidence.study
        if evidence.solver.engine.exact:
            needed = study.observation.powers is not None or needs_refreshing(study)
        else:
            needed = not against_referee(study.results)
        return cls(posterior, posterior.locate().centre) if needed else None

    def affordable(self, limit: float) -> int:
        """The gradients of one batch, for a fit with this ``limit`` of work."""
        return int(np.clip(BATCH_SHARE * limit / self.work, *BATCH))

    def differences(self, draws: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """``count`` of the ``draws`` (N, d), evenly spread; and there, the exact gradients less the density's."""
        points = draws[evenly(min(count, len(draws)), len(draws))]

        def difference(job: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
            return self(*job) - self._density(job[0])[1]

        return points, np.array(list(in_threads(difference, zip(points, rng.spawn(len(points)), strict=True))))

    def __call__(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Shape (d,)."""
        self._charge(self.work)
        density = self._density
        tables = density.tables(x)
        study = self._study_at(x, tables.coefficients, rng)
        if self._referee is None:
            return density.pulled(x, Evidence(study, density.evidence.solver)(tables)[1])

        coefficients = tables.coefficients.copy()
        learned = study.observation.powers is not None
        if learned:
            coefficients[-1] = 0  # the values are those of these very powers
        values = density.values(x)
        gain, d_coefficients = self._referee.score(self._terms(values), coefficients, study.observed, rng)
        if learned:
            d_coefficients[-1] += study.jacobian()[0]
        d_x = density.pulled(x, Tables(*map(np.zeros_like, tables[:3]), d_coefficients))

        names = parameters(density.blueprint.template).keys() & values.keys()
        for k, step in enumerate(STEP * np.eye(x.size)):
            give_way()
            moved = density.values(x + step)
            if not all(np.array_equal(moved[name], values[name]) for name in names):
                d_x[k] += gain(self._terms(moved)) / STEP
        return d_x

    def _terms(self, values: dict[str, np.ndarray]) -> list[Term]:
        results = self._density.evidence.study.results
        return with_parameters(self._density.blueprint.template, values).terms(reach_of(results.xy, results.t))

    def _study_at(self, x: np.ndarray, coefficients: np.ndarray, rng: np.random.Generator) -> Study:
        evidence = self._density.evidence
        study = evidence.study
        if study.observation.powers is not None:
            study = replace(study, observation=study.observation.at(coefficients[-1]))
            coefficients = coefficients[:-1]
        if not needs_refreshing(study):
            return study
        model = with_parameters(self._density.blueprint.template, self._density.values(x))
        return refreshed(study, evidence.solver, model, coefficients, rng)
