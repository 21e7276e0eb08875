"""The automatic classical fit."""

from collections.abc import Sequence

import xarray as xr

from bayes_stlcm.classical.lags import widening_edges
from bayes_stlcm.classical.marginal import marginal_procedure, starting_basics
from bayes_stlcm.classical.nugget import with_white_noise
from bayes_stlcm.classical.refinement import refine_model
from bayes_stlcm.classical.result import ClassicalResult
from bayes_stlcm.classical.variogram import sample_variogram
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data


def fit_classical(
    data: Data,
    *,
    model: LCM | None = None,
    refine: bool = True,
    separate: bool = False,
    variogram: xr.Dataset | None = None,
    cycles: Sequence[float] = (),
) -> ClassicalResult:
    """Fit a space-time LCM to sample variograms."""
    if variogram is None:
        variogram = sample_variogram(data, space_edges=widening_edges(data), min_shared=4)
    steps = marginal_procedure(variogram, model.basics if model else starting_basics(variogram, 2, cycles))
    fitted = steps["cross"]
    if refine:
        fitted = steps["refined"] = refine_model(fitted, variogram, separate=separate)
    return ClassicalResult(with_white_noise(fitted, variogram), variogram, "marginal", steps)
