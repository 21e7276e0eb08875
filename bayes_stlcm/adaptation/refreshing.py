"""Pseudo-values for other parameters than those that they were made at.

Once expectation propagation has settled, its log likelihood has the gradient of the Gaussian one with the pseudo-values
held fixed (Seeger 2005, Expectation Propagation for Exponential Families).
"""

from dataclasses import replace

import numpy as np

from bayes_stlcm.adaptation.propagation import Cavities
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.families.base import Tilt
from bayes_stlcm.observation.pseudo_values import IGNORED, Fault
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.solver import Solver

DAMPING = 0.85
LEAST_NARROWING = 0.05  # of a value under a tail, whose pseudo-value would otherwise lie very far out


def needs_refreshing(study: Study) -> bool:
    """Whether any result is no Gaussian value under its family."""
    return bool(_refreshed_rows(study).any())


def _refreshed_rows(study: Study) -> np.ndarray:
    tailed = np.array([bool(family.tail) for family in study.observation.fields])[study.results.variable]
    return (~study.exact | tailed) & (study.pseudo.fault == Fault.NONE)


def swept(study: Study, solver: Solver, model: LCM, coefficients: np.ndarray, sweeps: int) -> tuple[Study, np.ndarray]:
    """``study`` after some ``sweeps`` under ``model``; and the sd (n,) of the jitter that each pseudo-value lacks.

    A value that may or may not be wild widens its prediction, which no Gaussian value can. A jittered one does so on
    average: if it narrows by the share ν, it passes on ν² of the jitter's variance.
    """
    rows = _refreshed_rows(study)
    least = np.where(study.exact, LEAST_NARROWING, 1 / IGNORED)
    for _ in range(sweeps):
        mean, variance, _ = Cavities.of(study, solver, model, coefficients)
        tilt = Tilt(np.empty(mean.size), np.empty(mean.size))
        for family, field_rows, results in study.by_field():
            found = family.exact_tilt(results, mean[field_rows], variance[field_rows])
            tilt.shift[field_rows] = found.shift
            tilt.narrowing[field_rows] = found.narrowing
        wanted = np.clip(tilt.narrowing, least, 1)

        old = study.pseudo
        old_narrowing = variance / (variance + old.variance)
        narrowing = DAMPING * wanted + (1 - DAMPING) * old_narrowing
        shift = DAMPING * tilt.shift + (1 - DAMPING) * old_narrowing * (study.working.values - mean)
        offset = np.where(rows, mean + shift / narrowing - study.plain, old.offset)
        noise = np.where(rows, variance * (1 / narrowing - 1), old.variance)
        study = replace(study, learned=replace(old, offset=offset, variance=noise))
    widening = np.where(rows & study.exact, variance * np.maximum(wanted - tilt.narrowing, 0), 0)
    return study, np.sqrt(widening) / narrowing


def jittered(study: Study, sd: np.ndarray, rng: np.random.Generator) -> list[Study]:
    """``study`` with a jitter of this ``sd`` (n,), and with its opposite, which cancels most of the randomness."""
    if not sd.any():
        return [study]
    jitter = sd * rng.choice([-1, 1], sd.size)
    pseudo = study.pseudo
    return [replace(study, learned=replace(pseudo, offset=pseudo.offset + sign * jitter)) for sign in (1, -1)]
