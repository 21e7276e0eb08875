"""The reference system of a NetCDF variable, by the CF conventions."""

import json
import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from bayes_stlcm.data.names import listing
from bayes_stlcm.readers.applying.places import LENGTHS
from bayes_stlcm.readers.applying.sites import in_unit
from bayes_stlcm.readers.cells.units import unit_of
from bayes_stlcm.readers.sources.cf import stated

_OF_CF = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_AS_TEXT = ("crs", "epsg_code", "proj4", "proj4_params")


class UnusableMapping(Exception):
    """A file states a reference system that cannot be used. The message says why, as a clause."""


def is_mapping(variable: xr.Variable) -> bool:
    """Whether a variable only carries a reference system."""
    return variable.size <= 1 and bool(variable.attrs.keys() & {*_OF_CF, *_AS_TEXT})


def named_mapping(variable: xr.Variable, axes: Collection[str]) -> str | None:
    """The mapping that ``variable`` names for these ``axes``, also in the form "lambert: x y wgs84: lat lon"."""
    text = stated(variable, "grid_mapping")
    if ":" not in text:
        return text or None
    entries = re.findall(r"(\S+):((?:\s*[^\s:]+(?!\S))*)", text)
    return next((name for name, coordinates in entries if set(coordinates.split()).intersection(axes)), None)


def crs_of(dataset: xr.Dataset, variable: xr.Variable, axes: Collection[str], unit: str) -> pyproj.CRS | None:
    """The system of the ``axes`` of ``variable``, which are in ``unit``; None if the file states none.

    It is the mapping that the variable names; failing that its own attributes, the file's only mapping, or the file's
    attributes.
    """
    name = named_mapping(variable, axes)
    if name in dataset.variables:
        if crs := _from_attributes(dataset.variables[name].attrs, unit):
            return crs
        raise UnusableMapping(f"its grid mapping {name} names no projection")
    if crs := _from_attributes(variable.attrs, unit, strict=False):
        return crs
    if name is None and stated(variable, "grid_mapping"):  # its mappings are all for other axes
        return None
    mappings = {name: _from_attributes(v.attrs, unit) for name, v in dataset.variables.items() if is_mapping(v)}
    systems = list(mappings.values())
    if any(crs != systems[0] for crs in systems):
        raise UnusableMapping(f"it does not say which of the grid mappings {listing(mappings)} is its own")
    return systems[0] if systems else _from_attributes(dataset.attrs, unit, strict=False)


def _from_attributes(attrs: Mapping[Any, Any], unit: str, *, strict: bool = True) -> pyproj.CRS | None:
    """Unless ``strict``, attributes that only resemble a reference system are passed over."""
    length = LENGTHS.get(unit_of(unit))
    text = next((attrs[name] for name in _AS_TEXT if name in attrs), None)
    try:
        if attrs.keys() & _OF_CF:
            crs = _from_cf(json.dumps(_in_metres(attrs, length), default=str, sort_keys=True))
        elif text is not None:
            crs = pyproj.CRS.from_user_input(text)
        else:
            return None
    except (pyproj.exceptions.CRSError, LookupError, TypeError, ValueError) as error:
        if not strict:
            return None
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise UnusableMapping(f"its grid mapping is not understood ({reason})") from error
    return in_unit(crs, length) if crs.is_projected else crs


@lru_cache(maxsize=64)
def _from_cf(parameters: str) -> pyproj.CRS:
    """The system of CF's parameters, as JSON. PROJ takes half a second over it, and every file of a folder asks."""
    # The subclasses that from_cf returns fail in some of their own methods.
    return pyproj.CRS(pyproj.CRS.from_cf(json.loads(parameters)).srs)


def _in_metres(attrs: Mapping[Any, Any], length: str | None) -> dict[str, Any]:
    """Plain parameters for pyproj, which wants the false origin in metres. CF gives it in the unit of the axes."""
    plain = {name: np.squeeze(v).tolist() if isinstance(v, np.ndarray | np.generic) else v for name, v in attrs.items()}
    for name in plain.keys() & {"false_easting", "false_northing"}:
        plain[name] = float(plain[name]) * unit_of(length or "m").scale
    return plain


def is_rotated(crs: pyproj.CRS) -> bool:
    """Whether a system's degrees are counted from a displaced pole."""
    return crs.is_geographic and crs.is_derived
