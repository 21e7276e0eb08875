"""Covariates on a prediction grid, from raster files, NetCDF, xarray objects, arrays and numbers."""

import os
import warnings
from pathlib import Path

import numpy as np
import pyproj
import rasterio
import xarray as xr
from numpy.typing import ArrayLike
from rasterio.windows import Window

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError, require_memory
from bayes_stlcm.files import PathLike
from bayes_stlcm.readers.applying.places import LENGTHS
from bayes_stlcm.readers.applying.sites import in_unit
from bayes_stlcm.readers.cells.names import usual
from bayes_stlcm.readers.cells.units import unit_of
from bayes_stlcm.readers.sources.archives import local_file, reading
from bayes_stlcm.readers.sources.netcdf import crs_of, netcdf_engine, within_range
from bayes_stlcm.readers.table import Notes

# Formats that hold their own pixels. Others, such as VRT and WMS, can send GDAL to the network.
DRIVERS = ("GTiff", "AAIGrid", "HFA", "EHdr", "ENVI", "GSAG", "GSBG", "GS7BG", "SAGA", "RST", "SRTMHGT", "XYZ")
_CURE = "Crop it to the study area, or coarsen it."


def sample_covariate(
    name: str, source: PathLike | xr.Dataset | ArrayLike, frame: Frame, x: np.ndarray, y: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """A covariate at the nodes of a grid, interpolated bilinearly.

    Parameters
    ----------
    name : str
    source : path, DataArray, Dataset, array or number
        A raster file (its first band) or NetCDF file; an xarray object along x and y or lon and lat, and perhaps
        time; or an array of shape (ny, nx) or (nt, ny, nx), whose first row is the southernmost.
    frame : Frame
        A source is reprojected if its reference system and the frame's are both known. Otherwise it is taken to
        be in the data's coordinates.
    x, y, t : ndarray, shapes (nx,), (ny,), (nt,)
        The grid's axes, in the model's plane and time.

    Returns
    -------
    ndarray, shape (1 or nt, ny, nx)
        NaN where the source has no value.
    """
    nodes = Grid(x, y, t).xy
    if isinstance(source, str | os.PathLike):
        values = _from_file(name, local_file(source), frame, nodes, t)
    elif isinstance(source, xr.Dataset | xr.DataArray):
        values = _from_xarray(name, source, frame, nodes, t)
    else:
        values = _from_array(name, source, (t.size, y.size, x.size))
    if not np.isfinite(values).any():
        (west, south), (east, north) = np.quantile(frame.unproject(nodes), [0, 1], axis=0)
        raise InputError(
            f"The covariate {name!r} has no value on the grid ({frame.x} {west:.7g} to {east:.7g}, {frame.y} "
            f"{south:.7g} to {north:.7g}). Give a source that covers it, and read the data with --crs if the two "
            "are in different coordinates."
        )
    return np.where(np.isfinite(values), values, np.nan).reshape(-1, y.size, x.size)


def _from_array(name: str, source: ArrayLike, shape: tuple[int, int, int]) -> np.ndarray:
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(source, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The covariate {name!r} is no raster file, xarray object, array or number.") from error
    if values.shape not in ((), shape[1:], (1, *shape[1:]), shape):
        raise InputError(
            f"The covariate {name!r} has shape {values.shape}. Give (ny, nx) = {shape[1:]} or (nt, ny, nx) = {shape}."
        )
    return values if values.ndim else np.full(shape[1:], values)


def _in_source(name: str, nodes: np.ndarray, frame: Frame, crs: pyproj.CRS | None) -> np.ndarray:
    """The nodes, shape (2, n), in the source's coordinates."""
    if crs is None or frame.crs is None:
        if crs is not None and crs.is_geographic and np.abs(nodes).max() > 360:
            raise InputError(
                f"The covariate {name!r} is in degrees, and the data's reference system is not known. "
                "Read the data with --crs."
            )
        return frame.unproject(nodes).T.copy()
    try:
        return np.array(pyproj.Transformer.from_crs(frame.crs, crs, always_xy=True).transform(*nodes.T))
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"Cannot reproject the covariate {name!r} ({error}). Warp it to {frame.crs}.") from error


def _from_file(name: str, path: Path, frame: Frame, nodes: np.ndarray, t: np.ndarray) -> np.ndarray:
    with reading(path, "a raster (GeoTIFF, ASCII grid or NetCDF)"), warnings.catch_warnings():
        with path.open("rb") as file:
            engine = netcdf_engine(file.read(4))
        if engine:
            with xr.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
                return _from_xarray(name, dataset, frame, nodes, t)
        warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.Env(), rasterio.io.DatasetReader(path.resolve(), driver=DRIVERS) as raster:
            crs = pyproj.CRS.from_wkt(raster.crs.to_wkt()) if raster.crs else None
            east, north = _in_source(name, nodes, frame, crs)
            if crs.is_geographic if crs else frame.geographic:
                east = _wrapped(east, (raster.bounds.left + raster.bounds.right) / 2)
            a, b, c, d, e, f = (~raster.transform)[:6]
            with np.errstate(invalid="ignore"):
                column, row = a * east + b * north + c - 0.5, d * east + e * north + f - 0.5
            inside, (rows, columns) = _reach(row, column, raster.shape)
            require_memory(24.0 * (rows.stop - rows.start) * (columns.stop - columns.start), f"Reading {path}", _CURE)
            band = raster.read(1, window=Window.from_slices(rows, columns), masked=True).astype(float).filled(np.nan)
            band = band * raster.scales[0] + raster.offsets[0]
    return _bilinear(band[None], row - rows.start, column - columns.start, inside)


def _from_xarray(
    name: str, source: xr.Dataset | xr.DataArray, frame: Frame, nodes: np.ndarray, t: np.ndarray
) -> np.ndarray:
    dataset = source if isinstance(source, xr.Dataset) else source.to_dataset(name=name)
    fields = [str(field) for field, values in dataset.data_vars.items() if values.ndim >= 2]
    fields = [field for field in fields if not field.endswith(("_bnds", "_bounds"))]
    field = matching(name, fields) or (fields[0] if len(fields) == 1 else None)
    if field is None:
        raise InputError(f"The source of {name!r} holds the fields: {listing(fields) or 'none'}. Name one {name!r}.")
    array = dataset[field]
    axes = [str(dim) for dim in array.dims if dim in array.coords and array[dim].dtype.kind in "iuf"]
    crs = crs_of(dataset) or crs_of(xr.Dataset(attrs=array.attrs))
    if (east := usual(axes, "lon")) and (north := usual(axes, "lat")):
        crs = crs if crs and crs.is_geographic else pyproj.CRS(4326)
    else:
        east, north = matching(frame.x, axes) or usual(axes, "x"), matching(frame.y, axes) or usual(axes, "y")
    if not east or not north or min(array.sizes[east], array.sizes[north]) < 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"The covariate {name!r} has the dimensions {listing(array.dims)}. Give numbers along coordinates x and "
            "y, or lon and lat, with at least two nodes on each."
        )
    array = _at_times(name, array, (north, east), frame, t)
    unit = LENGTHS.get(unit_of(str(array[east].attrs.get("units"))))
    where = _in_source(name, nodes, frame, in_unit(crs, unit) if crs and crs.is_projected else crs)
    if unit and frame.space_unit and not frame.geographic and not (crs and frame.crs) and "ft" not in unit:
        where *= unit_of(frame.space_unit).scale / unit_of(unit).scale
    if crs.is_geographic if crs else frame.geographic:
        where[0] = _wrapped(where[0], float(array[east].min() + array[east].max()) / 2)
    column, row = (_position(name, array[dim].to_numpy(), at) for dim, at in zip((east, north), where, strict=True))
    inside, (rows, columns) = _reach(row, column, array.shape[1:])
    window = array[:, rows, columns]
    require_memory(24.0 * window.size, f"Reading the covariate {name!r}", _CURE)
    values = within_range(window.variable, name, Notes()).to_numpy()
    return _bilinear(values.astype(float), row - rows.start, column - columns.start, inside)


def _at_times(name: str, array: xr.DataArray, plane: tuple[str, str], frame: Frame, t: np.ndarray) -> xr.DataArray:
    """The layers, shape (1 or nt, rows, columns), at the grid's times."""
    array = array.squeeze([dim for dim in array.dims if dim not in plane and array.sizes[dim] == 1], drop=True)
    others = [str(dim) for dim in array.dims if dim not in plane]
    if not others:
        return array.transpose(*plane).expand_dims("layer")
    time = matching(frame.time, others) or usual(others, "time")
    if len(others) > 1 or time not in array.coords:
        raise InputError(f"The covariate {name!r} also varies along {listing(others)}. Keep only space and time.")
    stamps = array[time].to_index()
    if frame.clock.zone and stamps.dtype.kind == "M" and getattr(stamps, "tz", None) is None:
        stamps = stamps.tz_localize("UTC")  # type: ignore[attr-defined]  # the convention of NetCDF
    if frame.clock.unit is None and stamps.dtype.kind == "M":
        raise InputError(f"The covariate {name!r} has dates, but the data's times are numbers. Number its times.")
    own = frame.clock.encode(stamps)
    nearest = np.array([np.argmin(np.abs(own - time)) for time in t])
    absent = np.abs(own[nearest] - t) > 0.5 * (frame.clock.step or np.median(np.diff(np.sort(own)))) * (1 + 1e-9)
    if absent.any():
        raise InputError(
            f"The covariate {name!r} has no layer for {listing(frame.clock.decode(t[absent]))}. "
            "Give a source that covers every time of the grid."
        )
    return array.isel({time: nearest}).transpose(time, *plane)


def _wrapped(lon: np.ndarray, centre: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return lon - 360 * np.round((lon - centre) / 360)


def _position(name: str, axis: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Fractional indices of ``at`` along a monotonic ``axis``, extended by one cell at either end."""
    axis, at = (axis.astype(float), at) if axis[0] < axis[-1] else (-axis.astype(float), -at)
    if not (np.diff(axis) > 0).all():
        raise InputError(f"The coordinates of the covariate {name!r} are not in order. Sort them, each value once.")
    padded = np.r_[2 * axis[0] - axis[1], axis, 2 * axis[-1] - axis[-2]]
    return np.interp(at, padded, np.arange(-1.0, axis.size + 1))


def _reach(row: np.ndarray, column: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, list[slice]]:
    """Which positions fall in a cell, and the window of cells around them."""
    inside = (np.abs(row - (shape[0] - 1) / 2) <= shape[0] / 2 + 1e-9) & (
        np.abs(column - (shape[1] - 1) / 2) <= shape[1] / 2 + 1e-9
    )
    if not inside.any():
        return inside, [slice(0, 1), slice(0, 1)]
    spans = zip((row[inside], column[inside]), shape, strict=True)
    return inside, [slice(max(int(at.min()), 0), min(int(at.max()) + 2, size)) for at, size in spans]


def _bilinear(layers: np.ndarray, row: np.ndarray, column: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Values, shape (layers, n). A node in an empty cell is NaN; beside one, the other cells share its weight."""
    row, column = np.clip(row[inside], 0, layers.shape[1] - 1), np.clip(column[inside], 0, layers.shape[2] - 1)
    total, weight = np.zeros((2, len(layers), row.size))
    for i, row_share in ((np.floor(row), 1 - row % 1), (np.ceil(row), row % 1)):
        for j, column_share in ((np.floor(column), 1 - column % 1), (np.ceil(column), column % 1)):
            corner = layers[:, i.astype(int), j.astype(int)]
            total += np.where(np.isfinite(corner), corner, 0) * row_share * column_share
            weight += np.isfinite(corner) * row_share * column_share
    own = np.isfinite(layers[:, np.round(row).astype(int), np.round(column).astype(int)])
    values = np.full((len(layers), inside.size), np.nan)
    values[:, inside] = np.where(own, total / np.where(own, weight, 1), np.nan)
    return values
