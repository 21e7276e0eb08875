"""The size and the tail of the errors at new places, from predicting each station without it."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.replicates import errors_of_results
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study

MOST_VALUES = 20_000  # of a variable that are looked at
FEWEST_STATIONS, ENOUGH_STATIONS = 5, 16  # a few stations that agree do not show that the next one will
CLEAR = 2.0  # times what chance gives: a lesser departure from the model is ignored
LIMITS = (-1.2, 1.2), (0.0, 0.8)  # of the log factor, and of the doubt's square
STEP = 1e-4


def with_errors_elsewhere(scale: Scale, study: Study, mean: np.ndarray, variance: np.ndarray) -> Scale:
    """``scale`` with the factor and the doubt at new places that best predict each station from the others.

    N(``mean``, ``variance``) is that prediction (n,) under the stationary model, with the station's own noise.
    """
    factors, doubts = np.ones(scale.doubt.size), scale.doubt.copy()
    for a, family in enumerate(study.observation.families):
        if family.gaussian:
            fields = study.observation.fields_of(a)
            factors[fields], doubts[fields] = _for_variable(scale, study, a, mean, variance)
    return replace(scale, elsewhere=factors, elsewhere_doubt=doubts)


def _for_variable(scale: Scale, study: Study, a: int, mean: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """By maximum likelihood, shrunk towards the model's own as far as the stations disagree among themselves."""
    layout, fields = study.results, list(study.by_field())
    family, rows, results = fields[a]
    time = np.unique(layout.t[rows], return_inverse=True)[1]
    stride = 1 + rows.size // MOST_VALUES
    # Each station gives other times, so that thinning loses neither stations nor spells.
    thinned = (time + scale.fold[layout.site[rows]]) % stride == 0
    chosen = np.flatnonzero(thinned & (study.fault[rows] == Fault.NONE))
    stations, station = np.unique(layout.site[rows[chosen]], return_inverse=True)
    start = np.array([0.0, scale.doubt[a] ** 2])
    if stations.size < FEWEST_STATIONS:
        return 1.0, scale.doubt[a]

    parts = []
    for k in study.observation.fields_of(a):
        at = fields[k][1][chosen]
        spell = scale.at(k, layout.t[at], without=layout.site[at]).factor
        noise = np.full(at.size, study.observation.noise.typical(k))
        errors = replace(errors_of_results(study, k), noise=noise, stated=study.stated_noise[at], spell=spell)
        spread = np.sqrt(np.maximum(variance[at] - study.series_noise[at], 1e-6 * variance[at]))
        parts.append((errors, Mixture(family.warp, mean[None, at], spread[None])))
    results = results.take(chosen)

    def by_station(x: np.ndarray) -> np.ndarray:
        """Each station's log likelihood, at the log factor x[0] and the doubt √x[1]."""
        doubt = np.full(chosen.size, np.sqrt(max(x[1], 1e-12)))
        mixtures = tuple(
            replace(errors, factor=errors.spell * np.exp(x[0]), doubt=doubt).added_to(field) for errors, field in parts
        )
        each = family.log_probability(Latent(mixtures, results.column), results.y, results.side)
        return np.bincount(station, np.maximum(each, np.median(each) - 25))

    best = minimize(
        lambda x: -by_station(x).sum() / chosen.size, start + [0, 0.02], bounds=LIMITS, options={"ftol": 1e-6}
    ).x
    at_start = by_station(start)
    scores = np.column_stack([(by_station(start + step) - at_start) / STEP for step in STEP * np.eye(2)])
    log_factor, squared_doubt = start + _belief(scores) * (best - start)
    return float(np.exp(log_factor)), float(np.sqrt(squared_doubt))


def _belief(scores: np.ndarray) -> float:
    """From 0 to 1, how clearly the k stations' ``scores`` (k, 2) have a mean other than 0.

    Hotelling's T² has the expectation 2 (k − 1) / (k − 4) if they have not.
    """
    k, mean = len(scores), scores.mean(axis=0)
    t_squared = k * mean @ np.linalg.pinv(np.cov(scores.T), hermitian=True) @ mean
    chance = 2 * (k - 1) / (k - 4)
    clear = max(1 - (CLEAR * chance / max(t_squared, 1e-12)) ** 2, 0)
    return float(clear * min((k - 4) / (ENOUGH_STATIONS - 4), 1))
