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
from bayes_stlcm.readers.cells.names import role_of
from bayes_stlcm.readers.gridded.layer_times import layer_times
from bayes_stlcm.readers.gridded.positions import Locate, fit_the_globe, in_source, plane_of
from bayes_stlcm.readers.sources.archives import local_file, reading
from bayes_stlcm.readers.sources.cf import (
    FLOAT_FILL,
    loaded,
    netcdf_engine,
    open_netcdf,
    part_of,
    stated,
    within_range,
    without_fill,
)
from bayes_stlcm.readers.sources.cf_times import holds_dates
from bayes_stlcm.readers.table import Notes

# Formats that hold their own pixels. Others, such as VRT and WMS, can send GDAL to the network.
DRIVERS = ("GTiff", "AAIGrid", "HFA", "EHdr", "ENVI", "GSAG", "GSBG", "GS7BG", "SAGA", "RST", "SRTMHGT", "XYZ")
FieldSource = PathLike | xr.Dataset | xr.DataArray
_KINDS = "a raster (GeoTIFF, ASCII grid or NetCDF)"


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
    locate: Locate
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
    coordinates, unless it cannot be.
    """
    if not isinstance(source, str | os.PathLike):
        yield _from_xarray(name, source, frame, variable)
        return
    path = local_file(source)
    with reading(path, _KINDS), path.open("rb") as file:
        engine = netcdf_engine(file.read(4))
    if engine:
        with open_netcdf(path, str(path), engine) as dataset:
            yield _from_xarray(name, dataset, frame, variable)
        return
    if variable is not None:
        raise InputError(f"{path} is no NetCDF file, so it has no field {variable!r}. Leave the field out.")
    with _band(name, path, frame) as field:
        yield field


@contextmanager
def _band(name: str, path: Path, frame: Frame) -> Iterator[Field]:
    import rasterio  # GDAL is slow to load

    with rasterio.Env():
        with reading(path, _KINDS), warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.io.DatasetReader(path.resolve(), driver=DRIVERS)
        with raster:
            with reading(path, _KINDS):
                crs = pyproj.CRS.from_wkt(raster.crs.to_wkt()) if raster.crs else None
                a, b, c, d, e, f = (~raster.transform)[:6]
            scale, offset = raster.scales[0], raster.offsets[0]
            corner_cells = raster.xy([0, raster.height - 1], [0, raster.width - 1])
            if crs is None and frame.geographic and not fit_the_globe(*np.array(corner_cells)):
                raise InputError(
                    f"The covariate {name!r} cannot be placed: the data are in degrees, and {path.name} is projected "
                    "in a system that it does not state. Give it one, as gdal_translate -a_srs or a .prj file does."
                )

            def locate(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                east, north = in_source(name, xy, frame, crs, (raster.bounds.left + raster.bounds.right) / 2)
                with np.errstate(invalid="ignore"):
                    return d * east + e * north + f - 0.5, a * east + b * north + c - 0.5

            def read(layers: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
                window = rasterio.windows.Window.from_slices(rows, columns)
                with reading(path, _KINDS):
                    cells = raster.read([1], window=window, masked=True).astype(float).filled(np.nan)
                return np.where(np.abs(cells) < FLOAT_FILL, cells, np.nan) * scale + offset

            whole = "int" in raster.dtypes[0] and (scale, offset) == (1, 0)
            yield Field(name, raster.shape, locate, read, raster.units[0] or "", whole, None)


def _from_xarray(name: str, source: xr.Dataset | xr.DataArray, frame: Frame, variable: str | None) -> Field:
    dataset = source if isinstance(source, xr.Dataset) else source.to_dataset(name=variable or name)
    field = _chosen(name, dataset, variable)
    plane, locate = plane_of(name, dataset, field, frame)
    if dataset[field].dtype.kind not in "biufOUT":
        raise InputError(f"The covariate {name!r} holds {dataset[field].dtype}. Give numbers or classes.")
    times = layer_times(name, dataset, field, plane, frame)
    array, labels = _coded(dataset[field])
    cube = array.variable.isel({dim: 0 for dim in array.dims if dim not in (*times.dims, *plane)})

    def cells(window: Mapping[str, slice | np.ndarray | int]) -> np.ndarray:
        values = within_range(without_fill(loaded(cube.isel(window), f"the covariate {name!r}")), name, Notes())
        return np.array(values.transpose(..., *plane).to_numpy(), dtype=float, ndmin=3)

    def read(layers: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        window = {plane[0]: rows, plane[1]: columns}
        if len(times.dims) > 1:  # runs and lead times
            indices = np.transpose(np.unravel_index(layers, [cube.sizes[dim] for dim in times.dims])).tolist()
            return np.concatenate([cells(window | dict(zip(times.dims, at, strict=True))) for at in indices])
        # HDF5 reads a slice much faster than a list.
        run = slice(layers[0], layers[-1] + 1) if np.ptp(layers) < layers.size else layers
        return cells({**window, **dict.fromkeys(times.dims, run)})

    packed = array.encoding.keys() & {"scale_factor", "add_offset"}
    whole = np.dtype(array.encoding.get("dtype", array.dtype)).kind in "iu" and not packed
    shape = cube.sizes[plane[0]], cube.sizes[plane[1]]
    return Field(
        name, shape, locate, read, str(array.attrs.get("units", "")), whole, labels, times.stamps, times.bounds
    )


def _chosen(name: str, dataset: xr.Dataset, variable: str | None) -> str:
    arrays = {str(field): array.variable for field, array in dataset.data_vars.items() if array.ndim >= 2}
    if field := matching(variable or name, list(arrays)):
        return field
    edges = {stated(other, "bounds") for other in dataset.variables.values()}
    fields = [
        field
        for field, array in arrays.items()
        if not (field in edges or field.endswith(("_bnds", "_bounds")))
        and not (part_of(array) or role_of(field, "lon", "lat") or holds_dates(array))
    ]
    if variable is not None or len(fields) != 1:
        raise InputError(
            f"The source of {name!r} holds the fields: {listing(fields) or 'none'}. Name one {name!r}, or choose one "
            f"with st.Raster(source, field=...) or --field {name}=FIELD."
        )
    return fields[0]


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
