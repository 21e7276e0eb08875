"""What a covariance model shows of the measurements: each result is judged by its prediction from all the others."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_stlcm.adaptation.noisy_series import series_noise
from bayes_stlcm.adaptation.wild_values import Verdict, judged
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.families.base import Tilt
from bayes_stlcm.observation.pseudo_values import IGNORED, Fault, PseudoValues
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.solver import Solver

DAMPING = 0.7  # of the pseudo-values, which all move at once
NEARLY_EXACT = 0.15  # noise of this share of a cavity's variance is dropped, since exact values cost solvers least


class Cavities(NamedTuple):
    """Each result's working value as all the others predict it: the ``mean`` and ``variance`` (n,)."""

    mean: np.ndarray
    variance: np.ndarray


def needs_propagation(study: Study) -> bool:
    """Whether any result is no Gaussian value, so that its pseudo-value depends on the model."""
    return bool(np.any(~study.exact & (study.pseudo.fault == Fault.NONE)))


def updated(
    study: Study, solver: Solver, model: LCM, coefficients: np.ndarray, parts: Collection[str], learn: bool = True
) -> Study:
    """``study`` after one step of expectation propagation (Minka 2001, Uncertainty in Artificial Intelligence).

    The "tails", "faults" and "noise" among ``parts`` are judged anew. Unless ``learn``, the tails stay as they are.
    """
    judging = bool({"faults", "tails"} & set(parts))
    if not (judging or "noise" in parts or needs_propagation(study)):
        return study
    old = study.pseudo
    errors, variance, _ = solver.cavities(model, study.less(coefficients))
    sills = np.diag(model.sill)[study.results.variable]
    least = 1e-3 * np.minimum(variance, sills)
    cavities = Cavities(study.working.values - errors, np.maximum(variance - old.variance, least))

    verdict = Verdict(study.observation, cavities.variance, old.fault)
    if judging:
        verdict = judged(study, cavities.mean, cavities.variance, parts, learn)
    moving = ~study.exact | judging
    offset, noise = _propagated(replace(study, observation=verdict.observation), cavities, verdict.variance)
    faulty = verdict.fault != Fault.NONE
    pseudo = PseudoValues(
        np.select([faulty, moving], [cavities.mean, offset], old.offset),
        np.select([faulty, moving], [IGNORED * sills, noise], old.variance),
        verdict.fault,
    )
    observation = verdict.observation if learn else study.observation
    if "noise" in parts:
        observation = replace(observation, noise=series_noise(study, errors, variance, ~faulty & (old.fault == 0)))
    return replace(study, observation=observation, learned=pseudo)


def _propagated(study: Study, cavities: Cavities, local_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New offsets and variances (n,) of the pseudo-values. Results are tilted at their ``local_variance``.

    A Gaussian value u with the noise v narrows a cavity N(m, c) by the share c / (c + v), and shifts it by that share
    of u − m. The pseudo-value is the one that does so as the result does.
    """
    old, n = study.pseudo, len(study.results)
    tilt = Tilt(np.empty(n), np.empty(n))
    for family, rows, results in study.by_field():
        tilt.shift[rows], tilt.narrowing[rows] = family.tilt(results, cavities.mean[rows], local_variance[rows])

    # A limit that still counts as exact, or a value that was a fault, has no past worth keeping.
    has_past = (old.variance > 0) & (old.fault == Fault.NONE)
    past = np.where(has_past, 1 - DAMPING, 0)
    old_narrowing = cavities.variance / (cavities.variance + old.variance)
    old_shift = old_narrowing * (study.working.values - cavities.mean)
    narrowing = np.maximum((1 - past) * tilt.narrowing + past * old_narrowing, 1 / IGNORED)
    shift = (1 - past) * tilt.shift + past * old_shift

    offset = cavities.mean + shift / narrowing - study.plain
    relative_noise = np.maximum(1 / narrowing - 1, 0)
    # From twice NEARLY_EXACT down, a value's own noise fades to nothing.
    kept = np.where(study.exact, np.clip(relative_noise / NEARLY_EXACT - 1, 0, 1), 1)
    return kept * offset, kept * np.maximum(relative_noise, 0.01) * cavities.variance
