"""NetCDF files and xarray objects as tables, by the CF conventions."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from bayes_stlcm.data.names import key, listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.names import KNOWN, role_of, usual
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, as_text, check_rows, counted

_QUALITY = {"good", "bad", "valid", "invalid", "pass", "fail", "suspect", "ok"}
_KEY_ROLES = ("station", "x", "y", "lon", "lat", "time", "index", "year", "month", "day", "hour", "quantity")
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
    "timeseries_id": "station",
    "trajectory_id": "station",
}


def netcdf_engine(head: bytes) -> str | None:
    """The xarray engine for a file that starts with ``head``, if it is NetCDF."""
    return "h5netcdf" if head.startswith(b"\x89HDF") else "scipy" if head[:4] in (b"CDF\1", b"CDF\2") else None


def crs_of(dataset: xr.Dataset) -> pyproj.CRS | None:
    """The coordinate reference system that CF attributes declare, if any."""
    for attrs in (*(variable.attrs for variable in dataset.variables.values()), dataset.attrs):
        try:
            if attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}:
                return pyproj.CRS.from_cf(dict(attrs))
            if "crs" in attrs:
                return pyproj.CRS.from_user_input(attrs["crs"])
        except (pyproj.exceptions.CRSError, KeyError):
            continue
    return None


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
    return variable.copy(data=np.where(outside, np.nan, variable))


def _spelled_flags(variable: xr.Variable) -> xr.Variable:
    """Flags as the words that their attributes give them."""
    codes, meanings = np.ravel(variable.attrs.get("flag_values", [])), str(variable.attrs.get("flag_meanings")).split()
    if codes.size != len(meanings) or not _QUALITY.intersection("_".join(meanings).lower().split("_")):
        return variable
    words = pd.Series(variable.to_numpy().ravel()).map(dict(zip(codes, meanings, strict=True)))
    return variable.copy(data=words.astype(object).replace("_", " ", regex=True).to_numpy().reshape(variable.shape))


def from_xarray(source: xr.Dataset | xr.DataArray, options: Options, notes: Notes) -> Table:
    """A row for each element of the largest array."""
    dataset = source if isinstance(source, xr.Dataset) else source.to_dataset(name=source.name or "value")
    crs = crs_of(dataset)
    edges = [v.attrs.get("bounds", v.encoding.get("bounds")) for v in dataset.variables.values()]
    scalars = [name for name, v in dataset.variables.items() if v.ndim == 0 and key(str(name)) not in KNOWN]
    dataset = _unragged(dataset.drop_vars([*filter(None, edges), *scalars], errors="ignore"))
    if not dataset.data_vars:
        dataset = dataset.reset_coords()
    further = _further_dimensions(dataset)
    dataset = _without_deeper(dataset, further, options, notes)
    dims = max(
        (v.dims for v in dataset.variables.values()), key=lambda d: (len(d), [dataset.sizes[n] for n in d]), default=()
    )
    if not dims:
        raise InputError("The dataset holds no arrays. Give variables along a station and a time dimension.")
    apart = [str(name) for name, v in dataset.variables.items() if not set(v.dims) <= set(dims)]
    if apart:
        notes.add(f"Left out {listing(apart)}: not along the dimensions {listing(dims)}.")
    dataset = dataset.drop_vars(apart)
    check_rows(math.prod(dataset.sizes[dim] for dim in dims), len(dataset.variables))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    counters = {dim: xr.Variable((dim,), list(range(n))) for dim, n in sizes.items() if dim not in dataset.variables}
    columns: dict[str, np.ndarray] = {}
    units = {}
    flagged = {
        own: name for name, v in dataset.data_vars.items() for own in str(v.attrs.get("ancillary_variables")).split()
    }
    for name, variable in {**counters, **dataset.variables}.items():
        role = _STANDARD_NAMES.get(str(variable.attrs.get("cf_role", variable.attrs.get("standard_name"))))
        header = role if role and role not in dataset.variables and role not in columns.keys() - counters else str(name)
        if name in counters and name not in further and usual([header], "time") is None:
            continue
        if name in dataset.data_vars and not role:
            variable = _spelled_flags(within_range(variable, header, notes))
        if "flag_meanings" in variable.attrs and name in flagged and f"{flagged[name]} flag" not in columns:
            header = f"{flagged[name]} flag"
        columns[header] = variable.set_dims(sizes).transpose(*dims).to_numpy().ravel()
        if variable.attrs.get("units"):
            units[header] = str(variable.attrs["units"])
    return Table(pd.DataFrame(columns), crs, units)


def _further_dimensions(dataset: xr.Dataset) -> set[Hashable]:
    """The dimensions along which neither the time, the place nor the variable changes, such as depth."""
    known: set[Hashable] = {dim for dim, size in dataset.sizes.items() if size == 1}
    for name, variable in dataset.variables.items():
        standard = str(variable.attrs.get("cf_role", variable.attrs.get("standard_name"))) in _STANDARD_NAMES
        if standard or variable.dtype.kind in "MOSU" or role_of(str(name), *_KEY_ROLES):
            known.update(variable.dims)
    return {dim for dim in dataset.sizes if dim not in known and not role_of(str(dim), *_KEY_ROLES)}


def _without_deeper(dataset: xr.Dataset, further: set[Hashable], options: Options, notes: Notes) -> xr.Dataset:
    """``dataset`` without the variables along ``further`` dimensions, unless they are asked for or are all there is."""
    deeper = [str(name) for name, variable in dataset.data_vars.items() if further.intersection(variable.dims)]
    most = max((len(set(variable.dims) - further) for variable in dataset.data_vars.values()), default=0)
    plain = [
        name
        for name, variable in dataset.data_vars.items()
        if name not in deeper and variable.ndim == most and variable.dtype.kind == "f" and key(str(name)) not in KNOWN
    ]
    asked = [*options.variables, *(options.layout.having("variable", "value") if options.layout else ())]
    if not deeper or not plain or not most or set(map(key, asked)) & set(map(key, deeper)):
        return dataset
    dimension = min(map(str, further.intersection(dataset[deeper[0]].dims)))
    notes.loss(
        f"Left out {listing(deeper)}, along the further dimension {dimension}. To read one, give --variables "
        f"{deeper[0]} --where {dimension}={as_text(dataset[dimension].to_numpy()[0])}."
    )
    return dataset.drop_dims(further)


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """Spread the stations of a CF ragged array over its observations."""
    for name, variable in dataset.variables.items():
        if "sample_dimension" in variable.attrs:
            stations, samples = variable.dims[0], variable.attrs["sample_dimension"]
            owner = pd.RangeIndex(variable.size).repeat(variable.to_numpy().astype(int))
        elif "instance_dimension" in variable.attrs:
            stations, samples, owner = variable.attrs["instance_dimension"], variable.dims[0], variable.to_numpy()
        else:
            continue
        return dataset.drop_vars([name]).isel({stations: xr.Variable(samples, owner.astype(int))})
    return dataset
