"""Laying a grid of targets over the stations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_stlcm.data.frame import UserTimes
from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike
from bayes_stlcm.readers.applying.covariates import classes_of, indicators

if TYPE_CHECKING:
    import xarray as xr

MAX_GRID_NODES = 100_000_000


def grid(
    data: Data,
    times: UserTimes | None = None,
    *,
    shape: tuple[int, int] | None = None,
    resolution: float | None = None,
    bounds: tuple[float, float, float, float] | None = None,
    covariates: "Mapping[str, PathLike | xr.Dataset | ArrayLike] | None" = None,
) -> Grid:
    """Lay a grid over the stations.

    Parameters
    ----------
    data : Data
    times : sequence of dates or numbers
        Of the same kind as the data's. A survey with no time column needs none.
    shape : (nx, ny), optional
        Node counts. By default cells are square, with 80 nodes on the longer side.
    resolution : float, optional
        The cell size, in the units of x and y (km for longitude and latitude).
    bounds : (west, south, east, north), optional
        The outer nodes, in the user's coordinates. By default the stations' box plus 5 %.
    covariates : dict, optional
        For each covariate a raster file, an ``xarray.DataArray``, an array (ny, nx) or a number.
        For a class, its name or an array (ny, nx) of names. A coordinate or the time needs none.

    Returns
    -------
    Grid
    """
    if times is None and not data.frame.survey:
        raise InputError("The data change in time. Give the times to map (--time).")
    t = np.zeros(1) if times is None else data.frame.clock.encode(times)
    if t.size == 0 or np.unique(t).size < t.size:
        raise InputError("A grid needs at least one time, and each time once.")
    low, high = _box(data, bounds)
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
    if counts.shape != (2,) or not counts.min() >= 1 or counts.prod() > MAX_GRID_NODES:
        raise InputError(
            f"A grid of {' × '.join(f'{c:,.0f}' for c in counts.ravel())} nodes is outside the limits "
            f"(1 to {MAX_GRID_NODES:,} nodes). Change its shape or resolution."
        )
    x, y = (np.linspace(low[i], high[i], int(counts[i])) for i in range(2))
    sampled = {}
    for axis, name in enumerate((data.frame.x, data.frame.y)):
        if name in data.covariates:
            sampled[name] = data.frame.unproject(Grid(x, y, t).xy)[:, axis].reshape(1, y.size, x.size)
    for name, source in (covariates or {}).items():
        if names := classes_of(name, data.covariates):
            sampled |= _classes(name, np.asarray(source, dtype=object), names, (t.size, y.size, x.size))
            continue
        from bayes_stlcm.readers.gridded.rasters import sample_covariate  # GDAL is slow to load

        sampled[matching(name, list(data.covariates)) or name] = sample_covariate(name, source, data.frame, x, y, t)
    return Grid(x, y, t, sampled)


def _classes(name: str, given: np.ndarray, names: list[str], shape: tuple[int, int, int]) -> dict[str, np.ndarray]:
    if given.shape not in ((), shape[1:], (1, *shape[1:]), shape):
        raise InputError(f"The classes of {name!r} have shape {given.shape}. Give one, or (ny, nx) = {shape[1:]}.")
    cells = pd.Series((given if given.ndim else np.full(shape[1:], given)).ravel())
    return {own: values.reshape(-1, *shape[1:]) for own, values in indicators(cells, names).items()}


def _box(data: Data, bounds: tuple[float, float, float, float] | None) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        margin = 0.05 * (np.ptp(data.xy, axis=0).max() or 1.0)
        return data.xy.min(axis=0) - margin, data.xy.max(axis=0) + margin
    if len(bounds) != 4 or not (np.isfinite(bounds).all() and bounds[0] < bounds[2] and bounds[1] <= bounds[3]):
        raise InputError(f"The bounds {bounds} are no box. Give them as west, south, east, north.")
    x, y = np.meshgrid(np.linspace(bounds[0], bounds[2], 9), np.linspace(bounds[1], bounds[3], 9))
    corners = data.frame.project(x.ravel(), y.ravel())
    return corners.min(axis=0), corners.max(axis=0)
