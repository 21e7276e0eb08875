"""Predictions in the user's units, as an xarray Dataset."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayes_stlcm.data.frame import SECONDS, Frame
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.data.record import nearby
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.prediction.depths import VERTICAL
from bayes_stlcm.prediction.prediction import Prediction
from bayes_stlcm.prediction.search import Search
from bayes_stlcm.solvers.problem import Targets


def flat_targets(targets: Grid | Points, study: Study) -> tuple[Targets, np.ndarray]:
    """The targets that have all their covariates, and which of all they are."""
    data, trend = study.data, study.trend
    xy, t, covariates = _broadcasting(targets, data.frame)
    design = trend.design(t, covariates).reshape(t.size, -1)
    exposures = _exposures(covariates, t.shape, study)
    xy = np.broadcast_to(xy, (*t.shape, xy.shape[-1])).reshape(t.size, -1)
    t = t.ravel()
    known = np.isfinite(np.column_stack([design, *exposures.values()])).all(axis=1)
    attributes = design[known][:, [1 + trend.covariates.index(name) for name in trend.attributes]]
    attributes += [trend.centres[trend.covariates.index(name)] for name in trend.attributes]
    places, t = _snapped(np.hstack([xy[known], attributes]), t[known], study)
    columns = {name: x[known] for name, x in exposures.items()}
    named = targets.stations[known] if isinstance(targets, Points) and targets.stations is not None else None
    return Targets(places, t, design[known], columns=columns, stations=named), known


def _broadcasting(targets: Grid | Points, frame: Frame) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The places (..., 2 or 3), times and covariates, which broadcast to the shape of the times.

    That is (n,) for points, and (times, depths, ny, nx) for a grid.
    """
    if isinstance(targets, Grid):
        nodes = targets.nodes
        xy = nodes.reshape(-1, targets.y.size, targets.x.size, nodes.shape[1])
        t = np.broadcast_to(targets.t[:, None, None, None], (targets.t.size, *xy.shape[:-1]))
        covariates = {name: np.expand_dims(np.array(x, ndmin=3), 1) for name, x in targets.covariates.items()}
    else:
        xy, t, covariates = targets.xy, targets.t, dict(targets.covariates)
    frame.require_axes(xy.shape[-1])
    return xy, t, covariates | {name: xy[..., 2] for name in frame.axes[2:]}


def _exposures(covariates: Mapping[str, np.ndarray], shape: tuple[int, ...], study: Study) -> dict[str, np.ndarray]:
    """Those that the targets have, as arrays (n,). A target with an exposure of 0 is not predicted."""
    found = {}
    for name in study.observation.exposures:
        if name in covariates:
            values = np.broadcast_to(covariates[name], shape).ravel()
            if np.any(values < 0):
                raise InputError(f"Target {np.argmax(values < 0) + 1} has a negative {name}. Give 0 or more.")
            found[name] = np.where(values > 0, values, np.nan)
    return found


def _snapped(places: np.ndarray, t: np.ndarray, study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Places and times within rounding error of observed ones, moved onto them: a nugget tells the two apart.

    A place that is moved onto a station takes its attributes too.
    """
    site = study.results.sites_at(places)
    places[site >= 0] = study.results.places[site[site >= 0]]
    times = np.unique(study.data.t)
    step = nearby(times[:, None], t[:, None], 1e-7 * study.data.step)
    return places, np.where(step < times.size, times.take(step, mode="clip"), t)


def checked_thresholds(thresholds: Mapping[str, float] | None, variables: tuple[str, ...]) -> np.ndarray:
    """One threshold per variable, NaN where there is none. Names match in any letter case."""
    limits, folded = np.full(len(variables), np.nan), [name.casefold() for name in variables]
    if thresholds is not None and not hasattr(thresholds, "items"):
        raise InputError(f"Give the thresholds by variable, as in thresholds={{{variables[0]!r}: 50}}.")
    for name, given in ({} if thresholds is None else thresholds).items():
        if np.size(given) != 1:
            raise InputError(
                f"The threshold of {name} holds {np.size(given):,} values. Give one number for each variable. For "
                "several limits, or one that changes from place to place, ask for draws and compare those."
            )
        value = np.ravel(given)[0]
        if str(name).casefold() not in folded or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"The threshold {name}={given!r} needs a number and one of {', '.join(variables)}.")
        limits[variables.index(name) if name in variables else folded.index(name.casefold())] = value
    return limits


def check_level(level: float) -> None:
    """Refuse an interval's level outside (0, 1)."""
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. Give a probability between 0 and 1, such as 0.9.")


def check_draws(draws: int, seed: int) -> None:
    """Refuse a negative number of draws, or a negative seed."""
    if draws < 0 or seed < 0:
        raise InputError("draws and seed cannot be negative. Give 0 or more.")


def coordinates(targets: Grid | Points, study: Study) -> tuple[dict[str, Any], dict[str, int]]:
    """The coordinates of a prediction, and its dimensions after ``variable``."""
    frame = study.data.frame
    time = frame.clock.decode(targets.t)
    time = time.tz_convert("UTC").tz_localize(None) if getattr(time, "tz", None) else time
    places: tuple[str, ...]
    depths: tuple[str, np.ndarray | None]
    if isinstance(targets, Grid):
        places = "y", "x"
        coords: dict[str, Any] = {"time": time, **targets.axes}
        sizes = {dim: len(along) for dim, along in coords.items()}
        depths = "depth", targets.depths
    else:
        places = ("point",)
        sizes = {"point": targets.t.size}
        coords = {"time": (places, np.asarray(time)), "x": (places, targets.xy[:, 0]), "y": (places, targets.xy[:, 1])}
        depths = "point", targets.xy[:, -1]
    coords |= depth_coordinate(*depths, frame)
    if frame.geographic:
        for name, values in zip(("lon", "lat"), frame.unproject(targets.xy[:, :2]).T, strict=True):
            coords[name] = places, values.reshape([sizes[dim] for dim in places])
    return coords, sizes


def depth_coordinate(dimension: str, depths: np.ndarray | None, frame: Frame) -> dict[str, Any]:
    """A result's coordinate ``depth`` along this ``dimension``, if the ``frame`` has depth."""
    if frame.depth is None:
        return {}
    units = {"units": frame.depth_unit} if frame.depth_unit else {}
    return {"depth": (dimension, depths, VERTICAL | {"long_name": frame.depth} | units)}


def as_dataset(
    targets: Grid | Points,
    study: Study,
    known: np.ndarray,
    prediction: Prediction,
    n_draws: int,
    seed: int,
    level: float,
    limits: np.ndarray,
) -> xr.Dataset:
    """The ``prediction`` of the ``known`` targets, summarized."""
    data = study.data
    coords, sizes = coordinates(targets, study)
    dims = "variable", *sizes
    shape = len(data.variables), *sizes.values()
    summaries = _summaries(prediction, known, level, limits)
    ds = xr.Dataset({name: (dims, values.reshape(shape)) for name, values in summaries.items()}, coords)
    if n_draws:
        # Single precision halves the largest array, and is far finer than the draws' own spread.
        stack = np.full((n_draws, len(data.variables), known.size), np.nan, dtype=np.float32)
        for row, draw in zip(stack, prediction.draws(n_draws, seed), strict=False):
            row[:, known] = draw
        ds["draws"] = ("draw", *dims), stack.reshape(n_draws, *shape)
    ds = ds.assign_coords(_variable_coordinates(study, targets, limits))
    missing = int(np.isnan(summaries["mean"]).sum())
    ds.attrs = {"level": level, "method": prediction.method, "missing": missing, **stamp(data)}
    ds.attrs["last_observed"] = _last_observed(study)
    if isinstance(targets, Grid) and targets.fixed:
        ds.attrs["for_sites"] = targets.for_sites
    clock = data.frame.clock
    if clock.stamps == "end" and clock.step and clock.unit in SECONDS:
        ds.attrs["seconds_before"] = clock.step * SECONDS[clock.unit]  # the span that each time ends
    frame = {"crs": data.frame.crs, "space_unit": data.frame.space_unit, "time_zone": data.frame.clock.zone}
    return ds.assign_attrs({name: value for name, value in frame.items() if value})


def _summaries(prediction: Prediction, known: np.ndarray, level: float, limits: np.ndarray) -> dict[str, np.ndarray]:
    """Arrays (p, all targets) by name, which are NaN where a target is not ``known``."""
    names = ["mean", "sd", "lower", "upper", "parameter_share", "exceedance", "median"]
    if not np.isfinite(limits).any():
        names.remove("exceedance")
    summaries = {name: np.full((limits.size, known.size), np.nan) for name in names}
    variables, between = prediction.variables, prediction.between

    def summarize(job: tuple[int, slice]) -> dict[str, np.ndarray]:
        a, chunk = job
        predictive = variables[a].take(chunk)
        found = predictive.summary(level)
        variance = predictive.working().variance
        found["parameter_share"] = between[a][chunk] / np.where(variance == 0, np.inf, variance)
        if np.isfinite(limits[a]):
            found["exceedance"] = np.where(np.isnan(found["mean"]), np.nan, predictive.exceedance(limits[a]))
        return found

    places = np.flatnonzero(known)
    jobs = [(a, chunk) for a, variable in enumerate(variables) for chunk in variable.chunks]
    for (a, chunk), found in zip(jobs, in_threads(summarize, jobs), strict=True):
        for name, values in found.items():
            summaries[name][a, places[chunk]] = values
    return summaries


def _variable_coordinates(study: Study, targets: Grid | Points, limits: np.ndarray) -> dict[str, Any]:
    """Each variable's name, units, threshold and family."""
    data, families = study.data, study.observation.families
    units = [data.units.get(name, "") for name in data.variables]
    coords: dict[str, Any] = {"variable": list(data.variables)}
    # A count whose exposure the targets lack is predicted for an exposure of 1.
    lacking = set(study.observation.exposures) - set(targets.covariates)
    per = [str(family.column) if family.column in lacking else "" for family in families]
    if any(per):
        units = [f"{unit} per unit of {name}".strip() if name else unit for unit, name in zip(units, per, strict=True)]
        coords["per"] = "variable", per
    coords["units"] = "variable", units
    coords["threshold"] = "variable", limits
    coords["family"] = "variable", [family.name for family in families]
    return coords


def _last_observed(study: Study) -> str | float:
    """The end of the record, in the terms of a prediction's ``time``. Later times are forecasts."""
    data = study.data
    last = data.frame.clock.decode(np.append(data.t, data.censored.t).max(keepdims=True))
    return str(last.to_numpy("M8[ms]")[0]) if last.dtype.kind == "M" else float(last[0])


def colocated_values(
    colocated: Mapping[str, Any] | None, study: Study, known: np.ndarray, search: Search | None
) -> np.ndarray | None:
    """Secondary values (targets, p) on the working scale; NaN where absent or trimmed."""
    if colocated is None:
        return None
    variables = study.data.variables
    values = np.full((known.size, len(study.transforms)), np.nan)
    for name, given in colocated.items():
        if name not in variables or np.size(given) != known.size:
            raise InputError(
                f"The co-located {name!r} has {np.size(given):,} values. "
                f"Give one of {', '.join(variables)} at all {known.size:,} targets."
            )
        a = variables.index(name)
        given = np.ravel(given).astype(float)
        if not isinstance(study.observation.families[a], Continuous):
            raise InputError(f"A co-located variable must be continuous, and {name} is not. Add it with fit.with_data.")
        working = study.transforms[a].forward(given)
        values[:, a] = np.where(np.isfinite(working) & (search or Search()).keeps(given), working, np.nan)
    return values[known]
