"""Scores of predictive distributions, in the user's units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families import Continuous, Direction, Family
from bayes_stlcm.observation.families.direction import turn
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.prediction.predictive import Predictive

VALUE_SCORES = ["standardized_error", "pit", "crps", "log_score"]
EVENT = ["threshold", "exceedance"]
COLUMNS = ["mean", "sd", "lower", "upper", "observed", *EVENT, *VALUE_SCORES]


def _scored(
    predictive: Predictive, y: np.ndarray, side: np.ndarray, level: float, threshold: float, uniform: np.ndarray
) -> np.ndarray:
    """The ``COLUMNS``, and then whether each result has a chance and no density; shape (·, n)."""
    pit, error = predictive.placed(y, side, uniform)
    found = predictive.summary(level) | {
        "observed": y,
        "threshold": np.full(y.size, threshold),
        "exceedance": predictive.exceedance(threshold) if np.isfinite(threshold) else np.full(y.size, np.nan),
        "pit": pit,
        "standardized_error": error,
        "crps": predictive.crps(y, side),
        "log_score": -predictive.log_probability(y, side),
    }
    return np.array([*(found[name] for name in COLUMNS), predictive.family.has_mass(y, side)])


def scored_columns(
    results: Data,
    side: np.ndarray,
    predictives: Sequence[Predictive],
    level: float,
    seed: int,
    thresholds: np.ndarray | None = None,
) -> np.ndarray:
    """Score the n ``results``, on that ``side`` (n,) of their numbers, by each variable's predictions.

    ``thresholds`` (p,) is NaN for a variable that has none.
    """
    uniform = np.random.default_rng(seed).random(len(results))
    jobs = []
    for a, predictive in enumerate(predictives):
        rows = np.flatnonzero(results.variable == a)
        threshold = np.nan if thresholds is None else thresholds[a]
        if rows.size:
            jobs += [(rows[chunk], predictive, chunk, threshold) for chunk in predictive.chunks]

    def score(job: tuple[np.ndarray, Predictive, slice, float]) -> np.ndarray:
        rows, predictive, chunk, threshold = job
        return _scored(predictive.take(chunk), results.values[rows], side[rows], level, threshold, uniform[rows])

    columns = np.empty((len(COLUMNS) + 1, len(results)))
    for job, part in zip(jobs, in_threads(score, jobs), strict=True):
        columns[:, job[0]] = part
    return columns


def scored_table(
    results: Data, side: np.ndarray, columns: np.ndarray, level: float, families: Sequence[Family] = ()
) -> pd.DataFrame:
    """A row per result, with its ``scored_columns``. Without ``families``, all variables are continuous."""
    frame = results.frame
    table = results.to_frame()[["station", *frame.axes, frame.time, "variable"]]
    table = table.assign(**dict(zip(COLUMNS, columns, strict=False)), **({"censored": side} if side.any() else {}))
    if table["threshold"].isna().all():
        table = table.drop(columns=EVENT)
    kinds = [family.name for family in families] or [Continuous.name] * len(results.variables)
    if set(kinds) != {Continuous.name}:
        table["family"] = np.array(kinds, dtype=object)[results.variable]
    masses = np.bincount(results.variable, columns[-1], len(results.variables)).astype(int).tolist()
    table.attrs = {
        "level": level,
        "point_masses": dict(zip(results.variables, masses, strict=True)),
        "families": dict(zip(results.variables, kinds, strict=True)),
        "units": dict(results.units),
        **({"depth_unit": frame.depth_unit} if frame.depth_unit else {}),
    }
    return table


def _directions(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(table.get("family", "")) == Direction.name


def point_errors(table: pd.DataFrame) -> np.ndarray:
    """Predicted less observed, shape (n,). A prediction anywhere in a censored result's interval has no error."""
    error = (table["mean"] - table["observed"]).to_numpy()
    error = np.where(_directions(table), turn(error), error)
    return np.where(error * np.asarray(table.get("censored", 0)) > 0, 0, error)


def outcomes(table: pd.DataFrame) -> np.ndarray:
    """1 where a result lies above its ``threshold`` and 0 where not, shape (n,).

    NaN where there is no threshold, or where it lies inside a censored result's interval.
    """
    observed, threshold = table["observed"].to_numpy(), table["threshold"].to_numpy()
    side = np.asarray(table.get("censored", 0))
    above = np.where(side > 0, observed >= threshold, observed > threshold)
    undecided = np.isnan(threshold) | ((side < 0) & above) | ((side > 0) & ~above)
    return np.where(undecided, np.nan, above)


def check_table(table: pd.DataFrame) -> None:
    """Refuse what is not a result of ``cross_validate``."""
    wanted = {"variable", "mean", "lower", "upper", "observed", *VALUE_SCORES}
    if not isinstance(table, pd.DataFrame) or not wanted <= set(table.columns) or table.empty:
        raise InputError("This is no table of held-out values. Give the result of cross_validate, with all columns.")


def scores(table: pd.DataFrame) -> pd.DataFrame:
    """Summarize held-out predictions.

    Parameters
    ----------
    table : DataFrame
        The result of ``cross_validate`` or ``inverse_distance``, or some of its rows.

    Returns
    -------
    DataFrame
        A row per variable. In its units: ``bias`` (predicted less observed), ``rmse``, ``mae``, ``crps`` and the
        intervals' mean ``width``. Also ``n``, ``correlation``, ``log_score`` (lower is better), the intervals'
        ``coverage``, ``coverage_50`` and ``coverage_99`` (the shares of PIT values in the central 50 and 99 %),
        ``pit_distance`` (Kolmogorov's, from uniform), ``beyond_2.5`` (the share of standardized errors; 0.012 if
        Gaussian) and the whole model's relative matrix ``misfit``. If the table has thresholds, ``brier`` is the mean
        squared error of ``exceedance``. A censored result counts as its interval: it is covered, and has no error,
        wherever the prediction reaches into it.
    """
    check_table(table)
    rows = {name: _summary(part) for name, part in table.groupby("variable", sort=False)}
    found = pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")
    found = found.assign(misfit=table.attrs.get("misfit", np.nan))
    found.attrs = dict(table.attrs)
    return found


def _summary(table: pd.DataFrame) -> dict[str, float]:
    mean, observed, lower, upper = (table[name].to_numpy() for name in ("mean", "observed", "lower", "upper"))
    n = len(table)
    if _directions(table).any():  # clockwise from the lower end
        observed = lower + (observed - lower) % 360
        upper = lower + (upper - lower) % 360
    error = point_errors(table)
    side = np.asarray(table.get("censored", 0))
    varies = np.ptp(mean) > 0 and np.ptp(observed) > 0
    central_level = np.abs(2 * table["pit"] - 1)  # of the narrowest central interval that holds the result
    found = {
        "n": n,
        "bias": error.mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.abs(error).mean(),
        "correlation": np.corrcoef(mean, observed)[0, 1] if varies and not _directions(table).any() else np.nan,
        "crps": table["crps"].mean(),
        "log_score": table["log_score"].mean(),
        "coverage": np.mean(((lower <= observed) | (side > 0)) & ((observed <= upper) | (side < 0))),
        "coverage_50": np.mean(central_level <= 0.5),
        "coverage_99": np.mean(central_level <= 0.99),
        "width": np.mean(upper - lower),
        "pit_distance": np.abs(np.sort(table["pit"]) - (np.arange(n) + 0.5) / n).max() + 0.5 / n,
        "beyond_2.5": np.mean(table["standardized_error"].abs() > 2.5),
    }
    if "threshold" in table:
        found["brier"] = ((table["exceedance"] - outcomes(table)) ** 2).mean()
    return found
