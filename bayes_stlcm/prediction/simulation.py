"""Simulated data sets."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_stlcm.covariance.fields import gaussian_field
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.frame import Clock, Frame, regular_step
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.solvers.problem import sites_of


def model_for(model: LCM, data: Data) -> LCM:
    """``model`` with the variables and units of ``data``; refused if invalid in their dimension."""
    model.require_dimension(data.dimension)
    units = (model.space_unit, data.frame.space_unit, "x and y"), (model.time_unit, data.frame.clock.unit, "times")
    assumed = tuple(
        f"the data's {what} are taken to be in {ours}" for ours, theirs, what in units if ours and not theirs
    )
    model = model.select(data.variables).in_units(data.frame.space_unit, data.frame.clock.unit)
    return replace(model, notes=model.notes + assumed)


def simulate(model: LCM, stations: Any, times: Any = None, *, mean: Any = 0.0, seed: int = 0) -> Data:
    """Simulate Gaussian data from a model.

    Parameters
    ----------
    model : LCM
    stations : array of shape (s, 2) or (s, 3), or Data
        Coordinates in the model's space unit, and then any depth. Given a ``Data``, its places, times and gaps are
        used, and any attributes that the model takes as coordinates; otherwise those are equal everywhere.
    times : sequence of numbers or dates
        Numbers are in the model's time unit.
    mean : float or array of shape (p,)
        In the variables' units.
    seed : int

    Returns
    -------
    Data
    """
    layout = stations if isinstance(stations, Data) else _complete_layout(model, stations, times)
    sites = sites_of(replace(layout, attributes=layout.attributes_among(model.attributes)))
    field = gaussian_field(model_for(model, layout), sites, np.random.default_rng(seed))
    means = np.broadcast_to(np.asarray(mean, dtype=float), len(layout.variables))
    return replace(layout, values=field + means[layout.variable], notes=("simulated",))


def _complete_layout(model: LCM, stations: Any, times: Any) -> Data:
    xy = np.asarray(stations, dtype=float)
    if xy.ndim != 2 or xy.shape[1] not in (2, 3) or len(np.unique(xy, axis=0)) < len(xy) or np.ndim(times) != 1:
        raise InputError("Give distinct stations as an array of shape (s, 2) or (s, 3), and a sequence of times.")
    clock = Clock()
    if pd.Index(times).dtype.kind not in "iuf":
        clock = Clock(model.time_unit or "h", pd.Timestamp(pd.Index(times)[0]).isoformat())
    t = np.unique(clock.encode(times))
    depth = [*model.attributes, "depth"][0] if xy.shape[1] == 3 else None
    frame = Frame(space_unit=model.space_unit, clock=replace(clock, step=regular_step(t)), depth=depth)
    layout = Data.from_arrays(xy, t, np.zeros((len(model.variables), len(xy), t.size)), model.variables, frame)
    return replace(
        layout, covariates={name: np.zeros(len(layout)) for name in model.attributes} | {**layout.covariates}
    )
