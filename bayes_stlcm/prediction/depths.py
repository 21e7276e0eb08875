"""The depths of a result: a dimension of grids and zones, a coordinate of places, or the one that was selected."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_stlcm.data.names import listing
from bayes_stlcm.errors import InputError

VERTICAL = {"standard_name": "depth", "positive": "down", "axis": "Z"}  # by the CF conventions


def depths_in(result: xr.Dataset) -> list[float]:
    """The distinct ones, the shallowest first; none if the data had no depth."""
    return np.unique(result["depth"].values).tolist() if "depth" in result.coords else []


def depth_unit(result: xr.Dataset) -> str | None:
    """That of a result with depth, if it is known."""
    return result["depth"].attrs.get("units")


def depth_words(depth: float, unit: str | None) -> str:
    """As in a title: "depth 5 m"."""
    return f"depth {depth:g} {unit or ''}".strip()


def with_depth(label: str, result: xr.Dataset) -> str:
    """``label``, followed by the depth of a result that has only one."""
    depths = depths_in(result)
    return ", ".join(filter(None, [label, depth_words(depths[0], depth_unit(result))])) if len(depths) == 1 else label


def is_at(depths: ArrayLike, depth: float) -> np.ndarray:
    """Which ``depths`` are this one, to the six digits of a title."""
    return np.isclose(np.asarray(depths, dtype=float), depth, rtol=5e-6, atol=1e-12)


def depth_among(depths: Sequence[float], depth: float | None, owner: str = "The result") -> float:
    """The one of the ascending ``depths`` that ``depth`` means; by default the first."""
    if not depths:
        raise InputError(f"{owner} has no depths. Leave out depth, or read the data with depth= (--depth).")
    if depth is None:
        return depths[0]
    try:
        wanted = float(str(depth))
    except ValueError:
        wanted = np.nan
    if not is_at(depths, wanted).any():
        offered = listing([f"{each:g}" for each in depths], 12)
        raise InputError(f"{owner} has no depth {depth}. Give one number of these: {offered}.")
    return min(depths, key=lambda each: abs(each - wanted))


def at_depths(result: xr.Dataset, depths: Sequence[float]) -> xr.Dataset:
    """What the result holds at these of its depths, with all its dimensions."""
    if not depths or not result["depth"].dims:
        return result
    return result.isel({result["depth"].dims[0]: np.isin(result["depth"].values, depths)})


def at_depth(result: xr.Dataset, depth: float | None = None) -> xr.Dataset:
    """The result at one depth, by default the shallowest, which becomes a scalar. One without depth stays as it is."""
    if depth is None and "depth" not in result.coords:
        return result
    depth = depth_among(depths_in(result), depth)
    found = at_depths(result, [depth])
    if "depth" in found.dims:
        return found.isel(depth=0)
    return found.assign_coords(depth=((), depth, result["depth"].attrs))


def narrowed(result: xr.Dataset, depth: float | None) -> xr.Dataset:
    """The result at the given ``depth`` alone, or else at all."""
    return result if depth is None else at_depth(result, depth)


def each_depth(result: xr.Dataset) -> list[xr.Dataset]:
    """The result at each of its depths, from the top down; or itself, if it has none."""
    return [at_depth(result, depth) for depth in depths_in(result)] or [result]


def with_depth_axis(maps: xr.Dataset) -> xr.Dataset:
    """A grid whose depth, if it has any, is an ascending dimension."""
    if "depth" not in maps.coords:
        return maps
    if "depth" in maps.dims:
        return maps.sortby("depth")
    return maps.expand_dims("depth").assign_coords(depth=("depth", depths_in(maps), maps["depth"].attrs))
