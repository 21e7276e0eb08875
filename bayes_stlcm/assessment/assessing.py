"""``assess``: from a fit and its targets to the statistics' distributions."""

import warnings
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from tqdm.auto import tqdm

from bayes_stlcm.assessment.agreement import Tally, disagreement
from bayes_stlcm.assessment.amounts import WeightSource
from bayes_stlcm.assessment.grammar import is_condition
from bayes_stlcm.assessment.periods import Calendar, Period
from bayes_stlcm.assessment.places import Listed, Nodes
from bayes_stlcm.assessment.reduction import Job, Outcomes, Reduced, reduce_tile
from bayes_stlcm.assessment.statistics import (
    Definition,
    read_statistics,
    refuse_directions,
    refuse_repeated_steps,
    with_unit_exposure,
)
from bayes_stlcm.assessment.weighting import Weighting
from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import FitWarning, InputError, require_memory
from bayes_stlcm.files import PathLike
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.parallel import on_cluster
from bayes_stlcm.prediction.dataset import check_draws, check_level, checked_thresholds
from bayes_stlcm.prediction.zones import ZoneSource
from bayes_stlcm.readers.gridded.target_reader import targets_for
from bayes_stlcm.solvers.problem import Tile

if TYPE_CHECKING:
    from distributed import Client

TILE_BYTES = 1.1e9  # of a tile's working arrays
BYTES_PER_DRAWN, BYTES_PER_OUTCOME = 300, 32  # of a value beside its prediction, and of one statistic in one draw
BAR = "Assessing {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"
PATIENCE = 3.0  # seconds before the bar shows
SHARE_OF = {"weights": "share of the weights", "area": "share of the area", "places": "share of the places"}


class Assessment(NamedTuple):
    """The results at the places, and over the zones if there are any. They come from the same draws."""

    places: xr.Dataset
    zones: xr.Dataset | None


def assess(
    fit: Fit,
    targets: Grid | Points | pd.DataFrame | PathLike,
    statistics: Mapping[str, Definition],
    period: Period = "year",
    thresholds: Mapping[str, float] | None = None,
    zones: ZoneSource | None = None,
    weights: WeightSource | None = None,
    draws: int = 200,
    level: float = 0.9,
    noise: bool = True,
    seed: int = 0,
    client: "Client | None" = None,
    progress: bool = True,
) -> xr.Dataset:
    """Statistics of each year, month or day, with their uncertainty: at places, or as means over zones.

    Each joint draw of the targets is reduced as it is made, so that memory does not grow with the draws.

    Parameters
    ----------
    fit : Fit
    targets : Grid, DataFrame or path
        As for ``Fit.predict``, with every time step that is to count. At a station, a value that was measured counts
        as it is, and its gaps, suspects and censored results are drawn.
    statistics : dict of str to str or function
        By name. Text is one of ``mean``, ``sum``, ``min``, ``max``, ``quantile(x, q)`` and ``count(condition)`` of a
        variable, perhaps through ``daily_mean``, ``daily_max`` and ``running_mean(x, steps)``, with ``+ - * /`` and
        ``> < >= <=``, which give 1 or 0. A function takes one period of one draw, as an ``xarray.Dataset`` of the
        variables on (time, place), and returns a number for each place. It sees some of the places at a time.
    period : {"year", "month", "day", "all"}
        In local time.
    thresholds : dict of str to float, optional
        Limits for ``exceedance``, by statistic.
    zones : GeoDataFrame, GeoJSON path or dict of str to geometry, optional
        In coordinates as for ``mask``. A zone's result is the mean of its places' statistics, each cell weighted by
        its share inside. So a condition such as ``mean(pm25) > 10`` gives the share exposed.
    weights : raster path, DataArray or array (ny, nx), optional
        Amounts in each pixel, such as people; not densities. For a table, a number for each place. Without
        ``zones``, the result has the one zone "all".
    draws : int
    level : float
        The probability between ``lower`` and ``upper``.
    noise : bool
        False assesses the field itself, without the noise of a measurement; no value then counts as measured.
    seed : int
    client : dask.distributed.Client, optional
        Runs the tiles. The result is the same.
    progress : bool
        Show a progress bar, once the work has taken some seconds.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``median``, ``sd``, ``lower``, ``upper`` and any ``exceedance``. Its ``variable`` are the statistics,
        with their ``label``, ``units`` and ``definition``, and its ``time`` the periods' local starts. The other
        dimensions are ``y`` and ``x``; or ``place``, in the order of a table's first rows; or ``zone``.
        ``measured`` is the share of the values that were measured. ``covered`` is the share of each period's steps
        that the targets hold, and ``covered_here`` that at each place; sums and counts are not scaled up. A zone's
        ``weight`` is the total of the weights, or the area, that its result stands for. ``attrs["prediction"]`` names
        any approximation in the predictions that were drawn from.

    Warns
    -----
    FitWarning
        If the draws disagree beyond chance with the distributions of their single values. ``attrs["warning"]`` then
        holds the message.
    """
    found = assessment(
        fit, targets, statistics, period, thresholds, zones, weights, draws, level, noise, seed, client, False, progress
    )
    return found.places if found.zones is None else found.zones


def assessment(
    fit: Fit,
    targets: Grid | Points | pd.DataFrame | PathLike,
    statistics: Mapping[str, Definition],
    period: Period,
    thresholds: Mapping[str, float] | None,
    zones: ZoneSource | None,
    weights: WeightSource | None,
    draws: int,
    level: float,
    noise: bool,
    seed: int,
    client: "Client | None" = None,
    maps: bool = True,
    progress: bool = True,
) -> Assessment:
    """``assess``, with the places' results beside the zones'. Unless ``maps``, tiles outside all zones are left NaN."""
    check_level(level)
    if not isinstance(draws, Integral) or draws < 2:
        raise InputError(f"draws is {draws!r}. Give 2 or more; 200 are usual.")
    check_draws(draws, seed)
    targets = targets_for(targets, fit.data, fit.study.trend.covariates, (), fit.study.observation.exposures)
    places = Nodes(targets) if isinstance(targets, Grid) else Listed(targets)
    calendar = Calendar.of(places.t, fit.data, period)
    read = read_statistics(statistics, fit.data, period)
    refuse_directions(read, fit.study)
    refuse_repeated_steps(read, targets, fit.data)
    read = [with_unit_exposure(statistic, fit.study, targets) for statistic in read]
    limits = checked_thresholds(thresholds, tuple(statistics))
    zoned = zones is not None or weights is not None
    weighting = Weighting.of(places, zones, weights, fit.data.frame) if zoned else None
    matrix = weighting.weights if weighting else None
    job = Job(fit, places, calendar, read, limits, matrix, draws, level, noise, seed)

    tasks = _tiles(job)
    if matrix is not None and not maps:
        tasks = [task for task in tasks if matrix[task[0]].sum() > 0]
    # Draws come in batches, so the time left rests on the pace of all so far.
    style = {"bar_format": BAR, "leave": False, "delay": PATIENCE, "smoothing": 0}
    with tqdm(total=len(tasks) * draws, disable=not progress, **style) as bar:
        quantities, sums, method, tallies = _gathered(job, tasks, client, bar)
    attrs = {"prediction": method}
    if warning := disagreement(tallies):
        warnings.warn(warning, FitWarning, stacklevel=3)
        attrs["warning"] = warning
    shaped = {name: values.reshape(*values.shape[:2], *places.sizes.values()) for name, values in quantities.items()}
    at_places = _dataset(job, period, shaped, tuple(places.sizes), places.coordinates(fit.data))
    at_places.attrs |= attrs
    if weighting is None or sums is None:
        return Assessment(at_places, None)
    return Assessment(at_places, _by_zone(job, period, weighting, sums).assign_attrs(attrs))


def _tiles(job: Job) -> list[tuple[slice, Tile | None]]:
    """Runs of places that fit in memory. Each draw conditions every tile anew, so they are as large as they can be."""
    data, places = job.fit.data, job.places
    count, outcomes = len(places.xy), len(job.statistics) * job.calendar.starts.size
    zones = 0 if job.weights is None else job.weights.shape[1]
    require_memory(
        outcomes * (64.0 * count + BYTES_PER_OUTCOME * job.draws * zones),
        f"Holding {outcomes:,} results for each of {count + zones:,} places",
        "Use longer periods, a coarser grid or fewer statistics.",
    )
    per_value = job.fit._predictor.bytes_per_value + BYTES_PER_DRAWN
    per_place = per_value * len(data.variables) * places.t.size + BYTES_PER_OUTCOME * job.draws * outcomes
    number = min(int(np.ceil(count * per_place / TILE_BYTES)), count)
    if number == 1:
        return [(slice(0, count), None)]
    edges = (np.arange(number + 1) * count // number).tolist()
    reach = reach_of(np.vstack([data.xy, places.xy]), np.concatenate([data.t, places.t]))
    size = count // number * places.t.size
    return [(slice(edges[i], edges[i + 1]), Tile(i, size, reach)) for i in range(number)]


def _gathered(job: Job, tasks: list[tuple[slice, Tile | None]], client: "Client | None", bar: tqdm) -> Reduced:
    """All the tiles as one. The ``bar`` counts their draws: one by one here, and tile by tile on a cluster."""
    shape = len(job.statistics), job.calendar.starts.size, len(job.places.xy)
    quantities: dict[str, np.ndarray] = {}
    tallies: dict[str, Tally] = {}
    sums, method = None, ""
    tiles = on_cluster(reduce_tile if client else partial(reduce_tile, drawn=bar.update), job, tasks, client)
    for number, (summary, part, words, counted) in enumerate(tiles):
        run = tasks[number][0]
        bar.update((number + 1) * job.draws - bar.n)
        quantities = quantities or {name: np.full(shape, np.nan) for name in summary}
        for name, values in summary.items():
            quantities[name][..., run] = values
        method = method or words
        for name, tally in counted.items():
            tallies[name] = tallies[name].plus(tally) if name in tallies else tally
        if part is not None:
            sums = part if sums is None else Outcomes(*map(np.add, sums, part))
    return Reduced(quantities, sums, method or "all the values were measured", tallies)


def _by_zone(job: Job, period: Period, weighting: Weighting, sums: Outcomes) -> xr.Dataset:
    found = _dataset(job, period, sums.summary(job) | {"weight": sums.weight}, ("zone",), weighting.coordinates())
    labels = _labels(job, f"{SHARE_OF[weighting.by]} with")
    return found.assign_coords(label=("variable", labels)).assign_attrs(weighted_by=weighting.by)


def _labels(job: Job, before_condition: str) -> list[str]:
    """The mean of a condition is a chance at a place, and a share in a zone."""
    return [
        f"{before_condition} {statistic.label}" if is_condition(statistic.expression) else statistic.label
        for statistic in job.statistics
    ]


def _dataset(
    job: Job, period: Period, quantities: dict[str, np.ndarray], dims: tuple[str, ...], coords: dict[str, Any]
) -> xr.Dataset:
    data, calendar, statistics = job.fit.data, job.calendar, job.statistics
    coords = coords | {
        "variable": [statistic.name for statistic in statistics],
        "label": ("variable", _labels(job, "chance of")),
        "is_condition": ("variable", [is_condition(statistic.expression) for statistic in statistics]),
        "units": ("variable", [statistic.units for statistic in statistics]),
        "definition": ("variable", [statistic.definition for statistic in statistics]),
        "threshold": ("variable", job.thresholds),
        "time": calendar.starts,
        "covered": ("time", calendar.covered(np.ones(calendar.times.size, dtype=bool))),
    }
    found = xr.Dataset({name: (("variable", "time", *dims), values) for name, values in quantities.items()}, coords)
    first, last = map(str, pd.Index(calendar.times[[0, -1]]).astype(str))
    subject = "measurements" if job.noise else "the field, without the noise of a measurement"
    found.attrs = {
        "level": job.level,
        "period": period,
        "first_time": first,
        "last_time": last,
        "draws": job.draws,
        "seed": job.seed,
        "noise": int(job.noise),
        "method": f"statistics of {job.draws:,} joint draws of {subject}",
        "missing": int(found["mean"].isnull().sum()),
        **stamp(data),
    }
    if exact := [statistic.name for statistic in statistics if statistic.expression.linear]:
        found.attrs["method"] += f"; the mean of {', '.join(exact)} needs no draws"
    place = {"crs": data.frame.crs, "space_unit": data.frame.space_unit}
    return found.assign_attrs({name: value for name, value in place.items() if value})
