"""The gradient of the exact log posterior, with nothing held from the mode that depends on the parameters."""

from dataclasses import replace

import numpy as np

from bayes_stlcm.adaptation.refreshing import jittered, needs_refreshing, swept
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
MODEL_WORK = 3e7  # of building the model at one such step
BATCH_SHARE = 0.04  # of a fit's work, for the gradients of one round of correcting, or of its check
BATCH = (4, 32)  # gradients, at least and at most
FIRST_SWEEPS = 4  # of expectation propagation, at the middle of the draws
SWEEPS = 2  # from there to each
SWEEP_SHARE = 0.08  # the work of one, in that of setting up the final likelihood


class ExactGradient:
    """That of ``posterior`` at any x around ``near``: with that x's warps and pseudo-values, and a referee's score.

    An exact engine needs no referee. The suspects, the tails' chances and each series' noise stay as they were found.
    """

    def __init__(self, posterior: Posterior, near: np.ndarray) -> None:
        self._density = density = posterior.density
        self._charge = posterior.effort.charge
        evidence = density.evidence
        engine = evidence.solver.engine
        self._referee = None if engine.exact else choose_referee(evidence.study, posterior.model(near))
        self.method = (self._referee or engine).method
        self._sweep_work = SWEEP_SHARE * evidence.round_work(final=True) if needs_refreshing(evidence.study) else 0.0
        if self._sweep_work:
            self.method += ", with expectation propagation at each draw"
        score_work = density.work if self._referee is None else self._referee.work + MODEL_WORK * near.size
        scores = 2 if any(family.tail for family in evidence.study.observation.families) else 1
        self.work = density.work + scores * score_work + SWEEPS * self._sweep_work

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
        self._charge(len(points) * self.work + FIRST_SWEEPS * self._sweep_work)
        study, _ = self._study_at(draws.mean(axis=0), self._density.evidence.study, FIRST_SWEEPS)

        def difference(job: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
            x, point_rng = job
            studies = jittered(*self._study_at(x, study, SWEEPS), point_rng)
            return np.mean([self._gradient(x, each, point_rng) for each in studies], axis=0) - self._density(x)[1]

        return points, np.array(list(in_threads(difference, zip(points, rng.spawn(len(points)), strict=True))))

    def _gradient(self, x: np.ndarray, study: Study, rng: np.random.Generator) -> np.ndarray:
        """That of the prior, and of the Gaussian likelihood of ``study``."""
        density = self._density
        tables = density.tables(x)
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
        d_x = density.pulled(x, Tables(*map(np.zeros_like, tables))._replace(coefficients=d_coefficients))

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

    def _study_at(self, x: np.ndarray, study: Study, sweeps: int) -> tuple[Study, np.ndarray]:
        """``study`` with the warps and the pseudo-values of ``x``; and the sd (n,) of their jitter."""
        density = self._density
        coefficients = density.tables(x).coefficients
        if study.observation.powers is not None:
            study = replace(study, observation=study.observation.at(coefficients[-1]))
            coefficients = coefficients[:-1]
        if not needs_refreshing(study):
            return study, np.zeros(len(study.results))
        model = with_parameters(density.blueprint.template, density.values(x))
        return swept(study, density.evidence.solver, model, coefficients, sweeps)
