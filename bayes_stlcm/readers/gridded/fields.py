"""Opening a raster file or an xarray object, without reading its cells yet."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.errors import InputError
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
FieldSource = PathLike | xr.Dataset | xr.DataArray


@dataclass(frozen=True, eq=False)
class Field:
    """An open raster of one or more layers.

    Attributes
    ----------
    name : str
        The covariate's, for messages.
    shape : (rows, columns)
    locate : function
        From places (n, 2) in the model's plane to their fractional row and column (n,). Cells' centres are whole.
    read : function
        From ascending layers (k,) and slices of rows and columns to values (k, rows, columns); NaN where empty.
    unit : str
    whole : bool
        Whether the cells are stored as whole numbers, as the codes of classes are.
    labels : dict of number to str, or None
        If the source says that it holds classes, the names that it gives to their codes.
    stamps : Index or None
        The layers' times.
    bounds : ndarray of datetime64, shape (layers, 2), or None
        The periods that the layers stand for, where the source states them.
    """

    name: str
    shape: tuple[int, int]
    locate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    read: Callable[[np.ndarray, slice, slice], np.ndarray]
    unit: str
    whole: bool
    labels: Mapping[float, str] | None
    stamps: pd.Index | None = None
    bounds: np.ndarray | None = None

    @property
    def changes(self) -> bool:
        """Whether there are several layers in time."""
        return self.stamps is not None and self.stamps.size > 1


@contextmanager
def opened(name: str, source: FieldSource, frame: Frame, variable: str | None = None) -> Iterator[Field]:
    """The first band of a raster file; or a ``variable`` of NetCDF or xarray, by default the only one or ``name``.

    It is reprojected if its reference system and the frame's are both known, and else taken to be in the data's
    coordinates.
    """
    if not isinstance(source, str | os.PathLike):
        yield _from_xarray(name, source, frame, variable)
        return
    path = local_file(source)
    with reading(path, "a raster (GeoTIFF, ASCII grid or NetCDF)"), path.open("rb") as file:
        engine = netcdf_engine(file.read(4))
    if engine is None and variable is not None:
        raise InputError(f"{path} is no NetCDF file, so it has no field {variable!r}. Leave the field out.")
    with _netcdf(name, path, engine, frame, variable) if engine else _band(name, path, frame) as field:
        yield field


@contextmanager
def _netcdf(name: str, path: Path, engine: str, frame: Frame, variable: str | None) -> Iterator[Field]:
    with reading(path, "a raster in NetCDF"), xr.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
        yield _from_xarray(name, dataset, frame, variable)


@contextmanager
def _band(name: str, path: Path, frame: Frame) -> Iterator[Field]:
    import rasterio  # GDAL is slow to load

    with reading(path, "a raster (GeoTIFF, ASCII grid or NetCDF)"), rasterio.Env():
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.io.DatasetReader(path.resolve(), driver=DRIVERS)
        with raster:
            crs = pyproj.CRS.from_wkt(raster.crs.to_wkt()) if raster.crs else None
            scale, offset = raster.scales[0], raster.offsets[0]

            def locate(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                east, north = _in_source(name, xy, frame, crs, (raster.bounds.left + raster.bounds.right) / 2)
                a, b, c, d, e, f = (~raster.transform)[:6]
                with np.errstate(invalid="ignore"):
                    return d * east + e * north + f - 0.5, a * east + b * north + c - 0.5

            def read(layers: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
                band = raster.read([1], window=rasterio.windows.Window.from_slices(rows, columns), masked=True)
                return band.astype(float).filled(np.nan) * scale + offset

            whole = "int" in raster.dtypes[0] and (scale, offset) == (1, 0)
            yield Field(name, raster.shape, locate, read, raster.units[0] or "", whole, None)


def _from_xarray(name: str, source: xr.Dataset | xr.DataArray, frame: Frame, variable: str | None) -> Field:
    dataset = source if isinstance(source, xr.Dataset) else source.to_dataset(name=variable or name)
    array = _chosen(name, dataset, variable)
    crs = crs_of(dataset) or crs_of(xr.Dataset(attrs=array.attrs))
    axes = [str(dim) for dim in array.dims if dim in array.coords and array[dim].dtype.kind in "iuf"]
    if (east := usual(axes, "lon")) and (north := usual(axes, "lat")):
        crs = crs if crs and crs.is_geographic else pyproj.CRS(4326)
    else:
        east = matching(frame.x, axes) or usual(axes, "x")
        north = matching(frame.y, axes) or usual(axes, "y")
    if not east or not north or min(array.sizes[east], array.sizes[north]) < 2 or array.dtype.kind not in "biufOUT":
        raise InputError(
            f"The covariate {name!r} has the dimensions {listing(array.dims)}. Give numbers along coordinates x and "
            "y, or lon and lat, with at least two nodes on each."
        )
    array, labels = _coded(array)
    array, time = _with_one_time(name, array, (north, east), frame)
    x, y = array[east].to_numpy(), array[north].to_numpy()
    length = LENGTHS.get(unit_of(str(array[east].attrs.get("units"))))
    plane = in_unit(crs, length) if crs and crs.is_projected else crs
    stretch = 1.0  # from the data's unit of length to the source's, where no reference system converts it
    if length and frame.space_unit and not frame.geographic and not (crs and frame.crs) and "ft" not in length:
        stretch = unit_of(frame.space_unit).scale / unit_of(length).scale

    def locate(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        where = stretch * _in_source(name, xy, frame, plane, (float(x.min()) + float(x.max())) / 2)
        return _position(name, y, where[1]), _position(name, x, where[0])

    def read(layers: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        window: dict[str, slice | np.ndarray] = {north: rows, east: columns}
        if time:  # HDF5 reads a slice much faster than a list
            window[time] = slice(layers[0], layers[-1] + 1) if np.ptp(layers) < layers.size else layers
        cells = within_range(array.variable.isel(window).compute(), name, Notes()).transpose(..., north, east)
        return np.array(cells.to_numpy(), dtype=float, ndmin=3)

    packed = array.encoding.keys() & {"scale_factor", "add_offset"}
    whole = np.dtype(array.encoding.get("dtype", array.dtype)).kind in "iu" and not packed
    unit = str(array.attrs.get("units", ""))
    if time is None:
        return Field(name, (y.size, x.size), locate, read, unit, whole, labels)
    stamps = array[time].to_index()
    return Field(name, (y.size, x.size), locate, read, unit, whole, labels, stamps, _time_bounds(dataset, time))


def _chosen(name: str, dataset: xr.Dataset, variable: str | None) -> xr.DataArray:
    fields = [str(field) for field, values in dataset.data_vars.items() if values.ndim >= 2]
    fields = [field for field in fields if not field.endswith(("_bnds", "_bounds"))]
    field = matching(variable or name, fields)
    if field is None and variable is None and len(fields) == 1:
        field = fields[0]
    if field is None:
        raise InputError(
            f"The source of {name!r} holds the fields: {listing(fields) or 'none'}. Name one {name!r}, or choose one "
            f"with st.Raster(source, field=...) or --field {name}=FIELD."
        )
    return dataset[field]


def _coded(array: xr.DataArray) -> tuple[xr.DataArray, dict[float, str] | None]:
    """The array as numbers; and the names of its classes, if it holds text or CF's flags."""
    if array.dtype.kind in "OUT":
        codes, names = pd.factorize(array.to_numpy().astype(object).ravel())
        numbers = np.where(codes < 0, np.nan, codes).reshape(array.shape)
        return array.copy(data=numbers).drop_encoding(), {code: str(text) for code, text in enumerate(names)}
    if "flag_values" not in array.attrs:
        return array, None
    flags, meanings = array.attrs["flag_values"], str(array.attrs.get("flag_meanings", "")).split()
    codes = np.array(flags.replace(",", " ").split() if isinstance(flags, str) else flags, dtype=float).ravel()
    return array, dict(zip(codes.tolist(), meanings, strict=True)) if codes.size == len(meanings) else {}


def _with_one_time(
    name: str, array: xr.DataArray, plane: tuple[str, str], frame: Frame
) -> tuple[xr.DataArray, str | None]:
    """The array without further dimensions of length 1, such as a level; and the name of its time, if it has one."""
    others = [str(dim) for dim in array.dims if dim not in plane]
    dated = [dim for dim in others if dim in array.coords and array[dim].dtype.kind == "M"]
    longer = [dim for dim in others if array.sizes[dim] > 1]
    candidates = longer or dated
    time = (
        matching(frame.time, candidates)
        or usual(candidates, "time")
        or next((d for d in candidates if d in dated), None)
    )
    if longer and (len(longer) > 1 or time not in array.coords):
        raise InputError(f"The covariate {name!r} also varies along {listing(longer)}. Keep only space and time.")
    return array.squeeze([dim for dim in others if dim != time], drop=True), time


def _time_bounds(dataset: xr.Dataset, time: str) -> np.ndarray | None:
    name = dataset[time].attrs.get("bounds", dataset[time].encoding.get("bounds"))
    if name not in dataset.variables or dataset[name].dtype.kind != "M":
        return None
    return dataset[name].transpose(time, ...).to_numpy()


def _in_source(name: str, xy: np.ndarray, frame: Frame, crs: pyproj.CRS | None, centre: float) -> np.ndarray:
    """The places, shape (2, n), in the source's coordinates; longitudes lie within 180° of its ``centre``."""
    if crs is None or frame.crs is None:
        if crs is not None and crs.is_geographic and np.abs(xy).max() > 360:
            raise InputError(
                f"The covariate {name!r} is in degrees, and the data's reference system is not known. "
                "Read the data with --crs."
            )
        where = frame.unproject(xy).T.astype(float)
    else:
        try:
            where = np.array(pyproj.Transformer.from_crs(frame.crs, crs, always_xy=True).transform(*xy.T))
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"Cannot reproject the covariate {name!r} ({error}). Warp it to {frame.crs}.") from error
    if crs.is_geographic if crs else frame.geographic:
        with np.errstate(invalid="ignore"):
            where[0] -= 360 * np.round((where[0] - centre) / 360)
    return where


def _position(name: str, axis: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Fractional indices of ``at`` along a monotonic ``axis``, extended by one cell at either end."""
    sign = 1.0 if axis[0] < axis[-1] else -1.0
    axis = sign * axis.astype(float)
    if not (np.diff(axis) > 0).all():
        raise InputError(f"The coordinates of the covariate {name!r} are not in order. Sort them, each value once.")
    padded = np.r_[2 * axis[0] - axis[1], axis, 2 * axis[-1] - axis[-2]]
    return np.interp(sign * at, padded, np.arange(-1.0, axis.size + 1))
