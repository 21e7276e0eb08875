"""Simulating a study's results anew."""

from dataclasses import replace

import numpy as np

from bayes_stlcm.covariance.fields import gaussian_field
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.scale import Scale, deviates_in_time
from bayes_stlcm.observation.study import Study


def errors_of_results(study: Study, a: int, scale: Scale | None = None) -> Errors:
    """Those of the results of the field's variable ``a``, in their order."""
    rows = np.flatnonzero(study.results.variable == a)
    tail = study.observation.fields[a].tail
    errors = replace(Errors.none(rows.size), noise=study.series_noise[rows], stated=study.stated_noise[rows], tail=tail)
    if scale is None:
        return errors
    factor, doubt = scale.at(a, study.results.t[rows])
    return replace(errors, factor=factor, spell=factor, doubt=doubt)


def working_replicate(
    study: Study, model: LCM, coefficients: np.ndarray, rng: np.random.Generator, scale: Scale | None = None
) -> np.ndarray:
    """A draw (n,) of the working values behind the results, under ``model`` and the trend's ``coefficients`` (J, p)."""
    results = study.results
    instants, owner = study.support.instants(Sites(results.places[results.site], results.t, results.variable))
    z = np.bincount(owner, gaussian_field(model, instants, rng)) / np.bincount(owner)
    for a in range(len(results.variables)):
        rows = results.variable == a
        times, time = np.unique(results.t[rows], return_inverse=True)
        deviate = 0.0 if scale is None else deviates_in_time(times, scale.memory[a], rng)[time]
        z[rows] = errors_of_results(study, a, scale).drawn(z[rows], deviate, rng)
    return study.mean(coefficients) + z


def measured(study: Study, z: np.ndarray, powers: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """What the instruments report (n,) of the working values ``z`` (n,), in the user's units.

    ``powers`` are the warps' parameters that ``z`` is under. Detection limits are not applied.
    """
    observation = study.observation.at(powers)
    fields = list(observation.by_field(study.results, study.side))
    y = np.empty(z.size)
    for a, family in enumerate(observation.families):
        rows = np.stack([fields[k][1] for k in observation.fields_of(a)])
        y[rows] = family.measure(z[rows], fields[a][2].column, rng)
    return y
