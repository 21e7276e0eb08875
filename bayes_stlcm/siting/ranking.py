"""Choosing stations to add or to remove, one after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from bayes_stlcm.boundaries import Boundary, BoundarySource
from bayes_stlcm.data.depth import refuse_depth
from bayes_stlcm.data.observations import Data, dimension_of
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.errors import InputError, require_memory
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.observation.lasting import lasting_noise
from bayes_stlcm.parallel import in_threads, serial_blas
from bayes_stlcm.siting.bands import Bands
from bayes_stlcm.siting.network import Network, Prospects, Region
from bayes_stlcm.siting.places import PlaceSource, Spots, WeightSource, chosen_variables, default_grid, region_of


@dataclass(frozen=True, eq=False)
class _Step:
    """One choice among n places: all their ``gains`` (n,), the best, and the variances (draws, p) after it."""

    gains: np.ndarray
    chosen: int
    measures: np.ndarray
    variance: np.ndarray


def design(
    fit: Fit,
    candidates: PlaceSource | None = None,
    *,
    add: int | None = None,
    remove: int | None = None,
    boundary: BoundarySource | None = None,
    region: PlaceSource | None = None,
    weights: WeightSource | None = None,
    variables: str | Sequence[str] | None = None,
    measures: str | Sequence[str] | None = None,
    resolution: float | None = None,
    draws: int = 12,
) -> pd.DataFrame:
    """Rank sites for new stations, or the stations that the network can best spare.

    The criterion is the predictive variance of a new measurement but for an instrument's own noise, on the scale of the
    model, averaged over a region, over a record as long as the data's, and over the posterior. Each variable counts
    relative to its variance with today's network. Sites are chosen one at a time, each the best given those before it.

    Parameters
    ----------
    fit : Fit
    candidates : DataFrame, path or Grid, optional
        A table has the data's coordinate columns, or the names of its stations. A column ``measures`` may list what
        each site would measure, as in "NO2; CO". By default, a grid for ``add`` and all stations for ``remove``.
        Attributes that the fit takes as coordinates come from columns or rasters, here and in ``region``; where
        there are none, they are interpolated between the stations.
    add, remove : int
        How many stations. Give one of the two.
    boundary : GeoJSON path or dict, GeoDataFrame or Shapely geometry, optional
        As in ``mask``. It limits the region, and a grid of candidates.
    region : DataFrame, path or Grid, optional
        The places to be predicted. By default the grid of candidates, or a grid over the boundary or the stations.
    weights : path, DataArray, array or str, optional
        How much each place of the region counts, such as its population. For a grid, a raster or an array (ny, nx);
        for a table, the name of a column or an array (n,).
    variables : str or sequence of str, optional
        The variables whose prediction counts. By default all.
    measures : str or sequence of str, optional
        What a new station measures, where the candidates do not say. By default all variables.
    resolution : float, optional
        The cell size of the default grid, in the units of x and y (km for longitude and latitude). By default it has
        about 2,000 nodes.
    draws : int
        The posterior draws to average over, evenly spaced among the fit's.

    Returns
    -------
    DataFrame
        A row per site, best first: ``rank``, ``station``, the coordinates, ``measures``; ``gain``, the fall in the
        criterion as a share of today's (negative for a removal); ``spread``, its sd over the posterior; ``total``,
        the gains so far; and with several variables ``gain_NO2`` and so on. ``attrs["method"]`` names the
        approximations, and ``attrs["candidates"]`` holds the columns of a table of every site's gain as first choice.
    """
    refuse_depth(fit.data, "st.design")
    data = replace(fit.data, attributes=fit.study.trend.attributes)
    count = _count(add, remove, draws)
    _check_measurements(fit)
    counts = chosen_variables(variables, data.variables)
    outline = None if boundary is None else Boundary.read(boundary, data.frame.crs)
    cover = Spots.read(default_grid(data, outline, resolution), data, "region")
    spots = cover if candidates is None else Spots.read(candidates, data, "candidates")
    wanted = Spots.read(region, data, "region") if region is not None else spots if spots.grid else cover
    area, area_size = region_of(wanted, data, outline, weights)
    running = _running(data)
    if add:
        keep = spots.inside(outline if spots.grid else None, "candidates")
        xy, names = spots.places[keep], spots.names[keep]
        able = spots.measures(data.variables, chosen_variables(measures, data.variables))[keep]
    else:
        if measures is not None:
            raise InputError("measures says what a new station measures. Leave it out when removing stations.")
        xy, names = data.places, np.array(data.stations, dtype=object)
        able = running if candidates is None else running & _listed(spots, data)[:, None]
    with serial_blas():
        networks = _networks(fit, data, running, area, xy, draws)
        start = np.array(list(in_threads(Network.variance, networks)))
        importance = counts / counts.sum() / start.mean(axis=0)
        steps = list((_additions if add else _removals)(networks, importance, xy, able, count))
    ranked = _table(data, xy, names, steps, start, importance)
    order = np.argsort(-steps[0].gains, kind="stable")[: np.isfinite(steps[0].gains).sum()]
    every = _sites(data, xy[order], names[order]).assign(gain=steps[0].gains[order])
    ranked.attrs = {
        "method": _method(fit, networks, area_size, {*wanted.guessed, *spots.guessed}),
        "action": "add" if add else "remove",
        "candidates": every.to_dict("list"),
        "cell": [float(np.ptp(axis[:2])) for axis in (spots.grid.x, spots.grid.y)] if add and spots.grid else None,
        **stamp(fit.data),
    }
    return ranked


def _count(add: int | None, remove: int | None, draws: int) -> int:
    if (add is None) == (remove is None):
        raise InputError("Say how many stations to add or to remove, as in add=3 or remove=3, and not both.")
    for name, value in (("add", add), ("remove", remove), ("draws", draws)):
        if value is not None and not (isinstance(value, Integral) and value >= 1):
            raise InputError(f"{name} is {value!r}. Give a whole number, 1 or more.")
    return add or remove or 0


def _check_measurements(fit: Fit) -> None:
    """Refuse what is no series of one number at each step."""
    study, names = fit.study, fit.data.variables
    for a, family in enumerate(study.observation.families):
        if a in study.support.variables or family.further_fields():
            what = "a mean over time (support)" if a in study.support.variables else f"a {family.name}"
            raise InputError(f"A design cannot take {what}, such as {names[a]}. Give it a fit without that variable.")


def _running(data: Data) -> np.ndarray:
    """Which variables each station measures, shape (s, p)."""
    whole = data.joined()[0]
    if np.unique(whole.t).size > 1 and np.median(np.bincount(whole.series)) < 2:
        raise InputError(
            "Most places in the data were measured once, as by moving sensors, and a design is for stations that stay "
            "and deliver series. Give it a fit of the fixed stations: fit.with_data(data.subset(...))."
        )
    running = np.zeros((len(data.xy), len(data.variables)), dtype=bool)
    running[whole.site, whole.variable] = True
    return running


def _listed(spots: Spots, data: Data) -> np.ndarray:
    """Which stations are among the candidates for removal, shape (s,)."""
    stations, places = data.xy @ [1, 1j], spots.xy @ [1, 1j]
    strange = ~np.isin(places, stations)
    if strange.any():
        raise InputError(
            f"Candidate {np.argmax(strange) + 1} is not at a station, so it cannot be removed. "
            "List stations by name in a column called station, or give no candidates."
        )
    return np.isin(stations, places)


def _record(data: Data) -> tuple[int, float]:
    """The number of times at which a station reports, and their step."""
    size = data.lattice.t.size if data.lattice else np.unique(data.t).size
    return size, data.span / max(size - 1, 1)


def _networks(
    fit: Fit, data: Data, running: np.ndarray, region: Region, candidates: np.ndarray, draws: int
) -> list[Network]:
    """Today's network under each posterior draw."""
    places = np.vstack([data.places, region.xy, candidates])
    fit.model.require_dimension(dimension_of(places[:, :2]))
    size, step = _record(data)
    bands = [Bands.of(model, size, step, fit.study.trend.cycles, np.ptp(places, axis=0)) for model in fit.models(draws)]
    (s, p), m, (b, i) = running.shape, int(running.sum()), bands[0].sills.shape[:2]
    require_memory(
        8.0 * (len(bands) + 3) * (b * m * m + (len(candidates) + s) * (2 * b * p * p + s * i * i)),
        f"A design with {len(candidates):,} candidates and {len(bands)} draws",
        "Use a coarser grid, fewer candidates or fewer draws.",
    )
    site, variable = np.nonzero(running)
    noise, new_noise = lasting_noise(fit.study, fit.model)
    known = pd.Index(fit.study.results.xy @ [1, 1j]).get_indexer(data.xy @ [1, 1j])  # −1: it has limits alone
    noise = np.where(known[site] >= 0, noise[known[site], variable], new_noise[variable])
    return [Network(drawn, region, data.places, site, variable, noise, new_noise) for drawn in bands]


def _additions(
    networks: list[Network], importance: np.ndarray, xy: np.ndarray, able: np.ndarray, count: int
) -> Iterator[_Step]:
    """The best ``count`` of the places ``xy`` (n, 2 + k), each ``able`` (n, p) to measure some variables."""
    able, today = able.copy(), networks[0]
    for site, variable in zip(today.site, today.variable, strict=True):
        able[(xy == today.xy[site]).all(axis=1), variable] = False
    _require_choice(int(able.any(axis=1).sum()), count)
    prospects = list(in_threads(partial(Prospects, xy=xy, weights=importance), networks))

    def variance_after(own: Prospects, chosen: int, last: bool) -> np.ndarray:
        if last:
            return own.network.with_station(xy[chosen], np.flatnonzero(able[chosen])).variance()
        own.add(chosen, able[chosen])
        return own.network.variance()

    for done in range(count):
        if not able.any():
            _require_choice(done, count)
        gains = np.mean(list(in_threads(partial(Prospects.gains, measures=able), prospects)), axis=0)
        gains[~able.any(axis=1)] = -np.inf
        chosen = int(np.argmax(gains))
        after = list(in_threads(partial(variance_after, chosen=chosen, last=done == count - 1), prospects))
        yield _Step(gains, chosen, able[chosen].copy(), np.array(after))
        able[(xy == xy[chosen]).all(axis=1)] &= ~able[chosen]


def _require_choice(available: int, count: int) -> None:
    if available < count:
        raise InputError(
            f"Cannot add {count} stations: only {available} candidates would measure something new. "
            "Add fewer, or give more candidates."
        )


def _removals(
    networks: list[Network], importance: np.ndarray, xy: np.ndarray, able: np.ndarray, count: int
) -> Iterator[_Step]:
    """The ``count`` stations that are missed least, of those with series that are ``able`` (s, p) to go."""
    free = able.any(axis=1)
    for done in range(count):
        site, variable = networks[0].site, networks[0].variable
        free[site[np.bincount(variable)[variable] == 1]] = False
        if not free.any():
            raise InputError(
                f"Cannot remove {count} stations: after {done}, no candidate is left that is not the last to measure "
                "a variable. Remove fewer."
            )
        losses = np.mean(list(in_threads(partial(Network.losses, weights=importance), networks)), axis=0)
        gains = np.where(free, -losses, -np.inf)
        chosen = int(np.argmax(gains))
        networks, free[chosen] = [own.without(chosen) for own in networks], False
        yield _Step(gains, chosen, able[chosen], np.array(list(in_threads(Network.variance, networks))))


def _sites(data: Data, xy: np.ndarray, names: np.ndarray) -> pd.DataFrame:
    x, y = data.frame.unproject(xy[:, :2]).T
    return pd.DataFrame({"station": names, data.frame.x: x, data.frame.y: y})


def _table(
    data: Data, xy: np.ndarray, names: np.ndarray, steps: list[_Step], start: np.ndarray, importance: np.ndarray
) -> pd.DataFrame:
    chosen, variables = [step.chosen for step in steps], np.array(data.variables)
    falls = -np.diff([start, *(step.variance for step in steps)], axis=0)  # (steps, draws, p)
    gains = falls @ importance
    labels = np.array([name or f"new {rank}" for rank, name in enumerate(names[chosen], 1)], dtype=object)
    table = _sites(data, xy[chosen], labels).assign(
        measures=["; ".join(variables[step.measures]) for step in steps],
        gain=gains.mean(axis=1),
        spread=gains.std(axis=1),
        total=gains.mean(axis=1).cumsum(),
    )
    table.insert(0, "rank", np.arange(1, len(steps) + 1))
    if variables.size > 1:
        table[[f"gain_{name}" for name in variables]] = falls.mean(axis=1) / start.mean(axis=0)
    return table


def _method(fit: Fit, networks: list[Network], region_size: int, guessed: set[str]) -> str:
    """The approximations, in words."""
    data, first, size = fit.data, networks[0], _record(fit.data)[0]
    filled, nodes = np.bincount(data.joined()[0].series) / size, len(first.region.xy)
    parts = [
        "one site at a time",
        f"averaged over {len(networks)} posterior draws" if len(networks) > 1 else "one model, taken as known",
        f"{size:,} evenly spaced times in {len(first.bands.sills)} independent frequency bands"
        if size > 1
        else "one time",
        f"a region of {region_size:,} places" + f", pooled in {nodes:,}" * (nodes < region_size),
    ]
    if filled.min() < 1:
        sparse = f", and {(filled < 0.5).sum()} series are less than half full" * bool(filled.min() < 0.5)
        parts.append(f"every series taken as complete ({1 - filled.mean():.1%} of the values are missing{sparse})")
    if fit.study.trend.covariates:
        parts.append(f"the effect of {', '.join(fit.study.trend.covariates)} taken as known")
    if fit.study.conditions.observed.own_noise.any():
        parts.append("limits, suspects and other inexact results as a steady noise of their series")
    if guessed:
        parts.append(
            f"{', '.join(sorted(guessed))} interpolated between the stations, for want of a column or a raster"
        )
    return "; ".join(parts)
