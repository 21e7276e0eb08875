"""The reference system of the stations in a NetCDF file."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from bayes_stlcm.data.frame import transformer
from bayes_stlcm.readers.cells.names import role_of, usual
from bayes_stlcm.readers.sources.cf import part_of, stated
from bayes_stlcm.readers.sources.cf_mappings import UnusableMapping, crs_of, is_rotated
from bayes_stlcm.readers.table import Notes, Table

MISPLACED = 1000.0
"""The metres by which a mapping may miss a file's longitudes and latitudes: those may have only two decimals."""


def with_system(table: Table, dataset: xr.Dataset, notes: Notes) -> Table:
    """The ``table`` of a dataset with the system of its coordinates, checked against its longitudes and latitudes."""
    plane, degrees = _pair(table, "x", "y"), _pair(table, "lon", "lat")
    parts = ("x", "y") if plane else ("lon", "lat")
    axes = [str(name) for name, v in dataset.variables.items() if part_of(v) in parts or role_of(str(name), *parts)]
    mapped = [v for v in dataset.variables.values() if stated(v, "grid_mapping") or "crs" in v.attrs]
    try:
        crs = crs_of(dataset, next(iter(mapped), xr.Variable((), 0)), axes, table.unit(plane[0]) if plane else "")
    except UnusableMapping as error:
        if not degrees:
            notes.alarm(f"The file's reference system is not known: {error}. Give --crs.")
        return table
    if crs is None:
        return table
    if is_rotated(crs):
        if plane and not degrees:
            lon, lat = _in_degrees(table.cells[plane], crs)
            table = replace(table, cells=table.cells.assign(lon=lon, lat=lat))
        return table.without(plane)
    if crs.is_geographic:
        return replace(table, crs=crs if _has_datum(crs) else pyproj.CRS(4326))
    if plane and degrees and _disagree(table.cells[plane + degrees], crs):
        notes.alarm(f"The grid mapping puts the stations elsewhere than {' and '.join(degrees)}, which were used.")
        return table
    return replace(table, crs=crs)


def _pair(table: Table, *roles: str) -> list[str]:
    """The two columns of numbers with these roles; [] unless there are both."""
    found = [name for role in roles if (name := usual(table.columns, role)) and table.cells[name].dtype.kind in "iuf"]
    return found if len(found) == 2 else []


def _in_degrees(places: pd.DataFrame, crs: pyproj.CRS) -> tuple[np.ndarray, np.ndarray]:
    return transformer(crs, 4326).transform(*places.to_numpy(float).T)


def _has_datum(crs: pyproj.CRS) -> bool:
    """Whether degrees come with more than an ellipsoid, which alone gives nothing to shift them by."""
    is_named = crs.datum is None or crs.datum.name.lower() not in ("undefined", "unknown")
    return is_named or bool(crs.prime_meridian and crs.prime_meridian.longitude)


def _disagree(places: pd.DataFrame, crs: pyproj.CRS) -> bool:
    """Whether the first two columns of ``places``, in ``crs``, lie elsewhere than the degrees in the other two."""
    sample = places.iloc[:: len(places) // 10_000 + 1].dropna()
    if sample.empty:
        return False
    lon, lat = sample.iloc[:, 2:].to_numpy(float).T
    miss = pyproj.Geod(ellps="WGS84").inv(*_in_degrees(sample.iloc[:, :2], crs), lon, lat)[2]
    return not np.median(miss) < MISPLACED
