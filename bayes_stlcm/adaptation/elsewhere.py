"""The size and the tail of the errors at new places, from predicting each station without it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from bayes_stlcm.observation.by_level import ByLevel
from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.replicates import errors_of_results
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study

MOST_VALUES = 20_000  # of a variable that are looked at
FEWEST_STATIONS, ENOUGH_STATIONS = 5, 16  # a few stations that agree do not show that the next one will
CLEAR = 2.0  # times what chance gives: a lesser departure from the model is ignored
# The log factor, the doubt's square; and the growth, the lean and its growth.
SIZE, BY_LEVEL = slice(0, 2), slice(2, 5)
LIMITS = (-1.2, 1.2), (0.0, 0.8), (-0.4, 0.4), (-1.0, 1.0), (-1.0, 1.0)
FIRST_STEP = 0, 0.02, 0, 0, 0  # without any doubt, a lean has no effect
STEP = 1e-4


def with_errors_elsewhere(scale: Scale, study: Study, mean: np.ndarray, variance: np.ndarray) -> Scale:
    """``scale`` with the factor and the doubt at new places that best predict each station from the others.

    N(``mean``, ``variance``) is that prediction (n,) under the stationary model, with the station's own noise.
    """
    factors, doubts = np.ones(scale.doubt.size), scale.doubt.copy()
    by_level = [ByLevel()] * factors.size
    for a, family in enumerate(study.observation.families):
        if family.gaussian:
            fields = study.observation.fields_of(a)
            factors[fields], doubts[fields], by_level[a] = _for_variable(scale, study, a, mean, variance)
    changes = np.array(by_level) if any(change.matters for change in by_level) else None
    return replace(scale, elsewhere=factors, elsewhere_doubt=doubts, by_level=changes)


def _for_variable(
    scale: Scale, study: Study, a: int, mean: np.ndarray, variance: np.ndarray
) -> tuple[float, float, ByLevel]:
    """The factor and the doubt; and then, given those, how the errors change with the level."""
    layout, fields = study.results, list(study.by_field())
    family, rows, results = fields[a]
    time = np.unique(layout.t[rows], return_inverse=True)[1]
    stride = 1 + rows.size // MOST_VALUES
    # Each station gives other times, so that thinning loses neither stations nor spells.
    thinned = (time + scale.fold[layout.site[rows]]) % stride == 0
    chosen = np.flatnonzero(thinned & (study.fault[rows] == Fault.NONE))
    stations, station = np.unique(layout.station[rows[chosen]], return_inverse=True)
    if stations.size < FEWEST_STATIONS:
        return 1.0, scale.doubt[a], ByLevel()

    parts = []
    for k in study.observation.fields_of(a):
        at = fields[k][1][chosen]
        spell = scale.at(k, layout.t[at], without=layout.site[at]).factor
        noise = np.full(at.size, study.observation.noise.typical(k))
        errors = replace(errors_of_results(study, k), noise=noise, stated=study.stated_noise[at], spell=spell)
        spread = np.sqrt(np.maximum(variance[at] - study.series_noise[at], 1e-6 * variance[at]))
        parts.append((errors, Mixture(family.warp, mean[None, at], spread[None])))
    results = results.take(chosen)
    steady = ByLevel.steady(mean[rows[chosen]])

    def changed(x: np.ndarray) -> ByLevel:
        return steady._replace(growth=x[2], lean=x[3], lean_growth=x[4])

    def by_station(x: np.ndarray) -> np.ndarray:
        """Each station's part of the mean log likelihood, at the log factor x[0] and the doubt √x[1]."""
        doubt = np.full(chosen.size, np.sqrt(max(x[1], 1e-12)))
        mixtures = []
        for errors, field in parts:
            sized = replace(errors, factor=errors.spell * np.exp(x[0]), doubt=doubt)
            mixtures.append(changed(x).applied(sized, field, True).added_to(field))
        each = family.log_probability(Latent(tuple(mixtures), results.column), results.y, results.side)
        return np.bincount(station, np.maximum(each, np.median(each) - 25)) / chosen.size

    x = _believed(by_station, np.array([0, scale.doubt[a] ** 2, 0, 0, 0]), SIZE)
    if family.ordered:  # a direction has no level
        x = _believed(by_station, x, BY_LEVEL)
    return float(np.exp(x[0])), float(np.sqrt(x[1])), changed(x)


def _believed(by_station: Callable[[np.ndarray], np.ndarray], x: np.ndarray, tested: slice) -> np.ndarray:
    """``x`` moved towards the most likely, as far as the stations agree that its ``tested`` entries should move.

    The entries before those move with them, and the later ones stay.
    """
    at_x = by_station(x)
    belief = _belief(np.column_stack([(by_station(x + step) - at_x) / STEP for step in STEP * np.eye(x.size)[tested]]))
    if not belief:
        return x
    free = tested.stop

    def whole(moved: np.ndarray) -> np.ndarray:
        return np.append(moved, x[free:])

    start = (x + FIRST_STEP)[:free]
    best = minimize(lambda y: -by_station(whole(y)).sum(), start, bounds=LIMITS[:free], options={"ftol": 1e-5}).x
    return x + belief * (whole(best) - x)


def _belief(scores: np.ndarray) -> float:
    """From 0 to 1, how clearly the k stations' ``scores`` (k, q) have a mean other than 0.

    Hotelling's T² has the expectation q (k − 1) / (k − q − 2) if they have not.
    """
    (k, q), mean = scores.shape, scores.mean(axis=0)
    if k <= q + 2:
        return 0.0
    t_squared = k * mean @ np.linalg.pinv(np.cov(scores.T), hermitian=True) @ mean
    chance = q * (k - 1) / (k - q - 2)
    clear = max(1 - (CLEAR * chance / max(t_squared, 1e-12)) ** 2, 0)
    return float(clear * min((k - 4) / (ENOUGH_STATIONS - 4), 1))
