"""From what a user asks of ``Fit.predict`` to its dataset."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import require_memory
from bayes_stlcm.files import PathLike
from bayes_stlcm.fits.state import State
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.prediction import dataset, factorial
from bayes_stlcm.prediction.moving import check_moving, moving_cokriging
from bayes_stlcm.prediction.prediction import Prediction
from bayes_stlcm.prediction.predictor import Predictor
from bayes_stlcm.prediction.search import Search
from bayes_stlcm.prediction.variants import Block
from bayes_stlcm.readers.gridded.target_reader import targets_for
from bayes_stlcm.solvers.central import FACTORIAL_MEMBERS
from bayes_stlcm.solvers.problem import Tile


class Moving(NamedTuple):
    """The options of which any selects a moving neighbourhood."""

    kind: Literal["simple", "standardized", "ordinary"] | None
    search: Search | None
    block: Block | None
    colocated: Mapping[str, ArrayLike] | None


def predicted(
    fit: State,
    predictor: Predictor,
    targets: Grid | Points | pd.DataFrame | PathLike,
    level: float,
    thresholds: Mapping[str, float] | None,
    draws: int,
    seed: int,
    noise: bool,
    moving: Moving,
    tile: Tile | None,
    basics: Sequence[int] | None = None,
) -> xr.Dataset:
    """``Fit.predict``."""
    kind, search, block, colocated = moving
    dataset.check_level(level)
    part = None if basics is None else factorial.checked_basics(basics, fit.template)
    study = fit.study if part is None else factorial.bare(fit.study)
    limits = dataset.checked_thresholds(thresholds, study.data.variables)
    p = len(study.data.variables)
    if tile is None or not isinstance(targets, Grid | Points):  # the whole of the tiles was checked
        targets = targets_for(targets, fit.data, study.trend.covariates, colocated or (), study.observation.exposures)
    dataset.check_draws(draws, seed)
    n = targets.t.size * (math.prod(map(len, targets.axes.values())) if isinstance(targets, Grid) else 1)
    per_value = predictor.bytes_per_value + (0 if part is None else 8 * FACTORIAL_MEMBERS)
    require_memory(
        n * (p * (per_value + 4 * draws) + 24 * len(fit.study.trend.names)),
        f"Predicting {n * p:,} values with {draws} draws" if draws else f"Predicting {n * p:,} values",
        "Use a coarser grid, fewer times or fewer draws, or stream the map to disk with st.predict_to_zarr.",
    )
    flat, known = dataset.flat_targets(targets, study)
    flat = replace(flat, noise=noise, tile=tile)
    with serial_blas():
        if not known.any():
            found = Prediction([], [], "no target has all the covariates")
        elif any(option is not None for option in moving):
            check_moving(fit.study, draws, noise, part is not None, block)
            beside = dataset.colocated_values(colocated, fit.study, known, search)
            kind = kind or ("simple" if fit.method == "bayes" or fit.known_mean is not None else "ordinary")
            answer = moving_cokriging(predictor.ensemble, fit.study, flat, kind, search, block, beside)
            found = predictor.around(answer, flat, points=block is None)
        else:
            found = predictor.at(flat) if part is None else predictor.part_at(flat, part)
        ds = dataset.as_dataset(targets, study, known, found, draws, seed, level, limits)
    return ds if part is None else factorial.described(ds, part, fit.data)
