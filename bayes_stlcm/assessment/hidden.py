"""Is the map worth anything? The statistics that are reported, at stations that are hidden from it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.assessment.assessing import Options, by_drawing, job_for
from bayes_stlcm.assessment.expressions import Summary
from bayes_stlcm.assessment.official import laid_out, official_calendar, reads_instants_of
from bayes_stlcm.assessment.places import Listed
from bayes_stlcm.assessment.request import Request
from bayes_stlcm.assessment.rules import THREE_QUARTERS, Rule
from bayes_stlcm.assessment.statistics import FUNCTION, read_statistics
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Points
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.fits.hiding import without_stations

FOLDS = 5
MOST_DRAWS = 40  # in each fold
FEWEST_STATIONS = 4
SKILL = 0.9  # of the plain mean's error, that a map must stay below
COLUMNS = ["statistic", "station", "period", "observed", "mean", "lower", "upper", "others"]


def at_hidden_stations(fit: Fit, result: xr.Dataset, progress: bool = True) -> pd.DataFrame:
    """A row for each statistic, station and period of a ``result`` of ``assess``, within its times.

    The stations are hidden in up to five groups, with the parameters as they are. ``observed`` is a station's official
    figure, and ``mean``, ``lower`` and ``upper`` predict it at the very times that were measured. ``others`` is the
    plain mean of the figures of the stations that were not hidden. A station with far fewer values than the usual one
    is left out, and so is a statistic that is a function or has under four stations. ``attrs["scheme"]`` has words.

    A station is hidden with all its depths, and has a row for each ``depth``. ``others`` is then of like depths.
    """
    attrs = result.attrs
    request = _testable(result, fit)
    options = Options(
        min(attrs["draws"] or MOST_DRAWS, MOST_DRAWS), attrs["level"], seed=attrs["seed"], progress=progress
    )
    results = fit.data.joined()[0]
    within = _within(results, attrs["first_time"], attrs["last_time"])
    fold = _folds(results)
    parts = []
    if request.statistics and np.unique(results.station[within]).size >= FEWEST_STATIONS:
        t = np.unique(results.t[within])
        for k in np.unique(fold[results.site[within]]):
            hidden = results.subset(within & (fold[results.site] == k))
            parts.append(_one_fold(fit, hidden, t, request, options, predicted=k >= 0).assign(fold=k))
    table = _beside_the_others(pd.concat(parts, ignore_index=True)) if parts else pd.DataFrame(columns=COLUMNS)
    table.attrs = {
        "level": options.level,
        "counts": [s.name for s in request.statistics if _is_count(s.expression)],
        "scheme": f"stations hidden in {fold.max() + 1} groups, with the same parameters and {options.draws} draws",
    }
    return table


def skill_of(table: pd.DataFrame) -> pd.DataFrame:
    """By statistic, from ``at_hidden_stations``.

    The columns are the number of ``stations``; the ``rmse`` of the map and that of the ``plain`` mean; the intervals'
    ``coverage``; for counts, the totals that were ``expected`` and ``seen``; and whether the map has ``skill``, which
    is missing if all the stations have the same figure.
    """
    rows = {}
    for name, part in table.groupby("statistic", sort=False):
        rmse, plain = (float(np.sqrt(np.mean((part[column] - part["observed"]) ** 2))) for column in ("mean", "others"))
        counted = name in table.attrs["counts"]
        rows[name] = {
            "stations": part["station"].nunique(),
            "rmse": rmse,
            "plain": plain,
            "coverage": part["observed"].between(part["lower"], part["upper"]).mean(),
            "expected": part["mean"].sum() if counted else np.nan,
            "seen": part["observed"].sum() if counted else np.nan,
            "skill": rmse < SKILL * plain if plain > 0 else None,
        }
    columns = ["stations", "rmse", "plain", "coverage", "expected", "seen", "skill"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).astype({"skill": "boolean"})


def _testable(result: xr.Dataset, fit: Fit) -> Request:
    """The statistics of ``result`` that measured values can give."""
    period = result.attrs["period"]
    texts = dict(zip(result["variable"].values.tolist(), result["definition"].values.tolist(), strict=True))
    texts = {name: text for name, text in texts.items() if text != FUNCTION}
    statistics = [
        statistic
        for statistic in (read_statistics(texts, fit.data, period) if texts else ())
        if not reads_instants_of(statistic.expression, fit.study.support.variables)
    ]
    return Request(statistics, [Rule()] * len(statistics), period, standard_time="days" in result.attrs)


def _within(results: Data, first: str, last: str) -> np.ndarray:
    """Which lie from the ``first`` to the ``last`` of the times as they are shown."""
    times = results.frame.clock.decode(results.t)
    if results.frame.clock.unit is None:
        return (times >= float(first)) & (times <= float(last))
    local = times.tz_localize(None)
    return np.asarray((local >= pd.Timestamp(first)) & (local <= pd.Timestamp(last)))


def _is_count(expression: object) -> bool:
    return isinstance(expression, Summary) and expression.kind == "count"


def _folds(results: Data) -> np.ndarray:
    """The group of each site, which is its station's; −1 for a station that a variable cannot do without."""
    east = results.station_xy[:, 0]
    holds = np.zeros((len(results.variables), east.size), dtype=bool)
    holds[results.variable, results.station] = True
    # Dealt from west to east within the rarest variables, so that each group is spread over every network.
    order = np.lexsort([east, *holds[np.argsort(-holds.sum(axis=1))]])
    fold = np.argsort(order) % FOLDS
    for stations in holds:
        if np.ptp(fold[stations]) == 0:
            fold[stations] = -1
    return fold[results.station_of]


def _one_fold(
    fit: Fit, hidden: Data, t: np.ndarray, request: Request, options: Options, predicted: bool
) -> pd.DataFrame:
    """The rows of the stations whose results are ``hidden``, among all those at the times ``t``."""
    axis, calendar = official_calendar(t, fit.data, request)
    cells = hidden.subset(np.unique(hidden.site + 1j * hidden.t, return_index=True)[1])
    places = Listed(Points.of(cells), axis)
    values = laid_out(fit.study, places, slice(0, len(places.xy)), axis).values
    read = [np.isfinite(values[sorted(s.expression.variables)]).all(axis=0) for s in request.statistics]
    found = {
        "observed": np.stack([statistic.expression.value(values, calendar) for statistic in request.statistics]),
        "values": np.add.reduceat(np.stack(read), calendar.steps.periods, axis=1, dtype=float),
    }
    data = fit.data
    station = data.station_of[data.sites_at(places.xy)]
    names = pd.Series(data.stations, data.station_of)  # the screens of one well may have names of their own
    if predicted:
        rest = without_stations(fit, set(names.loc[station]))
        job = replace(job_for(rest, places, request, options), calendar=calendar, absent=np.isnan(values))
        summary = by_drawing(job, None, True, options.progress).summary
        found |= {name: summary[name] for name in ("mean", "lower", "upper")}
    if data.frame.depth is not None:
        found["depth"] = np.broadcast_to(places.xy[:, 2], found["observed"].shape)
    labels = [request.names, calendar.starts, names.groupby(level=0).first().loc[station]]
    index = pd.MultiIndex.from_product(labels, names=["statistic", "period", "station"])
    return pd.DataFrame({name: array.ravel() for name, array in found.items()}, index).reset_index()


def _beside_the_others(table: pd.DataFrame) -> pd.DataFrame:
    table = table[table["observed"].notna() & (table["values"] > 0)]
    when = ["statistic", "period"]
    table = table[table["values"] >= THREE_QUARTERS * table.groupby(when)["values"].transform("median")]
    everyone, hidden = (table.groupby(keys)["observed"] for keys in (when, [*when, "fold"]))
    count = everyone.transform("count") - hidden.transform("count")
    others = (everyone.transform("sum") - hidden.transform("sum")) / count.where(count > 0)
    if "depth" in table and len(table):
        others = pd.concat(_at_like_depths(rows) for _, rows in table.groupby(when))
    columns = [*COLUMNS, "depth"] if "depth" in table else COLUMNS
    table = table.assign(others=others).reindex(columns=columns).dropna()
    return table[table.groupby("statistic")["station"].transform("nunique") >= FEWEST_STATIONS].reset_index(drop=True)


def _at_like_depths(rows: pd.DataFrame) -> pd.Series:
    """For each of one period's ``rows``, the mean of the other groups' figures that lie nearest in depth.

    They are half as many as those groups have stations, and any more that are as near. So where most stations share
    a depth, they are the figures at that depth. A mean over all depths would lose to any map that knows the profile.
    """
    others = pd.Series(np.nan, rows.index)
    for fold, hidden in rows.groupby("fold"):
        rest = rows[rows["fold"] != fold]
        if len(rest):
            gaps = np.abs(hidden["depth"].to_numpy()[:, None] - rest["depth"].to_numpy())
            least = (rest["station"].nunique() + 1) // 2
            near = gaps <= np.sort(gaps, axis=1)[:, [least - 1]]
            others.loc[hidden.index] = near @ rest["observed"].to_numpy() / near.sum(axis=1)
    return others
