"""Laying a grid of targets over the stations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_stlcm.data.frame import UserTimes
from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike
from bayes_stlcm.readers.applying.covariates import classes_of, indicators
from bayes_stlcm.readers.gridded.covariates import completed, like_held, on_grid
from bayes_stlcm.readers.gridded.fixed import fixed_text, is_fixed, refuse_as_covariate, with_fixed
from bayes_stlcm.readers.gridded.rasters import Raster, is_raster, sample_covariate

GridSource: TypeAlias = Raster | PathLike | xr.Dataset | ArrayLike
MAX_GRID_NODES = 100_000_000
MOST_OWN_DEPTHS = 12  # more are a profile's readings, and no choice of layers


def grid(
    data: Data,
    times: UserTimes | None = None,
    *,
    depths: ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
    resolution: float | None = None,
    bounds: tuple[float, float, float, float] | None = None,
    covariates: Mapping[str, GridSource] | None = None,
) -> Grid:
    """Lay a grid over the stations.

    Parameters
    ----------
    data : Data
    times : sequence of dates or numbers
        Of the same kind as the data's. A survey with no time column needs none.
    depths : sequence of float, optional
        For data with depth, in their unit; the grid has each once, from the top down. By default the data's own, if
        they have at most 12. The covariates are the same at all depths.
    shape : (nx, ny), optional
        Node counts. By default cells are square, with 80 nodes on the longer side.
    resolution : float, optional
        The cell size, in the units of x and y (km for longitude and latitude).
    bounds : (west, south, east, north), optional
        The outer nodes, in the user's coordinates. By default the stations' box plus 5 %.
    covariates : dict, optional
        For each covariate a raster file, an ``xarray.DataArray``, a ``Raster``, an array (ny, nx) or a number.
        For a class, also its name or an array (ny, nx) of names. A coordinate, the time, and a raster that was
        given to the fit of these ``data`` need none. One class or number makes a map for that kind of site, which the
        grid's ``fixed`` and a prediction's ``attrs["for_sites"]`` then name.

    Returns
    -------
    Grid
    """
    if times is None and not data.frame.survey:
        raise InputError("The data change in time. Give the times to map (--time).")
    t = np.zeros(1) if times is None else data.frame.clock.encode(times)
    if t.size == 0 or np.unique(t).size < t.size:
        raise InputError("A grid needs at least one time, and each time once.")
    layers = _layers(data, depths)
    low, high = box_of(data, bounds)
    if shape is not None and resolution is not None:
        raise InputError("Give a grid either a shape or a resolution, not both.")
    if shape is None:
        cell = (high - low).max() / 79 if resolution is None else resolution
        if not 0 < cell < np.inf:
            raise InputError(f"The grid's resolution is {resolution}. Give a positive cell size.")
        counts = np.ceil((high - low) / cell - 1e-9) + 1
        high = low + (counts - 1) * cell
    else:
        counts = np.asarray(shape, dtype=float)
    sizes = np.append(counts, [] if layers is None else [layers.size])
    if counts.shape != (2,) or not counts.min() >= 1 or sizes.prod() > MAX_GRID_NODES:
        raise InputError(
            f"A grid of {' × '.join(f'{c:,.0f}' for c in sizes)} nodes is outside the limits "
            f"(1 to {MAX_GRID_NODES:,} nodes). Change its shape or resolution."
        )
    x, y = (np.linspace(low[i], high[i], int(counts[i])) for i in range(2))
    sampled = {}
    for axis, name in enumerate((data.frame.x, data.frame.y)):
        if name in data.covariates:
            sampled[name] = data.frame.unproject(Grid(x, y, t).xy)[:, axis].reshape(1, y.size, x.size)
    nodes = Grid(x, y, t, sampled, depths=layers)
    for given, source in (covariates or {}).items():
        name = matching(given, list(dict.fromkeys(column.partition("=")[0] for column in data.covariates))) or given
        refuse_as_covariate(data, name)
        if not is_fixed(data, name, source):
            nodes = replace(nodes, covariates={**nodes.covariates, **_covariate(name, source, data, nodes)})
        else:
            nodes = with_fixed(nodes, data, name, fixed_text(data, name, source))
    return completed(nodes, data)


def _layers(data: Data, depths: ArrayLike | None) -> np.ndarray | None:
    """A grid's distinct depths, ascending; None for data without depth."""
    if data.frame.depth is None:
        if depths is not None:
            raise InputError(
                "The data have no depth. Leave out depths= (--depths), or read them with depth= (--depth)."
            )
        return None
    if depths is None:
        own = np.unique(data.xy[:, 2])
        if own.size > MOST_OWN_DEPTHS:
            raise InputError(f"The data have {data.network}. Give the depths to map with depths= (--depths).")
        return own
    given = pd.to_numeric(np.ravel(np.asarray(depths, dtype=object)), errors="coerce").astype(float)
    if not given.size or not np.isfinite(given).all():
        raise InputError(f"The grid's depths are {str(depths)[:60]}. Give one or more numbers, as in depths=[2, 5].")
    return np.unique(given)


def _covariate(name: str, source: GridSource, data: Data, nodes: Grid) -> dict[str, np.ndarray]:
    names = classes_of(name, data.covariates)
    if names and not _has_places(source):
        shape = nodes.t.size, nodes.y.size, nodes.x.size
        return _classes(name, np.asarray(source, dtype=object), names, shape)
    if not is_raster(source):
        return {name: sample_covariate(name, source, data.frame, nodes.x, nodes.y, nodes.t)}
    return on_grid(data, name, like_held(data, name, source), nodes)


def _has_places(source: GridSource) -> bool:
    """Whether the source of a class is a raster, and no array of names."""
    return is_raster(source) and not (isinstance(source, xr.DataArray) and not source.indexes)


def _classes(name: str, given: np.ndarray, names: list[str], shape: tuple[int, int, int]) -> dict[str, np.ndarray]:
    if given.shape not in ((), shape[1:], (1, *shape[1:]), shape):
        raise InputError(f"The classes of {name!r} have shape {given.shape}. Give one, or (ny, nx) = {shape[1:]}.")
    cells = pd.Series((given if given.ndim else np.full(shape[1:], given)).ravel())
    return {own: values.reshape(-1, *shape[1:]) for own, values in indicators(cells, names).items()}


def box_of(data: Data, bounds: tuple[float, float, float, float] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The south-west and north-east corners in the model's plane; by default of the stations' box plus 5 %."""
    if bounds is None:
        margin = 0.05 * (np.ptp(data.plane, axis=0).max() or 1.0)
        return data.plane.min(axis=0) - margin, data.plane.max(axis=0) + margin
    if len(bounds) != 4 or not (np.isfinite(bounds).all() and bounds[0] < bounds[2] and bounds[1] <= bounds[3]):
        raise InputError(f"The bounds {bounds} are no box. Give them as west, south, east, north.")
    x, y = np.meshgrid(np.linspace(bounds[0], bounds[2], 9), np.linspace(bounds[1], bounds[3], 9))
    corners = data.frame.project(x.ravel(), y.ravel())
    return corners.min(axis=0), corners.max(axis=0)
