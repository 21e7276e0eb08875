"""NetCDF files and xarray objects as tables, by the CF conventions."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.names import KNOWN, role_of, usual
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.sources.cf import loaded, part_of, stated, within_range, without_fill
from bayes_stlcm.readers.sources.cf_mappings import is_mapping
from bayes_stlcm.readers.sources.cf_times import as_dates, forecast_of, holds_dates, valid_times
from bayes_stlcm.readers.sources.netcdf_places import with_system
from bayes_stlcm.readers.table import Notes, Table, as_text, check_rows

_QUALITY = {"good", "bad", "valid", "invalid", "pass", "fail", "suspect", "ok"}
_KEY_ROLES = ("station", "x", "y", "lon", "lat", "time", "index", "year", "month", "day", "hour", "quantity")


def _spelled_flags(variable: xr.Variable) -> xr.Variable:
    """Flags as the words that their attributes give them."""
    codes, meanings = np.ravel(variable.attrs.get("flag_values", [])), str(variable.attrs.get("flag_meanings")).split()
    if codes.size != len(meanings) or not _QUALITY.intersection("_".join(meanings).lower().split("_")):
        return variable
    words = pd.Series(variable.to_numpy().ravel()).map(dict(zip(codes, meanings, strict=True)))
    return variable.copy(data=words.astype(object).replace("_", " ", regex=True).to_numpy().reshape(variable.shape))


def from_xarray(source: xr.Dataset | xr.DataArray, options: Options, notes: Notes, path: str = "the dataset") -> Table:
    """A row for each element of the largest array."""
    dataset = source if isinstance(source, xr.Dataset) else source.to_dataset(name=source.name or "value")
    whole = dataset
    depth = _depth_in(dataset, options)
    auxiliary = [name for name in _auxiliary(dataset) if name != depth]
    dataset = _with_valid_time(_unragged(dataset.drop_vars(auxiliary), path))
    if not dataset.data_vars:
        dataset = dataset.reset_coords()
    further = _further_dimensions(dataset)
    downwards = further.intersection(dataset[depth].dims if depth else ())
    further -= downwards
    dataset = _without_deeper(dataset, further, options, notes)
    if downwards:
        dataset = _without_depthless(dataset, str(depth), downwards, options, notes)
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
        role = part_of(variable)
        header = role if role and role not in dataset.variables and role not in columns.keys() - counters else str(name)
        if name in counters and name not in further and usual([header], "time") is None:
            continue
        variable = without_fill(loaded(variable, path))
        if holds_dates(variable):
            variable = as_dates(name, variable)
        elif name in dataset.data_vars and not role:
            variable = _spelled_flags(within_range(variable, header, notes))
        if "flag_meanings" in variable.attrs and name in flagged and f"{flagged[name]} flag" not in columns:
            header = f"{flagged[name]} flag"
        columns[header] = variable.set_dims(sizes).transpose(*dims).to_numpy().ravel()
        if "units" in variable.attrs and stated(variable, "units"):
            units[header] = stated(variable, "units")
    return with_system(Table(pd.DataFrame(columns), units=units, stamps=_stamps(whole, path)), whole, notes)


def _stamps(dataset: xr.Dataset, path: str) -> str | None:
    """Whether the times lie at the "start" or the "end" of their bounds; None if they have none, or lie between."""
    for name, time in dataset.variables.items():
        edges = stated(time, "bounds") or time.encoding.get("bounds")
        if edges not in dataset.variables or not holds_dates(time):
            continue
        time, bounds = loaded(time, path), loaded(dataset.variables[edges], path)
        if bounds.shape != (*time.shape, 2) or (time.dtype.kind == "M" and not holds_dates(bounds)):
            continue
        marked = as_dates(name, time).to_numpy()[..., None] == np.sort(as_dates(edges, bounds, time).to_numpy())
        at_start, at_end = marked.reshape(-1, 2).all(axis=0)
        if at_start != at_end:
            return "end" if at_end else "start"
    return None


def _auxiliary(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that make no column: bounds, grid mappings, and scalars that say neither where nor when."""
    edges = {stated(v, attribute) for v in dataset.variables.values() for attribute in ("bounds", "climatology")}
    forecast = forecast_of(dataset, list(dataset.dims)) or ()
    return [
        name
        for name, variable in dataset.variables.items()
        if name in edges
        or (is_mapping(variable) and not part_of(variable) and key(str(name)) not in KNOWN)
        or (variable.ndim == 0 and not part_of(variable) and key(str(name)) not in KNOWN and name not in forecast)
    ]


def _with_valid_time(dataset: xr.Dataset) -> xr.Dataset:
    """A forecast with no other time than that for which it is valid. Runs that overlap stay, to choose among."""
    forecast = forecast_of(dataset, list(dataset.dims))
    if forecast is None or not (forecast.run or forecast.lead):
        return dataset
    times = valid_times(dataset, forecast)
    kept = forecast.lead if sum(size > 1 for size in times.shape) > 1 else None
    dataset = dataset.drop_vars([name for name in forecast if name and name != kept])
    return dataset.assign_coords({"valid_time" if "time" in dataset.dims else "time": times.to_base_variable()})


def _further_dimensions(dataset: xr.Dataset) -> set[Hashable]:
    """The dimensions along which neither the time, the place nor the variable changes, such as depth."""
    known: set[Hashable] = {dim for dim, size in dataset.sizes.items() if size == 1}
    for name, variable in dataset.variables.items():
        if (
            part_of(variable)
            or variable.dtype.kind in "OSU"
            or holds_dates(variable)
            or role_of(str(name), *_KEY_ROLES)
        ):
            known.update(variable.dims)
    return {dim for dim in dataset.sizes if dim not in known and not role_of(str(dim), *_KEY_ROLES)}


def _depth_in(dataset: xr.Dataset, options: Options) -> str | None:
    """The variable that is asked for as the depth, if the dataset has it."""
    for name in options.depth_columns:
        if found := matching(name, list(map(str, dataset.variables))):
            return found
        if matching(name, list(map(str, dataset.dims))):
            raise InputError(f"The dimension {name} has no coordinate. Name the variable that holds its depths.")
    return None


def _without_depthless(
    dataset: xr.Dataset, depth: str, downwards: set[Hashable], options: Options, notes: Notes
) -> xr.Dataset:
    """``dataset`` without the series that have no depth, which would be repeated at each. Covariates stay."""
    asked = {
        key(name) for name in (*options.covariates, *(options.layout.having("covariate") if options.layout else ()))
    }
    times = {
        dim for name, v in dataset.variables.items() if holds_dates(v) or role_of(str(name), "time") for dim in v.dims
    }
    depthless = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if times.intersection(variable.dims) and not downwards.intersection(variable.dims)
        if not (part_of(variable) or holds_dates(variable) or key(str(name)) in KNOWN | asked)
    ]
    if depthless:
        notes.loss(
            f"Left out {listing(depthless)}: not along {depth}. --covariates reads such a series as a covariate."
        )
    return dataset.drop_vars(depthless)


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
        f"{deeper[0]} --where {dimension}={as_text(dataset[dimension].to_numpy()[0])}. If that is a depth, "
        f"--depth {dimension} reads all."
    )
    return dataset.drop_dims(further)


def _unragged(dataset: xr.Dataset, path: str) -> xr.Dataset:
    """Spread the stations of a CF ragged array over its observations. Room that was kept for more is left out."""
    for name, variable in dataset.variables.items():
        counts, indexes = stated(variable, "sample_dimension"), stated(variable, "instance_dimension")
        if variable.ndim != 1 or not (counts or indexes):
            continue
        if (counts or indexes) not in dataset.dims or variable.dtype.kind not in "iuf":
            raise InputError(f"{name} ties the observations to {counts or indexes!r}, which is no dimension. Mend it.")
        numbers = without_fill(loaded(variable, path)).to_numpy()
        if counts:
            stations, samples = variable.dims[0], counts
            ends = np.cumsum(np.where(numbers > 0, numbers, 0))
            owner = np.searchsorted(ends, np.arange(dataset.sizes[samples]), side="right")
            used = np.flatnonzero(owner < variable.size)
            fits = ends.max(initial=0) <= dataset.sizes[samples]
        else:
            stations, samples, owner = indexes, str(variable.dims[0]), numbers
            used = np.flatnonzero(owner >= 0)
            fits = np.all(owner[used] < dataset.sizes[stations])
        if not fits:
            raise InputError(f"{name} counts more {counts or indexes} than the file has. Export it again.")
        dataset = dataset.drop_vars([name]).isel({samples: used} if used.size < owner.size else {})
        return _unragged(dataset.isel({stations: xr.Variable(samples, owner[used].astype(int))}), path)
    return dataset
