"""``assess``: from a fit and its targets to the statistics' distributions."""

import warnings
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from tqdm.auto import tqdm

from bayes_stlcm.assessment.agreement import Tally, disagreement
from bayes_stlcm.assessment.amounts import WeightSource
from bayes_stlcm.assessment.official import Official, official_figures, reads_instants_of
from bayes_stlcm.assessment.periods import Calendar, Period
from bayes_stlcm.assessment.places import Listed, Places, places_of
from bayes_stlcm.assessment.reduction import Job, Outcomes, Reduced, reduce_tile
from bayes_stlcm.assessment.request import Request, Statistics, request_of
from bayes_stlcm.assessment.results import places_dataset, zones_dataset
from bayes_stlcm.assessment.statistics import (
    FUNCTION,
    refuse_directions,
    refuse_repeated_steps,
    with_unit_exposure,
)
from bayes_stlcm.assessment.weighting import Weighting
from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import FitWarning, InputError, require_memory, warn_of_input
from bayes_stlcm.files import PathLike
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.parallel import on_cluster
from bayes_stlcm.prediction.dataset import check_draws, check_level
from bayes_stlcm.prediction.zones import ZoneSource
from bayes_stlcm.readers.gridded.target_reader import targets_for
from bayes_stlcm.solvers.problem import Tile

if TYPE_CHECKING:
    from distributed import Client

TILE_BYTES = 1.1e9  # of a tile's working arrays
BYTES_PER_DRAWN, BYTES_PER_OUTCOME = 300, 32  # of a value beside its prediction, and of one statistic in one draw
BAR = "Assessing {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"
PATIENCE = 3.0  # seconds before the bar shows


class Options(NamedTuple):
    """Those of ``assess`` that say how the statistics are found."""

    draws: int = 200
    level: float = 0.9
    noise: bool = True
    seed: int = 0
    gaps: str = "draw"
    progress: bool = True

    def check(self) -> None:
        check_level(self.level)
        if not isinstance(self.draws, Integral) or self.draws < 2:
            raise InputError(f"draws is {self.draws!r}. Give 2 or more; 200 are usual.")
        check_draws(self.draws, self.seed)
        if self.gaps not in ("draw", "skip"):
            raise InputError(f'gaps is {self.gaps!r}. Use "draw", or "skip" for measured values alone.')


class Assessment(NamedTuple):
    """The results at the places, and over the zones if there are any. They come from the same draws."""

    places: xr.Dataset
    zones: xr.Dataset | None


def assess(
    fit: Fit,
    targets: Grid | Points | pd.DataFrame | PathLike,
    statistics: Statistics,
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
    gaps: Literal["draw", "skip"] = "draw",
) -> xr.Dataset:
    """Statistics of each year, month or day, with their uncertainty: at places, or as means over zones.

    Each joint draw of the targets is reduced as it is made, so that memory does not grow with the draws.

    Parameters
    ----------
    fit : Fit
    targets : Grid, DataFrame or path
        As for ``Fit.predict``, with every time step that is to count. At a station, a value that was measured counts
        as it is, and its gaps, suspects and censored results are drawn.
    statistics : dict of str to str or function; or str or path
        By name. Text is one of ``mean``, ``sum``, ``min``, ``max``, ``quantile(x, q)``, ``highest(x, n)`` and
        ``count(condition)`` of a variable, perhaps through ``daily_mean``, ``daily_max``, ``running_mean(x, steps)``,
        ``round``, ``hours(x, from, until)`` and ``months(x, first, last)``, with ``+ - * /`` and ``> < >= <=``, which
        give 1 or 0. A function takes one period of one draw, as an ``xarray.Dataset`` of the variables on
        (time, place), and returns a number for each place. It sees some of the places at a time.
        Or a standard: "eu-2008", "eu-2024", "who-2021", or a TOML file like theirs. Its units are the result's.
    period : {"year", "month", "day", "all"}
        In local time, or in standard time if a standard says so.
    thresholds : dict of str to float, optional
        Limits for ``exceedance`` and ``verdict``, by statistic.
    zones : GeoDataFrame, GeoJSON path or dict of str to geometry, optional
        In coordinates as for ``mask``. A zone's result is the mean of its places' statistics, each cell weighted by
        its share inside. So a condition such as ``mean(pm25) > 10`` gives the share exposed. With depth, a zone has a
        result at each of the targets' depths, and none over them all.
    weights : raster path, DataArray, array (ny, nx) or str, optional
        Amounts in each pixel, such as people; not densities. They are the same at all of a grid's depths. For a table,
        a number for each place. Without ``zones``, the result has the one zone "all". Or the name of a property of the
        zones, with each one's total.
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
    gaps : {"draw", "skip"}
        "skip" gives the official figure at stations: of measured values alone, suspects included, with no draw. A
        running or daily mean, and a daily maximum, then needs three quarters of its values.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``median``, ``sd``, ``lower``, ``upper`` and any ``exceedance``. Its ``variable`` are the statistics,
        with their ``label``, ``units`` and ``definition``, and its ``time`` the periods' local starts. The other
        dimensions are ``y`` and ``x``; or ``place``, in the order of a table's first rows; or ``zone``.
        With depth, grids and zones have the dimension ``depth`` before those, and places have it as a coordinate.
        ``measured`` is the share of the values that were measured. ``covered`` is the share of each period's steps
        that the targets hold, and ``covered_here`` that at each place; sums and counts are not scaled up. A zone's
        ``weight`` is the total of the weights, or the area, that its result stands for. ``attrs["prediction"]`` names
        any approximation in the predictions that were drawn from.

        Where places are stations, it also has their ``official`` figure; its ``capture``, the share of the whole
        period that was valid; the figure as it is ``judged``, after a standard's rounding; the share of the targets
        ``outside`` the station's own record; and the ``verdict``: "complies", "exceeds", "too few data", or "" where
        nothing was measured or no limit is set. A station that measured nothing has no ``exceedance`` either.

    Warns
    -----
    FitWarning
        If the draws disagree beyond chance with the distributions of their single values. ``attrs["warning"]`` then
        holds the message.
    """
    request = request_of(statistics, thresholds, fit.study, period)
    options = Options(draws, level, noise, seed, gaps, progress)
    found = assessment(fit, targets, request, zones, weights, options, client, maps=False)
    return found.places if found.zones is None else found.zones


def assessment(
    fit: Fit,
    targets: Grid | Points | pd.DataFrame | PathLike,
    request: Request,
    zones: ZoneSource | None,
    weights: WeightSource | None,
    options: Options,
    client: "Client | None" = None,
    maps: bool = True,
) -> Assessment:
    """``assess``, with the places' results beside the zones'. Unless ``maps``, tiles outside all zones are left NaN."""
    options.check()
    study = fit.study
    drawn = options.gaps == "draw"
    needed = (study.trend.covariates, (), study.observation.exposures) if drawn else ((),)
    targets = targets_for(targets, fit.data, *needed)
    places = places_of(targets, fit.data)
    refuse_directions(request.statistics, study)
    refuse_repeated_steps(request.statistics, targets, fit.data)
    if drawn:
        statistics = [with_unit_exposure(statistic, study, targets) for statistic in request.statistics]
        request = request._replace(statistics=statistics)
    for assumption in request.assumed:
        warn_of_input(f'{assumption} If that is wrong, put its unit in its column\'s name, as in "NO2 (ppb)".')
    zoned = zones is not None or weights is not None
    weighting = Weighting.of(places, zones, weights, fit.data.frame) if zoned else None
    job = job_for(fit, places, request, options, weighting)

    official = _official(job, request, options)
    reduced = by_drawing(job, client, maps, options.progress) if drawn else _as_measured(job, official)
    attrs = {"prediction": reduced.method}
    if isinstance(targets, Grid) and targets.fixed:
        attrs["for_sites"] = targets.for_sites
    if warning := disagreement(reduced.tallies):
        warnings.warn(warning, FitWarning, stacklevel=3)
        attrs["warning"] = warning
    at_places = places_dataset(job, request, options.gaps, reduced.summary, official).assign_attrs(attrs)
    if weighting is None or reduced.sums is None:
        return Assessment(at_places, None)
    return Assessment(at_places, zones_dataset(job, request, options.gaps, weighting, reduced.sums).assign_attrs(attrs))


def job_for(fit: Fit, places: Places, request: Request, options: Options, weighting: Weighting | None = None) -> Job:
    """The drawing of a ``request`` at some ``places``."""
    calendar = Calendar.of(places.t, fit.data, request.period, request.standard_time)
    limits = np.array([rule.passed_at for rule in request.rules])
    weights = weighting.weights if weighting else None
    draws, level, noise, seed = options.draws, options.level, options.noise, options.seed
    return Job(fit, places, calendar, request.statistics, limits, weights, draws, level, noise, seed)


def _official(job: Job, request: Request, options: Options) -> Official | None:
    """The official figures, if any place is a station. Beside drawn ones, they pass over what they cannot give."""
    study, places = job.fit.study, job.places
    alone = options.gaps == "skip"
    if not (isinstance(places, Listed) and job.noise and np.any(study.data.sites_at(places.xy) >= 0)):
        if alone:
            raise InputError(
                'gaps="skip" (--gaps skip) takes measured values alone, so it needs a table of stations and their '
                "measurements. Give no grid and no noise=False, or draw the gaps."
            )
        return None
    wanted = []
    for statistic in job.statistics:
        possible = not reads_instants_of(statistic.expression, study.support.variables)
        if alone and not possible:
            raise InputError(
                f"The statistic {statistic.name!r} reads single time steps of a variable that was measured as means "
                "over several. Take its mean or its daily_mean, or draw the gaps."
            )
        wanted.append(possible and (alone or statistic.definition != FUNCTION))
    return official_figures(study, places, request, job.calendar, wanted)


def _as_measured(job: Job, official: Official | None) -> Reduced:
    """The ``official`` figures as a result with no spread."""
    assert official is not None
    figures = official.official
    outcomes = Outcomes(
        np.stack([figures] * 2), figures, official.measured, official.covered, np.isfinite(figures) * 1.0
    )
    sums = None if job.weights is None else outcomes.summed(job.weights)
    summary = outcomes.summary(job) | {"measured": official.measured, "covered_here": official.covered}
    return Reduced(summary, sums, "nothing is predicted", {})


def by_drawing(job: Job, client: "Client | None", maps: bool, progress: bool) -> Reduced:
    """The ``job``, tile by tile. Unless ``maps``, tiles outside all zones are left NaN."""
    tasks = _tiles(job)
    if job.weights is not None and not maps:
        tasks = [task for task in tasks if job.weights[task[0]].sum() > 0]
    # Draws come in batches, so the time left rests on the pace of all so far.
    style = {"bar_format": BAR, "leave": False, "delay": PATIENCE, "smoothing": 0}
    with tqdm(total=len(tasks) * job.draws, disable=not progress, **style) as bar:
        return _gathered(job, tasks, client, bar)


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
