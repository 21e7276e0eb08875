"""Expectation propagation (Minka 2001, Uncertainty in Artificial Intelligence), for all results at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.families.base import Tilt
from bayes_stlcm.observation.pseudo_values import IGNORED, Fault, PseudoValues
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.solver import Solver

DAMPING = 0.7  # of the pseudo-values, which all move at once
NEARLY_EXACT = 0.15  # noise of this share of a cavity's variance is dropped, since exact values cost solvers least


class Cavities(NamedTuple):
    """Each result's working value as all others predict it: its ``mean`` and ``variance``, and the ``sill`` (n,)."""

    mean: np.ndarray
    variance: np.ndarray
    sill: np.ndarray

    @classmethod
    def of(cls, study: Study, solver: Solver, model: LCM, coefficients: np.ndarray) -> "Cavities":
        """Under ``model`` and the trend's ``coefficients`` (J, p)."""
        errors, variance, _ = solver.cavities(model, study.less(coefficients))
        sill = np.diag(model.sill)[study.results.variable]
        without_own_noise = np.maximum(variance - study.pseudo.variance, 1e-3 * np.minimum(variance, sill))
        return cls(study.working.values - errors, without_own_noise, sill)


def needs_propagation(study: Study) -> bool:
    """Whether any result is no Gaussian value, so that its pseudo-value depends on the model."""
    return bool(np.any(~study.exact & (study.pseudo.fault == Fault.NONE)))


def propagated(study: Study, cavities: Cavities, fault: np.ndarray, local_variance: np.ndarray | None) -> Study:
    """``study`` with new pseudo-values, which have no weight where there is a ``fault`` (n,).

    A Gaussian value u with the noise v narrows a cavity N(m, c) by the share c / (c + v), and shifts it by that share
    of u − m. The pseudo-value is the one that does so as the result does. Exact values are weighed by their tails at
    their ``local_variance`` (n,); without that, they stay as they are.
    """
    old, n = study.pseudo, len(study.results)
    variance = cavities.variance if local_variance is None else local_variance
    tilt = Tilt(np.empty(n), np.empty(n))
    for family, rows, results in study.by_field():
        tilt.shift[rows], tilt.narrowing[rows] = family.tilt(results, cavities.mean[rows], variance[rows])

    # A result that still counts as exact, or that was a fault, has no past worth keeping.
    past = np.where((old.variance > 0) & (old.fault == Fault.NONE), 1 - DAMPING, 0)
    old_narrowing = cavities.variance / (cavities.variance + old.variance)
    old_shift = old_narrowing * (study.working.values - cavities.mean)
    narrowing = np.maximum((1 - past) * tilt.narrowing + past * old_narrowing, 1 / IGNORED)
    shift = (1 - past) * tilt.shift + past * old_shift

    relative_noise = np.maximum(1 / narrowing - 1, 0.01)
    # From twice NEARLY_EXACT down, a value's own noise fades to nothing.
    kept = np.where(study.exact, np.clip(relative_noise / NEARLY_EXACT - 1, 0, 1), 1)
    offset = kept * (cavities.mean + shift / narrowing - study.plain)
    noise = kept * relative_noise * cavities.variance

    cases = [fault != Fault.NONE, ~study.exact | (local_variance is not None)]
    offset = np.select(cases, [cavities.mean, offset], old.offset)
    noise = np.select(cases, [IGNORED * cavities.sill, noise], old.variance)
    return replace(study, learned=PseudoValues(offset, noise, fault))
