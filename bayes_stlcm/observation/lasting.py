"""What a series tells of the field in the long run, as one steady noise."""

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.nugget import white_part
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study

LEAST_SHARE = 0.05  # of a variable's sill: no value is known better than this from all the others


def lasting_noise(study: Study, model: LCM) -> tuple[np.ndarray, np.ndarray]:
    """The white noise beyond the model's of each series (sites, p), and of a new station's (p,).

    A value with the noise v beside the model's own c informs as 1 / (c + v). A series' steady noise is that which gives
    the mean information of its results. A new station is like the typical one, without its suspects.
    """
    results = study.results
    p = len(results.variables)
    floor = np.maximum(np.diag(white_part(model)), LEAST_SHARE * np.diag(model.sill))
    observed = study.conditions.observed
    information = 1 / (floor[results.variable] + observed.own_noise)

    sound = study.fault == Fault.NONE
    typical = np.bincount(results.variable, sound, p) / np.bincount(results.variable, information * sound, p) - floor
    typical = np.maximum(typical, 0) + [study.observation.noise.typical(a) for a in range(p)]

    series = results.series
    steady = np.bincount(series) / np.bincount(series, information)
    by_series = np.tile(typical, (len(results.xy), 1))
    by_series[results.site, results.variable] = steady[series] - floor[results.variable] + observed.series_noise
    return np.maximum(by_series, 0), typical
