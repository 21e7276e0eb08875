"""Whether a learned warp makes the maps worse, as the stations that are left out show in the user's units.

The likelihood gains from any warp that evens out the sizes of the errors. But the inverse magnifies the errors where it
is steep, and may do more harm to the means there than the warp does good elsewhere.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayes_stlcm.adaptation.marginals import MANY_LIMITS
from bayes_stlcm.adaptation.start import set_aside
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.warps import Transform
from bayes_stlcm.solvers.solver import Solver

CLEARLY_WORSE = 1.1  # times the root mean square error. A warp's better intervals are worth a lesser loss


def harmful_warps(study: Study, solver: Solver, model: LCM, coefficients: np.ndarray) -> list[int]:
    """The variables whose stations are cokriged clearly worse through their learned warp than without it.

    Both take the weights of ``model``, which was fitted with the warps and the trend's ``coefficients`` (J, p). A
    variable with many non-detects or values on a bound has no plain values to compare with, and keeps its warp.
    """
    results = study.results
    rows_of = {a: results.variable == a for a, warp in enumerate(study.transforms) if warp.learned is not None}
    tried = [a for a, rows in rows_of.items() if study.exact[rows].mean() >= 1 - MANY_LIMITS]
    if not tried or len(results.station_xy) < 2:
        return []
    residuals = study.less(coefficients)
    left_out, variance = solver.without_station(model, residuals)
    warped_mean = study.mean(coefficients) + left_out

    unwarped = study.working.values.copy()
    for a in tried:
        unwarped[rows_of[a]] = study.transforms[a].measure(unwarped[rows_of[a]])
    plain_trend = study.mean(study.least_squares(replace(results, values=unwarped)))
    plain_mean = plain_trend + solver.without_station(model, residuals._replace(values=unwarped - plain_trend))[0]

    harmful = []
    for a in tried:
        rows = rows_of[a] & study.exact & (study.fault == Fault.NONE)
        through_warp = study.transforms[a].moments(warped_mean[rows], np.sqrt(variance[rows]))[0]
        error = np.linalg.norm(through_warp - results.values[rows])
        plain_error = np.linalg.norm(plain_mean[rows] - results.values[rows])
        if error > CLEARLY_WORSE * plain_error:
            harmful.append(a)
    return harmful


def without_warps(study: Study, variables: Collection[int]) -> Study:
    """``study`` as first seen, with no learned warp for these ``variables``. They keep their bounds and rounding."""
    families = list(study.observation.families)
    warped = [a for a in variables if families[a].warp.learned is not None]
    if not warped:
        return study
    for a in warped:
        warp = families[a].warp
        plain = Transform(lower=warp.lower, upper=warp.upper, resolution=warp.resolution)
        families[a] = replace(families[a], warp=plain)
    unwarped = replace(study, observation=replace(study.observation, families=tuple(families)))
    return set_aside(unwarped, study.pseudo.fault)
