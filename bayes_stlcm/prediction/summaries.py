"""Masks of predictions, and summaries over areas and days from their joint draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_stlcm.boundaries import Boundary, BoundarySource
from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.prediction.zones import Zones, ZoneSource, features_of

QUANTITIES = ("mean", "median", "sd", "lower", "upper", "width", "exceedance", "parameter_share", "covered_here")
PERIOD_FORMATS = {"year": "%Y", "month": "%Y-%m", "day": "%Y-%m-%d"}


def variable_of(names: Any, variable: str | None) -> str:
    """The one of ``names`` that ``variable`` means; by default the first."""
    names = [str(name) for name in names]
    found = names[0] if variable is None else matching(variable, names)
    if found is None:
        raise InputError(f"There is no variable {variable!r}. Choose from {', '.join(names)}.")
    return found


def require_grid(maps: xr.Dataset) -> None:
    """Refuse what is not a prediction on a grid."""
    if not isinstance(maps, xr.Dataset) or not {"variable", "time", "y", "x"} <= set(maps.dims):
        raise InputError("This needs a prediction on a grid, with all its axes. Give fit.predict(st.grid(...)).")


def quantities_of(maps: xr.Dataset, variable: str) -> list[str]:
    """The quantities that ``maps`` holds for ``variable``."""
    held = [name for name in QUANTITIES if name in maps or name == "width"]
    has_threshold = "threshold" in maps.coords and bool(maps["threshold"].sel(variable=variable).notnull())
    return [name for name in held if name != "exceedance" or has_threshold]


def cell_size(maps: xr.Dataset) -> tuple[float, float]:
    """The spacing of the nodes in x and y. Along an axis with one node, cells are square."""
    steps = [np.diff(maps[axis].values) for axis in "xy"]
    if any(step.size and not (step.min() > 0 and np.ptp(step) < 1e-6 * step.min()) for step in steps):
        raise InputError("The nodes are not evenly spaced and ascending. Give the grid as predict returned it.")
    dx, dy = (float(step.mean()) if step.size else None for step in steps)
    return dx or dy or 1.0, dy or dx or 1.0


def layer(maps: xr.Dataset, variable: str | None, quantity: str) -> xr.DataArray:
    """One quantity of one variable on (time, any depth, y, x), with CF's ``long_name`` and ``units``."""
    require_grid(maps)
    variable = variable_of(maps["variable"].values, variable)
    if quantity not in (held := quantities_of(maps, variable)):
        cure = "Predict with a threshold for it." if quantity == "exceedance" else f"Choose from {', '.join(held)}."
        raise InputError(f"The prediction has no {quantity!r} of {variable}. {cure}")
    chosen = maps.sel(variable=variable)
    unit = str(chosen["units"].item() or "") if "units" in chosen.coords else ""
    interval = f"{100 * maps.attrs['level']:g} % interval"
    words = {"lower": f"lower end of {interval}", "upper": f"upper end of {interval}", "width": f"width of {interval}"}
    name = words.get(quantity, quantity)
    if quantity == "exceedance":
        name, unit = f"probability above {chosen['threshold'].item():g} {unit}".strip(), "1"
    elif quantity == "mean" and "family" in chosen.coords and chosen["family"] == "binary":
        name = "chance of yes"
    elif quantity == "parameter_share":
        name, unit = "share of the variance due to the parameters", "1"
    elif quantity == "covered_here":
        name, unit = "share of the period assessed", "1"
    values = (_width(chosen) if quantity == "width" else chosen[quantity]).transpose("time", ..., "y", "x")
    label = chosen["label"].item() if "label" in chosen.coords else variable
    values.attrs = {"long_name": f"{label}: {name}", **({"units": unit} if unit else {})}
    return values


def _width(one_variable: xr.Dataset) -> xr.DataArray:
    """Of the intervals. A direction's runs clockwise, perhaps through north."""
    width = one_variable["upper"] - one_variable["lower"]
    return width % 360 if "family" in one_variable.coords and one_variable["family"] == "direction" else width


def local_times(maps: xr.Dataset) -> pd.Index:
    """The times of a prediction, in the data's time zone if they have one."""
    times, zone = pd.Index(np.atleast_1d(maps["time"].values)), maps.attrs.get("time_zone")
    return times.tz_localize("UTC").tz_convert(zone) if zone and times.dtype.kind == "M" else times


def time_labels(maps: xr.Dataset) -> list[str]:
    """The local times as text; for an assessment, its periods."""
    times, period = local_times(maps), maps.attrs.get("period")
    if period == "all":
        return [" to ".join(dict.fromkeys([maps.attrs["first_time"], maps.attrs["last_time"]]))]
    if times.dtype.kind != "M":
        return [f"{t:.12g}" for t in times]
    return list(times.strftime(PERIOD_FORMATS[period]) if period else times.astype(str))


def marked_time_labels(maps: xr.Dataset) -> list[str]:
    """``time_labels``, with the share that was assessed of any period that is not whole."""
    labels = time_labels(maps)
    if "covered" not in maps.coords:
        return labels
    shares = np.atleast_1d(maps["covered"].values)
    return [
        label if share == 1 else f"{label} ({np.floor(1000 * share) / 10:g} % of it)"
        for label, share in zip(labels, shares, strict=True)
    ]


def mask(
    maps: xr.Dataset, data: Data | None = None, *, boundary: BoundarySource | None = None, distance: float | None = None
) -> xr.Dataset:
    """Set a prediction to NaN outside a boundary or far from the stations.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict``.
    data : Data, optional
        The stations that ``distance`` is measured from.
    boundary : GeoJSON path or dict, GeoDataFrame or Shapely geometry, optional
        Polygons in longitude and latitude, unless they name a reference system. If the data have none,
        or the numbers cannot be degrees, they are in the data's x and y.
    distance : float, optional
        The greatest distance from the nearest station, in the units of x and y (km for longitude and latitude).
        It is measured in the plane, so all depths are masked alike.

    Returns
    -------
    xarray.Dataset
    """
    if boundary is None and distance is None:
        return maps
    y, x = xr.broadcast(maps["y"], maps["x"])
    xy, keep = np.column_stack([x.values.ravel(), y.values.ravel()]), np.ones(x.size, dtype=bool)
    if boundary is not None:
        keep &= Boundary.read(boundary, maps.attrs.get("crs")).contains(xy)
    if distance is not None:
        if data is None or not distance > 0:
            raise InputError("Masking by distance needs the data and a positive distance. Give both.")
        keep &= KDTree(data.plane).query(xy)[0] <= distance
    if not keep.any():
        raise InputError(
            "The mask leaves no node. Check that the boundary overlaps the grid and gives longitude before "
            "latitude, or give a longer distance or a finer grid."
        )
    return maps.where(xr.DataArray(keep.reshape(x.shape), dims=x.dims))


def area_mean(
    maps: xr.Dataset, boundary: BoundarySource | None = None, *, zones: ZoneSource | None = None
) -> xr.Dataset:
    """The mean over the predicted nodes of a grid, with its uncertainty.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` with ``draws``.
    boundary : optional
        One area, as for ``mask``. If it holds several features, they are merged, with a warning.
    zones : optional
        Several areas, as for ``assess``. Each gets its own mean, in which a cell counts by its share inside.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``median``, ``sd``, ``lower``, ``upper``, ``draws`` and any ``exceedance``, on (variable, time),
        and along ``zone`` if there are ``zones``. Each of a grid's depths has its own mean.
    """
    require_grid(maps)
    draws = _draws(mask(maps, boundary=boundary))
    if zones is not None:
        return _summarized(_zone_means(draws, Zones.read(zones, maps.attrs.get("crs")), cell_size(maps)), maps)
    if boundary is not None and (count := sum(shape is not None for shape in features_of(boundary)[1])) > 1:
        warn_of_input(
            f"The boundary's {count:,} features are merged into one area. For the mean of each, give them as zones=; "
            "to merge them without this warning, give their union."
        )
    return _summarized(draws.mean(["y", "x"]), maps)


def _zone_means(draws: xr.DataArray, zones: Zones, cell: tuple[float, float]) -> xr.DataArray:
    shares = zones.shares(draws["x"].values, draws["y"].values, cell)
    if not shares.count_nonzero():
        raise InputError("No zone overlaps the grid. Check that the zones give longitude before latitude.")

    def means(maps: np.ndarray) -> np.ndarray:
        rows = maps.reshape(-1, shares.shape[0])
        weight = np.isfinite(rows) @ shares
        return (np.nan_to_num(rows) @ shares / np.where(weight > 0, weight, np.nan)).reshape(*maps.shape[:-2], -1)

    found = xr.apply_ufunc(means, draws, input_core_dims=[["y", "x"]], output_core_dims=[["zone"]])
    return found.assign_coords(zone=list(zones.names))


def daily_maximum(maps: xr.Dataset, *, day_length: float | None = None) -> xr.Dataset:
    """The greatest value among each local day's predicted times, with its uncertainty.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` with ``draws``, on a grid or at points, or from ``area_mean``.
    day_length : float, optional
        Where times are numbers, the length of a day; the first begins at 0.

    Returns
    -------
    xarray.Dataset
        Like ``maps``, with the start of each day as its ``time``, and the number of times in it as ``times``.
    """
    draws, times = _draws(maps), local_times(maps)
    if times.dtype.kind == "M":
        day = times.tz_localize(None).normalize().to_numpy()
    elif day_length is not None and day_length > 0:
        day = np.floor(times.to_numpy() / day_length + 1e-9) * day_length
    else:
        raise InputError("The times are numbers, not dates. Give the length of a day in them as day_length.")
    dim = maps["time"].dims[0]
    place = [name for name in ("x", "y", "depth") if name in maps.coords and maps[name].dims == (dim,)]
    keys = [*(maps[name].values for name in place), day]
    groups = list(pd.Series(day).groupby(keys).indices.values())
    first, axis = [rows[0] for rows in groups], draws.get_axis_num(dim)
    highest = np.stack([draws.values.take(rows, axis).max(axis) for rows in groups], axis)
    daily = draws.isel({dim: first}).copy(data=highest)
    daily = daily.assign_coords(time=(dim, day[first]), times=(dim, [rows.size for rows in groups]))
    found = _summarized(daily, maps)
    found.attrs.pop("time_zone", None)  # the days are local dates already
    return found


def _draws(maps: xr.Dataset) -> xr.DataArray:
    if "draws" not in maps or maps.sizes["draw"] < 2:
        raise InputError("This summary needs joint draws. Predict with draws=200, say.")
    if "family" in maps.coords and (directions := maps["variable"].values[maps["family"] == "direction"]).size:
        raise InputError(
            f"{directions[0]} is a direction, which has no mean or maximum of this kind. Leave it out, as in "
            f"maps.drop_sel(variable=[{str(directions[0])!r}])."
        )
    return maps["draws"]


def summary_of_draws(draws: np.ndarray, level: float, threshold: np.ndarray) -> dict[str, np.ndarray]:
    """The quantities (...) of a prediction, from ``draws`` (count, ...); ``exceedance`` if any ``threshold`` is finite.

    Weibull's positions give the interval its ``level`` for a further draw. That of whole numbers ends on whole numbers.
    """
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0, method="weibull")
    whole = np.all(draws == np.round(draws), axis=0)
    deviations = draws - median  # so that equal draws have exactly their value as the mean, and an sd of 0
    found = {
        "mean": median + deviations.mean(axis=0),
        "median": np.where(whole, np.floor(median), median),
        "sd": deviations.std(axis=0, ddof=1),
        "lower": np.where(whole, np.floor(lower), lower),
        "upper": np.where(whole, np.ceil(upper), upper),
    }
    if np.isfinite(threshold).any():
        found["exceedance"] = np.where(np.isnan(median + threshold), np.nan, np.mean(draws > threshold, axis=0))
    return found


def _summarized(draws: xr.DataArray, maps: xr.Dataset) -> xr.Dataset:
    draws = draws.transpose("draw", ...)
    one = draws.isel(draw=0, drop=True)
    threshold = maps["threshold"] if "exceedance" in maps else xr.DataArray(np.nan)
    found = summary_of_draws(draws.values, maps.attrs["level"], threshold.broadcast_like(one).values)
    method = f"{maps.attrs.get('method', '')}; summarized from {draws.sizes['draw']} joint draws"
    quantities = {name: one.copy(data=values) for name, values in found.items()}
    return xr.Dataset({**quantities, "draws": draws}, attrs={**maps.attrs, "method": method})
