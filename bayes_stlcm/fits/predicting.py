"""From what a user asks of ``Fit.predict`` to its dataset."""

from collections.abc import Mapping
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
from bayes_stlcm.prediction import dataset
from bayes_stlcm.prediction.moving import check_moving, moving_cokriging
from bayes_stlcm.prediction.prediction import Prediction
from bayes_stlcm.prediction.predictor import Predictor
from bayes_stlcm.prediction.search import Search
from bayes_stlcm.prediction.variants import Block
from bayes_stlcm.readers.gridded.target_reader import targets_for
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
) -> xr.Dataset:
    """``Fit.predict``."""
    kind, search, block, colocated = moving
    dataset.check_level(level)
    limits = dataset.checked_thresholds(thresholds, fit.data.variables)
    p = len(fit.data.variables)
    if tile is None or not isinstance(targets, Grid | Points):  # the whole of the tiles was checked
        targets = targets_for(
            targets, fit.data, fit.study.trend.covariates, colocated or (), fit.study.observation.exposures
        )
    dataset.check_draws(draws, seed)
    n = targets.t.size * (targets.x.size * targets.y.size if isinstance(targets, Grid) else 1)
    require_memory(
        n * (p * (predictor.bytes_per_value + 4 * draws) + 24 * len(fit.study.trend.names)),
        f"Predicting {n * p:,} values with {draws} draws" if draws else f"Predicting {n * p:,} values",
        "Use a coarser grid, fewer times or fewer draws, or stream the map to disk with st.predict_to_zarr.",
    )
    flat, known = dataset.flat_targets(targets, fit.study)
    flat = replace(flat, noise=noise, tile=tile)
    with serial_blas():
        if not known.any():
            found = Prediction([], [], "no target has all the covariates")
        elif any(option is not None for option in moving):
            check_moving(fit.study, draws, noise, block)
            beside = dataset.colocated_values(colocated, fit.study, known, search)
            kind = kind or ("simple" if fit.method == "bayes" or fit.known_mean is not None else "ordinary")
            answer = moving_cokriging(predictor.ensemble, fit.study, flat, kind, search, block, beside)
            found = predictor.around(answer, flat, points=block is None)
        else:
            found = predictor.at(flat)
        return dataset.as_dataset(targets, fit.study, known, found, draws, seed, level, limits)
