"""The time for which each layer of a NetCDF variable is valid."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.names import usual
from bayes_stlcm.readers.sources.cf import part_of, stated
from bayes_stlcm.readers.sources.cf_times import Forecast, as_dates, as_lead, forecast_of, holds_dates, valid_times


class LayerTimes(NamedTuple):
    """The ``stamps`` and ``bounds`` (layers, 2) of layers that run over ``dims``, the last of them fastest."""

    dims: tuple[str, ...]
    stamps: pd.Index | None = None
    bounds: np.ndarray | None = None


def layer_times(name: str, dataset: xr.Dataset, field: str, plane: tuple[str, str], frame: Frame) -> LayerTimes:
    """The times of a field whose rows and columns are ``plane``. It may vary along nothing else."""
    others = {str(dim): size for dim, size in dataset.variables[field].sizes.items() if dim not in plane}
    longer = tuple(dim for dim, size in others.items() if size > 1)
    forecast = forecast_of(dataset, others)
    source = forecast.valid if forecast else _time_name(dataset, list(others), longer, frame)
    if forecast:
        times = valid_times(dataset, forecast)
    elif source:
        times = dataset.variables[source]
        times = as_dates(source, times) if holds_dates(times) else times
    else:
        times = None
    if times is None and not longer:
        return LayerTimes(())
    if times is None or not set(longer) <= set(times.dims):
        raise InputError(f"The covariate {name!r} also varies along {listing(longer)}. Keep only space and time.")
    order = [dim for dim in others if dim in times.dims]
    # An index keeps the zone that an xarray object may have.
    stamps = times.to_index() if times.ndim == 1 else pd.Index(times.transpose(*order).to_numpy().ravel())
    if len(longer) > 1 and stamps.has_duplicates:
        raise InputError(
            f"The covariate {name!r} holds forecasts that overlap, along {listing(longer)}. Keep one run, or the lead "
            "times up to the next run."
        )
    bounds = _bounds(dataset, source, forecast) if stamps.dtype.kind == "M" else None
    if bounds is None or bounds.size != 2 * stamps.size or not set(order) <= set(bounds.dims):
        return LayerTimes(longer, stamps)
    return LayerTimes(longer, stamps, np.sort(bounds.transpose(*order, ...).to_numpy().reshape(-1, 2)))


def _time_name(dataset: xr.Dataset, others: list[str], longer: tuple[str, ...], frame: Frame) -> str | None:
    """The coordinate that holds the times: dates, or else numbers under the name of the data's time or a usual one."""
    along = {
        str(name): variable
        for name, variable in dataset.variables.items()
        if variable.ndim and set(variable.dims) <= set(others) and set(longer) & set(variable.dims) == set(longer)
    }
    dated = sorted((name for name in along if holds_dates(along[name])), key=lambda name: name not in others)
    declared = [name for name in dated if part_of(along[name]) == "time"]
    numbered = [dim for dim in longer if dim in dataset.variables]
    candidates = declared or dated or numbered
    return matching(frame.time, candidates) or usual(candidates, "time") or next(iter(declared or dated), None)


def _bounds(dataset: xr.Dataset, time: str | None, forecast: Forecast | None) -> xr.Variable | None:
    """The start and the end of each layer's period: the bounds of its ``time``, or of a forecast's lead."""
    variables = dataset.variables
    if time and (edges := stated(variables[time], "bounds")) in variables:
        is_readable = holds_dates(variables[edges]) or variables[time].dtype.kind != "M"
        return as_dates(edges, variables[edges], variables[time]) if is_readable else None
    if forecast and forecast.run and forecast.lead:
        lead = variables[forecast.lead]
        if (edges := stated(lead, "bounds")) in variables:
            return as_dates(forecast.run, variables[forecast.run]) + as_lead(edges, variables[edges], lead)
    return None
