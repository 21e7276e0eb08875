"""Stations and boundaries on a map: which to show at a time, and how."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from bayes_stlcm.boundaries import Boundary
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import fact
from bayes_stlcm.prediction.depths import is_at

SAME_PLACE = 1e-7  # of the coordinates' size: the rounding of a projection
UNMEASURED = {"value": np.nan, "censored": 0, "kind": "value"}


def data_of(source: Data | Fit | None) -> Data | None:
    """The data, which may be given as their fit."""
    return source.data if isinstance(source, Fit) else source


def site_depths(data: Data) -> np.ndarray:
    """The depth (s,) of each site; 0 if the data have none."""
    return np.zeros(len(data.xy)) if data.frame.depth is None else data.xy[:, 2]


def depth_column(table: pd.DataFrame) -> str | None:
    """That of a table of held-out values, which has station, x, y, any depth, time and variable in this order."""
    columns = list(table.columns)
    return columns[columns.index("station") + 3] if columns.index("variable") - columns.index("station") == 5 else None


def results_of(source: Data | Fit) -> pd.DataFrame:
    """A row for each result, in the order of ``Data.joined``.

    The columns are ``site``, ``variable`` (its name), ``t``, ``value``, ``censored`` (−1, 0 or 1) and the ``kind``:
    "value", "below" or "above" a limit, or "suspect", which only a fit knows.
    """
    whole, side = (source.data if isinstance(source, Fit) else source).joined()
    variables = np.array(whole.variables, dtype=object)[whole.variable]
    table = pd.DataFrame({"site": whole.site, "variable": variables, "t": whole.t, "value": whole.values})
    kind = kinds(side)
    if isinstance(source, Fit) and len(suspects := source.suspects):
        stations, times = np.array(whole.stations, dtype=object)[whole.site], whole.frame.clock.decode(whole.t)
        series = table.groupby([stations, variables, site_depths(whole)[whole.site]]).indices
        depths = np.zeros(len(suspects)) if whole.frame.depth is None else suspects[whole.frame.depth]
        for run, depth in zip(suspects.itertuples(), depths, strict=True):
            rows = series[run.station, run.variable, depth]
            kind[rows[(times[rows] >= run.start) & (times[rows] <= run.end)]] = "suspect"
    return table.assign(censored=side, kind=kind)


def results_like(source: Data | Fit, maps: xr.Dataset) -> pd.DataFrame:
    """The ``results_of`` the source on the scale of ``maps``: where those show a rate, a count over its exposure."""
    results = results_of(source)
    whole = (source.data if isinstance(source, Fit) else source).joined()[0]
    for variable in maps["variable"].values:
        if exposure := fact(maps, "per", variable):
            if exposure not in whole.covariates:
                raise InputError(f"The map of {variable} is per unit of {exposure}, which the data lack. Give the fit.")
            rows = (results["variable"] == variable).to_numpy()
            results.loc[rows, "value"] /= whole.covariates[exposure][rows]
    return results


def kinds(side: np.ndarray) -> np.ndarray:
    """The kind (n,) of results that lie on this ``side`` of their numbers."""
    return np.array(["below", "value", "above"], dtype=object)[np.asarray(side, dtype=int) + 1]


def stations_at(data: Data, variable: str | None, t: np.ndarray, results: pd.DataFrame | None) -> list[pd.DataFrame]:
    """For each model time, the sites that are then present.

    Each has ``x``, ``y``, ``depth``, its ``name``, and whether it ``measures`` the variable. Given ``results``, it has
    the ``value``, ``censored`` and ``kind`` of its nearest result within half a time step. With no variable, as on a
    map of statistics, all the sites show.
    """
    sites = pd.DataFrame({"x": data.xy[:, 0], "y": data.xy[:, 1], "depth": site_depths(data), "name": data.stations})
    if variable is None:
        return [sites.assign(measures=True, **UNMEASURED)] * t.size
    sites["measures"] = measuring(data, variable)
    start, end = presence(data)
    tables = [sites[(start <= now) & (now <= end)] for now in t]
    if results is None:
        return [table.assign(**UNMEASURED) for table in tables]
    results = results[results["variable"] == variable]
    reach = _same_time(data)
    for i, now in enumerate(t):
        lag = (results["t"] - now).abs()
        nearest = results.loc[lag[lag < reach].sort_values().index].drop_duplicates("site").set_index("site")
        tables[i] = tables[i].join(nearest[list(UNMEASURED)]).fillna({"censored": 0})
    return tables


def seen_at(sites: pd.DataFrame, depth: float) -> pd.DataFrame:
    """The ``sites`` of ``stations_at`` on a map of this depth. A station with none there shows once, with no value."""
    here = is_at(sites["depth"], depth)
    elsewhere = sites[~here & (sites["name"] != "")].assign(measures=False, **UNMEASURED)
    both = pd.concat([sites[here], elsewhere], ignore_index=True)
    return both[(both.index < here.sum()) | ~both.duplicated(["x", "y"])]


def _same_time(data: Data) -> float:
    """How far a result may be from a map's time: half a step, and 1 % of the record if times are irregular."""
    return data.step / 2 if data.frame.clock.step else max(data.step / 2, data.span / 100)


def sensors(data: Data) -> np.ndarray:
    """The name (s,) of the sensor behind each site. The reader numbers one sensor's positions "bus #1", "bus #2"…"""
    names = pd.Series(data.stations, dtype=object)
    stems = names.str.replace(r" #\d+$", "", regex=True)
    # Numbered names that report at the same times are different stations.
    visits = pd.DataFrame({"station": data.station, "t": data.t, "stem": stems.to_numpy()[data.site]}).drop_duplicates()
    at_once = visits.duplicated(["stem", "t"]).groupby(visits["stem"]).mean()
    several = names.groupby(stems).transform("nunique") > 1
    return np.where(several & (stems.map(at_once) < 0.1), stems, names)


def presence(data: Data) -> np.ndarray:
    """The model times (2, s) from and until which a map shows each site: always, unless its sensor moves."""
    data = data.joined()[0]
    first, last = pd.Series(data.t).groupby(data.station).agg(["min", "max"]).reindex(data.station_of).to_numpy().T
    times, sensor = np.unique(data.t), sensors(data)
    once = first == last
    moves = (sensor != np.array(data.stations, dtype=object)) | (once & (once.mean() > 0.5))
    if times.size < 2 or not moves.any():
        return np.repeat([[-np.inf], [np.inf]], len(data.xy), axis=1)
    least = max(np.median(np.diff(times)) / 2, _same_time(data))
    visits = pd.DataFrame({"sensor": sensor[data.site], "t": data.t}).drop_duplicates().sort_values("t")
    pause = visits.groupby("sensor")["t"].diff().groupby(visits["sensor"]).median()
    near = np.fmax(pause.reindex(sensor).to_numpy() / 2, least)
    stays = ~once & (last + near >= times[-1])  # a station that was moved is still there in a forecast
    return np.array([np.where(moves, first - near, -np.inf), np.where(moves & ~stays, last + near, np.inf)])


def measuring(data: Data, variable: str) -> np.ndarray:
    """Which sites measure ``variable``, if only below its detection limit; shape (s,)."""
    data, found = data.joined()[0], np.zeros(len(data.xy), dtype=bool)
    found[data.site[(np.array(data.variables) == variable)[data.variable]]] = True
    return found


def sites_at(sites: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Which of the ``sites`` (s, 2 or 3) stands at each of the ``places`` (n, 2 or 3), or −1."""
    distance, nearest = KDTree(sites).query(places)
    same_depth = np.isclose(sites[nearest, 2:], places[:, 2:]).all(axis=1)
    return np.where((distance <= SAME_PLACE * np.abs(sites).max()) & same_depth, nearest, -1)


def require_places(places: xr.Dataset, quantity: str) -> None:
    """Refuse what cannot give the stations' values on a map of this ``quantity`` of a statistic."""
    if not isinstance(places, xr.Dataset) or "place" not in places.dims or quantity not in places:
        raise InputError(f"As measured=, give the result of st.assess at a table of places, with {quantity}.")


def own_figures(places: xr.Dataset, quantity: str) -> xr.DataArray:
    """What a map of a statistic shows at ``places``. A station has its official figure; none if it has no values."""
    if "official" not in places:
        return places[quantity]
    shown = places["official"].fillna(places[quantity]) if quantity in ("mean", "median") else places[quantity]
    return shown.where(~is_silent(places))


def is_silent(places: xr.Dataset) -> xr.DataArray:
    """Where a place is a station that measured nothing."""
    return places["outside"].notnull() & places["official"].isnull() & ~(places["measured"] > 0)


def draw_stations(ax: Axes, measures: np.ndarray, others: np.ndarray, size: float | None = None) -> None:
    """White dots at the places (n, 2) that measure the map's variable, and crosses at the ``others``."""
    size = size or float(np.clip(3000 / max(len(measures) + len(others), 1), 2, 24))
    ax.scatter(measures[:, 0], measures[:, 1], s=size, c="white", edgecolors="black", linewidths=size / 32, zorder=3)
    ax.scatter(
        others[:, 0], others[:, 1], s=size, c="black", marker="X", edgecolors="white", linewidths=size / 60, zorder=3
    )


def draw_boundary(ax: Axes, boundary: Boundary | None) -> None:
    """The boundary's outline, if there is one."""
    for line in boundary.outlines() if boundary else ():
        ax.plot(*line.T, color="black", linewidth=0.9)
