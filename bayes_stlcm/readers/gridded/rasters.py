"""Covariates from raster files, NetCDF and xarray objects; on a grid also from arrays and numbers."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError, require_memory, warn_of_input
from bayes_stlcm.files import PathLike
from bayes_stlcm.readers.gridded.fields import Field, FieldSource, opened
from bayes_stlcm.readers.gridded.layers import Runs, runs_of
from bayes_stlcm.readers.gridded.sampling import sample
from bayes_stlcm.readers.sources.archives import local_file


@dataclass(frozen=True, eq=False)
class Raster:
    """A raster with what its file does not say. Otherwise a path or an xarray object serves as it is.

    Parameters
    ----------
    source : path, DataArray or Dataset
    field : str, optional
        The variable of a NetCDF file or a Dataset that holds several.
    classes : bool or dict of int to str, optional
        Whether the cells are codes of classes, which are taken from the nearest cell; or the class of each code.
        Several codes may share a class. By default text, CF's ``flag_values`` and a few whole numbers are classes.
    """

    source: FieldSource
    _: KW_ONLY
    field: str | None = None
    classes: bool | Mapping[int, str] | None = None

    @classmethod
    def of(cls, name: str, source: object) -> "Raster":
        """``source`` as a raster that stays the same when the working directory changes."""
        raster = source if isinstance(source, Raster) else cls(source)  # type: ignore[arg-type]
        if isinstance(raster.source, str | os.PathLike):
            return replace(raster, source=local_file(raster.source).absolute())
        if not isinstance(raster.source, xr.Dataset | xr.DataArray):
            raise InputError(
                f"The covariate {name!r} is no raster file or xarray object. Give one, or None for a column."
            )
        return raster

    def open(self, name: str, frame: Frame) -> AbstractContextManager[Field]:
        """The raster, for the covariate ``name`` of data in this ``frame``."""
        return opened(name, self.source, frame, self.field)


def is_raster(source: object) -> bool:
    """Whether ``source`` has coordinates of its own, unlike an array or a number."""
    return isinstance(source, Raster | str | os.PathLike | xr.Dataset | xr.DataArray)


def values_at(
    field: Field,
    frame: Frame,
    xy: np.ndarray,
    t: np.ndarray,
    *,
    paired: bool = False,
    classes: bool = False,
    partial: bool = False,
) -> np.ndarray:
    """A raster at n places ``xy`` (n, 2 or 3) and the model times ``t``; NaN where it has no value. Depth is ignored.

    Parameters
    ----------
    paired : bool
        Whether ``t`` (n,) holds each place's time, for a result of shape (n,). Otherwise all places are taken at all
        times (T,), and the result has shape (T, n), or (1, n) if the raster does not change.
    classes : bool
        Take the nearest cell and a single layer.
    partial : bool
        Leave the times that have no layer NaN, instead of refusing them.
    """
    xy = xy[:, :2]
    if not field.changes:
        only = Runs.single(np.zeros(1, int), np.zeros(1, int), np.ones(1, bool))
        values = sample(field, xy, only, None, classes)
        return values[0] if paired else values
    assert field.stamps is not None
    times, when = np.unique(t, return_inverse=True) if paired else (t, None)
    if not paired:
        require_memory(8.0 * t.size * len(xy), f"Sampling the covariate {field.name!r}", "Take fewer times or nodes.")
    runs = runs_of(field.name, field.stamps, field.bounds, frame.clock, times)
    if runs.absent.any() and not partial:
        words = "too few layers" if runs.share[runs.absent].all() else "no layer"
        raise InputError(
            f"The covariate {field.name!r} has {words} for {listing(frame.clock.decode(times[runs.absent]))}. It runs "
            f"from {field.stamps.min()} to {field.stamps.max()}. Give a source that covers every time."
        )
    thin = ~runs.absent & (runs.share < 0.95)
    if thin.any() and not partial:
        warn_of_input(
            f"The covariate {field.name!r} lacks some layers of {listing(frame.clock.decode(times[thin]))}. "
            "The mean of the others stands for them."
        )
    return sample(field, xy, runs.middle() if classes else runs, when, classes)


def sample_covariate(
    name: str,
    source: Raster | PathLike | xr.Dataset | ArrayLike,
    frame: Frame,
    x: np.ndarray,
    y: np.ndarray,
    t: np.ndarray,
) -> np.ndarray:
    """A quantity at the nodes of a grid, in its own unit, interpolated bilinearly.

    Parameters
    ----------
    name : str
    source : Raster, path, DataArray, Dataset, array or number
        An array has shape (ny, nx) or (nt, ny, nx), and its first row is the southernmost.
    frame : Frame
    x, y, t : ndarray, shapes (nx,), (ny,), (nt,)
        The grid's axes, in the model's plane and time.

    Returns
    -------
    ndarray, shape (1 or nt, ny, nx)
        NaN where the source has no value.
    """
    nodes = Grid(x, y, t).xy
    if is_raster(source):
        with Raster.of(name, source).open(name, frame) as field:
            values = values_at(field, frame, nodes, t)
    else:
        values = _from_array(name, source, (t.size, y.size, x.size))
    require_some(name, values, frame, nodes)
    return np.where(np.isfinite(values), values, np.nan).reshape(-1, y.size, x.size)


def require_some(name: str, values: np.ndarray, frame: Frame, nodes: np.ndarray) -> None:
    """Refuse a covariate that misses a grid's ``nodes`` (n, 2) altogether."""
    if not np.isfinite(values).any():
        (west, south), (east, north) = np.quantile(frame.unproject(nodes), [0, 1], axis=0)
        raise InputError(
            f"The covariate {name!r} has no value on the grid ({frame.x} {west:.7g} to {east:.7g}, {frame.y} "
            f"{south:.7g} to {north:.7g}). Give a source that covers it, and read the data with --crs if the two "
            "are in different coordinates."
        )


def _from_array(name: str, source: object, shape: tuple[int, int, int]) -> np.ndarray:
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(source, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The covariate {name!r} is no raster file, xarray object, array or number.") from error
    if values.shape not in ((), shape[1:], (1, *shape[1:]), shape):
        raise InputError(
            f"The covariate {name!r} has shape {values.shape}. Give (ny, nx) = {shape[1:]} or (nt, ny, nx) = {shape}."
        )
    return values if values.ndim else np.full(shape[1:], values)
