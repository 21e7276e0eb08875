"""What the CF conventions say of any NetCDF variable: its part in the file, and which of its numbers are values."""

import re
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.sources.archives import reading
from bayes_stlcm.readers.table import Notes, counted

FLOAT_FILL = 9.9e36
"""Just below what NetCDF leaves in a float that was never written."""
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806}
_PARTS = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
    "time": "time",
    "timeseries_id": "station",
    "trajectory_id": "station",
}
_DEGREES = {"lon": re.compile("degrees?_?e(?:ast)?"), "lat": re.compile("degrees?_?n(?:orth)?")}


def netcdf_engine(head: bytes) -> str | None:
    """The xarray engine for a file that starts with ``head``, if it is NetCDF."""
    if head[:4] == b"CDF\5":
        raise InputError("The file is NetCDF of the kind CDF-5, which is not read. Convert it: nccopy -k nc4 IN OUT.")
    return "h5netcdf" if head.startswith(b"\x89HDF") else "scipy" if head[:4] in (b"CDF\1", b"CDF\2") else None


def open_netcdf(file: Path | BinaryIO, name: str, engine: str) -> xr.Dataset:
    """The dataset, unread. Its times are still numbers, so that one that is never used cannot stand in the way."""
    with reading(name, "NetCDF"), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # as for several missing values, which CF allows
        return xr.open_dataset(file, engine=engine, decode_times=False, decode_timedelta=False)


def loaded(variable: xr.Variable, name: str) -> xr.Variable:
    """``variable`` with its numbers read from the file, which is called ``name`` in a message."""
    with reading(name, "NetCDF"):
        return variable.compute()


def stated(variable: xr.Variable | xr.DataArray, attribute: str) -> str:
    """An attribute as text, also if xarray has moved it to the encoding; "" if there is none."""
    value = variable.attrs.get(attribute, variable.encoding.get(attribute, ""))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def part_of(variable: xr.Variable | xr.DataArray) -> str | None:
    """Whether the attributes make a variable the "lon", "lat", "x", "y", "time" or "station"."""
    if name := stated(variable, "cf_role") or stated(variable, "standard_name"):
        return _PARTS.get(name.lower())
    unit = stated(variable, "units").lower()
    return next((part for part, spelling in _DEGREES.items() if spelling.fullmatch(unit)), None)


def without_fill(variable: xr.Variable) -> xr.Variable:
    """``variable`` with NaN for NetCDF's default fill value, which needs no attribute to name it."""
    if variable.dtype.kind not in "iuf":
        return variable
    values, packing = variable.to_numpy(), variable.encoding
    scale, offset = (float(np.ravel(packing.get(*given))[0]) for given in (("scale_factor", 1), ("add_offset", 0)))
    unwritten = np.abs(values) > np.float64(FLOAT_FILL * abs(scale))
    fill = _INTEGER_FILLS.get(np.dtype(packing.get("dtype", float)).str[1:])
    if fill and packing.get("_FillValue") is None and "_Unsigned" not in packing:
        unwritten |= np.abs(values.astype(float) - (fill * scale + offset)) < abs(scale) / 2
    return variable.to_base_variable().copy(data=np.where(unwritten, np.nan, values)) if unwritten.any() else variable


def within_range(variable: xr.Variable, name: str, notes: Notes) -> xr.Variable:
    """``variable`` with NaN outside its ``valid_range``, ``valid_min`` or ``valid_max``."""
    attrs, packing = variable.attrs, variable.encoding
    if variable.dtype.kind not in "iuf" or not attrs.keys() & {"valid_range", "valid_min", "valid_max"}:
        return variable
    given = attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
    try:
        ends = np.array(given.replace(",", " ").split() if isinstance(given, str) else given, dtype=float).reshape(2)
    except (ValueError, TypeError) as error:
        raise InputError(f"The valid range of {name} is {given!r}. Make it two numbers, or remove it.") from error
    stated = np.asarray(attrs.get("valid_range", attrs.get("valid_min", attrs.get("valid_max"))))
    if packing.keys() & {"scale_factor", "add_offset"} and stated.dtype.kind in "iu":  # it is of the packed numbers
        ends = np.sort((ends + [-0.5, 0.5]) * packing.get("scale_factor", 1) + packing.get("add_offset", 0))
    low, high = ends.astype(variable.dtype if variable.dtype.kind == "f" else float)
    outside = (variable < low) | (variable > high)
    if not outside.any():
        return variable
    notes.loss(f"{name}: dropped {counted(int(outside.sum()), 'value')} outside its valid range, {low:g} to {high:g}.")
    return variable.to_base_variable().copy(data=np.where(outside, np.nan, variable))
