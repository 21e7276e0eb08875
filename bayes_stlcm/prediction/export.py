"""Grid predictions as CF NetCDF and GeoTIFF."""

import io
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from bayes_stlcm.data.provenance import stamp_in
from bayes_stlcm.files import PathLike, atomic_path
from bayes_stlcm.prediction.depths import VERTICAL, each_depth, narrowed, with_depth, with_depth_axis
from bayes_stlcm.prediction.summaries import cell_size, layer, marked_time_labels, quantities_of, require_grid

KEPT = ("level", "method", "time_zone", "period", "comment", "basics", "for_sites")


def safe_names(names: Iterable[Any]) -> dict[str, str]:
    """For each name, one of letters, digits and underscores that is distinct even where case is ignored."""
    found: dict[str, str] = {}
    for name in map(str, names):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_")[:60]
        safe = stem = stem if stem[:1].isalpha() else f"v{stem}"
        count = 1
        while safe.lower() in map(str.lower, found.values()):
            count += 1
            safe = f"{stem}_{count}"
        found[name] = safe
    return found


def write_netcdf(maps: xr.Dataset, path: PathLike) -> None:
    """Write a grid prediction by the CF conventions, with a variable such as ``NO2_mean`` per quantity.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` or ``assess``. Any draws are written too. The axes are time, any depth, y and x.
    path : path
    """
    require_grid(maps)
    maps = with_depth_axis(maps.sortby("time"))
    axes = [name for name in ("time", "depth", "y", "x") if name in maps.dims]
    out = xr.Dataset(coords={name: maps[name].values for name in axes})
    placed = {"grid_mapping": "crs"} if maps.attrs.get("crs") else {}
    for variable, safe in safe_names(maps["variable"].values).items():
        for quantity in quantities_of(maps, variable):
            values = layer(maps, variable, quantity)
            out[f"{safe}_{quantity}"] = values.dims, values.values, values.attrs | placed
        if "draws" in maps:
            draws = maps["draws"].sel(variable=variable).transpose("draw", *axes)
            described = out[f"{safe}_mean"].attrs | {"long_name": f"{variable}: joint draws"}
            out[f"{safe}_draws"] = draws.dims, draws.values, described
        if "definition" in maps.coords:
            out[f"{safe}_mean"].attrs["comment"] = str(maps["definition"].sel(variable=variable).item())
    if "covered" in maps.coords:
        out["covered"] = "time", maps["covered"].values, {"long_name": "share of the period assessed", "units": "1"}
    encoding: dict[Any, dict[str, Any]] = {name: {"zlib": True} for name in out.data_vars}
    unit = maps.attrs.get("space_unit")
    for axis in "xy":
        out[axis].attrs = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"}
        if axis == "x" and unit != "m" and maps["x"].min() >= 180:
            del out[axis].attrs["axis"]  # GDAL would take it for a longitude, and subtract 360
        out[axis].attrs |= {"units": "US_survey_foot" if unit == "us-ft" else unit} if unit else {}
    out["time"].attrs = {"axis": "T"} | ({"standard_name": "time"} if out["time"].dtype.kind == "M" else {})
    if "depth" in axes:
        out["depth"].attrs = maps["depth"].attrs | VERTICAL
    for name, standard, units in (("lon", "longitude", "degrees_east"), ("lat", "latitude", "degrees_north")):
        if name in maps.coords:
            out.coords[name] = ("y", "x"), maps[name].transpose("y", "x").values
            out[name].attrs = {"standard_name": standard, "units": units}
    if placed:
        dx, dy = cell_size(maps)
        # GDAL cannot tell the cell size from an axis with one node.
        corner = f"{maps['x'].values[0] - dx / 2} {dx} 0 {maps['y'].values[-1] + dy / 2} 0 {-dy}"
        out["crs"] = (), np.int32(0), _grid_mapping(pyproj.CRS(maps.attrs["crs"])) | {"GeoTransform": corner}
    encoding |= {name: {"_FillValue": None, "dtype": "float64"} for name in out.coords}
    if "seconds_before" in maps.attrs and "period" not in maps.attrs:
        ends = out["time"].values
        starts = ends - np.timedelta64(round(1e3 * maps.attrs["seconds_before"]), "ms")
        out["time_bounds"] = ("time", "bound"), np.column_stack([starts, ends])
        out["time"].attrs["bounds"] = "time_bounds"
        encoding["time"]["units"] = f"seconds since {np.datetime_as_string(ends[0], 's')}"
        encoding["time_bounds"] = dict(encoding["time"])
    kept = {name: maps.attrs[name] for name in KEPT if maps.attrs.get(name)}
    out.attrs = {"Conventions": "CF-1.8", "source": "bayes-stlcm", **kept, **stamp_in(maps.attrs)}
    with atomic_path(path) as scratch:
        # HDF5 does not survive a full disk, so the file is made in memory.
        scratch.write_bytes(_netcdf_bytes(out, encoding))


def _grid_mapping(crs: pyproj.CRS) -> dict[str, Any]:
    """CF's attributes for ``crs``, with the false origin in the unit of the axes. pyproj does not convert it."""
    attributes = crs.to_cf()
    plane = next(iter(crs.sub_crs_list), crs)
    conversion = (plane.source_crs if plane.is_bound and plane.source_crs else plane).coordinate_operation
    for parameter in conversion.params if conversion else ():
        for direction in ("easting", "northing"):
            if direction in parameter.name.lower() and f"false_{direction}" in attributes:
                metres = float(parameter.value) * parameter.unit_conversion_factor
                attributes[f"false_{direction}"] = metres / crs.axis_info[0].unit_conversion_factor
    return attributes


def _netcdf_bytes(dataset: xr.Dataset, encoding: dict[Any, dict[str, Any]]) -> bytes:
    buffer = io.BytesIO()
    dataset.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]
    return buffer.getvalue()


def write_geotiff(
    maps: xr.Dataset,
    path: PathLike,
    variable: str | None = None,
    quantity: str = "mean",
    *,
    depth: float | None = None,
) -> None:
    """Write one quantity of a grid prediction, with a band per time. Nodes are the centres of the pixels.

    With depth, each time has a band for each depth, from the top down. A band's description names both.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` or ``assess``.
    path : path
    variable : str, optional
        By default the first.
    quantity : {"mean", "sd", "lower", "upper", "width", "exceedance", "parameter_share"}
    depth : float, optional
        Write only this one of the grid's depths.
    """
    import rasterio  # GDAL is slow to load

    require_grid(maps)
    maps = with_depth_axis(narrowed(maps.drop_vars("draws", errors="ignore"), depth))
    values, (dx, dy) = layer(maps, variable, quantity), cell_size(maps)
    bands = values.values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    levels = each_depth(maps)
    west, north = maps["x"].values[0] - dx / 2, maps["y"].values[-1] + dy / 2
    crs = pyproj.CRS(maps.attrs["crs"]).to_wkt() if maps.attrs.get("crs") else None
    place = {"crs": crs, "transform": rasterio.Affine(dx, 0, west, 0, -dy, north), "height": height, "width": width}
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", count=count, dtype="float64", nodata=np.nan, compress="deflate", **place
        ) as tif:
            tif.write(bands[:, ::-1])
            tif.descriptions = [with_depth(time, level) for time in marked_time_labels(maps) for level in levels]
            tif.units = [values.attrs.get("units", "")] * count
            tif.update_tags(**values.attrs, **{k: maps.attrs[k] for k in ("method", "comment") if maps.attrs.get(k)})
            tif.update_tags(**stamp_in(maps.attrs))
        with atomic_path(path) as scratch:
            scratch.write_bytes(memory.read())
