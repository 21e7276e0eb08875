"""An assessment as a table, and as GeoJSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import shapely.ops
import xarray as xr

from bayes_stlcm.boundaries import cut_at_antimeridian
from bayes_stlcm.data.provenance import stamp_in
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, write_csv, write_text
from bayes_stlcm.prediction.export import safe_names
from bayes_stlcm.prediction.summaries import time_labels

WHERE = ("zone", "station", "lon", "lat", "x", "y", "depth")
WHAT = ("period", "statistic", "label", "units")
EXPOSED = {"exposed": "mean", "exposed_lower": "lower", "exposed_upper": "upper"}
RESULTS = ("mean", "median", "sd", "lower", "upper", "threshold", "exceedance", "measured", "covered", "weight")
OFFICIAL = ("official", "capture", "judged", "verdict", "outside")


def require_assessment(result: xr.Dataset) -> None:
    """Refuse what ``assess`` did not return."""
    if (
        not isinstance(result, xr.Dataset)
        or "period" not in result.attrs
        or not {"variable", "time"} < set(result.dims)
    ):
        raise InputError("This needs a result of st.assess, with all its axes. Select with lists, as in time=[...].")


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each place or zone, any depth, period and statistic, in that order."""
    require_assessment(result)
    places = [dim for dim in ("zone", "place", "y", "x", "depth") if dim in result.dims]
    named = result.drop_vars(["geometry", "covered"], errors="ignore").assign_coords(
        period=("time", time_labels(result))
    )
    table = named.to_dataframe([*places, "time", "variable"]).reset_index()
    table = table.rename(columns={"variable": "statistic", "covered_here": "covered"})
    if "zone" in table and table["is_condition"].any():
        for name, quantity in EXPOSED.items():
            table[name] = (table[quantity] * table["weight"]).where(table["is_condition"])
    if "exceedance" not in table:
        table = table.drop(columns="threshold")
    if "lon" in table:
        table = table.drop(columns=["x", "y"])
    return table[[name for name in (*WHERE, *WHAT, *RESULTS, *OFFICIAL, *EXPOSED, "on_grid") if name in table]]


def write_table(result: xr.Dataset, path: PathLike) -> None:
    """Write an assessment as CSV, or its zones or places as GeoJSON.

    Parameters
    ----------
    result : xarray.Dataset
        From ``assess``.
    path : path
        A ``.csv`` file gets a row for each place or zone, period and statistic. A ``.geojson`` file gets a feature for
        each place or zone, with properties such as ``days_2005_mean``; it is in longitude and latitude if the data's
        reference system is known. For a zone's share, ``exposed`` is that share of its ``weight``, such as people.
        With depth, each row and feature is of one ``depth``, in the data's unit.
    """
    table, kind = as_table(result), Path(path).suffix.lower()
    if kind == ".csv":
        write_csv(table, path, stamp_in(result.attrs))
    elif kind in (".geojson", ".json"):
        write_text(json.dumps(_collection(result, table), allow_nan=False, ensure_ascii=False), path)
    else:
        raise InputError(f"Cannot tell what to write to {path}. End its name in .csv or .geojson.")


def _collection(result: xr.Dataset, table: pd.DataFrame) -> dict[str, Any]:
    shapes, names = _shapes(result), safe_names(result["variable"].values)
    size = len(table) // len(shapes)
    first = table[:size]
    stems = first["statistic"].map(names) + "_" + first["period"].str.replace(r"\W+", "_", regex=True)
    quantities = [name for name in (*RESULTS, *OFFICIAL, *EXPOSED) if name in table and name != "threshold"]
    wide = table[quantities].replace({"verdict": {"": None}}).to_numpy(object).reshape(len(shapes), -1)
    properties = pd.DataFrame(wide, columns=[f"{stem}_{name}" for stem in stems for name in quantities])
    where = table[[name for name in ("zone", "station", "depth", "on_grid") if name in table]][::size].reset_index(
        drop=True
    )
    properties = where.join(properties.dropna(axis="columns", how="all"))
    rows = properties.astype(object).where(properties.notna(), None).to_dict("records")
    about = result[["label", "units", "definition", "threshold"]].to_dataframe().rename(index=names)
    return {
        "type": "FeatureCollection",
        **stamp_in(result.attrs),
        "level": result.attrs["level"],
        "statistics": json.loads(about.to_json(orient="index")),
        "features": [
            {"type": "Feature", "properties": row, "geometry": None if shape.is_empty else shape.__geo_interface__}
            for row, shape in zip(rows, shapes, strict=True)
        ],
    }


def _shapes(result: xr.Dataset) -> list[shapely.Geometry]:
    """Of the zones or places, as RFC 7946 wants them: in degrees, cut at 180°, with outer rings anticlockwise."""
    if "zone" in result.dims:
        shapes = shapely.from_wkt(result["geometry"].values.repeat(result.sizes.get("depth", 1)))
    elif "place" in result.dims:
        shapes = shapely.points(result["x"].values, result["y"].values)
    else:
        raise InputError("GeoJSON is for zones and places. Write a grid with st.write_geotiff or st.write_netcdf.")
    if crs := result.attrs.get("crs"):
        to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
        shapes = shapely.transform(shapes, lambda xy: np.column_stack(to_degrees.transform(*xy.T)).round(7))
        shapes = list(map(cut_at_antimeridian, shapes))
    return [shape if shape.is_empty else shapely.ops.orient(shape) for shape in shapes]
