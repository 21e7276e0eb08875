"""The stations' record with its gaps filled."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.data.targets import Points
from bayes_stlcm.errors import InputError, require_memory, warn_of_input
from bayes_stlcm.observation.pseudo_values import REASONS
from bayes_stlcm.prediction.bridging import Bridged, whole_covariates
from bayes_stlcm.prediction.dataset import flat_targets
from bayes_stlcm.prediction.predictive import Predictive
from bayes_stlcm.prediction.predictor import Predictor

SUMMARIES = ("mean", "median", "sd", "lower", "upper")


def _whole_record(results: Data, names: tuple[str, ...], draws: int) -> tuple[Data, np.ndarray, Bridged]:
    """Every series at every time, with NaN for values; the row (n,) of each of the ``results``; and the covariates."""
    if results.lattice is None:
        times, column = np.unique(results.t, return_inverse=True)
    else:
        times, column = results.lattice.t, results.lattice.column
    series, row = np.unique(results.variable * len(results.xy) + results.site, return_inverse=True)
    require_memory(
        series.size * times.size * (600.0 + 12 * draws),
        f"Filling {series.size:,} series at {times.size:,} times",
        "Take fewer draws; for moving sensors, predict the places and times that you need.",
    )
    variable, site = np.divmod(np.repeat(series, times.size), len(results.xy))
    t = np.tile(times, series.size)
    bridged = whole_covariates(results, names, times, regular=results.lattice is not None)
    covariates = {name: values[series % len(results.xy)].ravel() for name, values in bridged.values.items()}
    whole = Data(
        results.variables,
        results.stations,
        results.xy,
        site,
        variable,
        t,
        np.full(t.size, np.nan),
        results.frame,
        covariates,
    )
    return whole, row * times.size + column, bridged


def _covariate_flags(whole: Data, bridged: Bridged, gaps: np.ndarray, draws: int) -> np.ndarray:
    """The flag of each row of ``whole`` that is a gap with a bridged or unknown covariate. Either raises a warning."""
    flag = np.full(len(whole), "", dtype=object)
    cure = "Give it in the rows whose value is missing, or give its raster (covariates=, or --covariate)."
    for name, errors in bridged.errors.items():
        source = name.partition("=")[0]
        guessed = gaps[errors[whole.site[gaps], gaps % errors.shape[1]] > 0]
        unknown = gaps[np.isnan(whole.covariates[name][gaps])]
        if gaps.size and unknown.size == gaps.size:
            raise InputError(f"The covariate {source!r} is not known in any gap, so none can be filled. {cure}")
        if guessed.size and draws:
            raise InputError(f"Joint draws need the covariate {source!r}, which {guessed.size:,} gaps lack. {cure}")
        if guessed.size:
            flag[guessed[flag[guessed] == ""]] = f"{source} bridged"
            warn_of_input(
                f"The covariate {source!r} is not known in {guessed.size:,} of {gaps.size:,} gaps, and was bridged "
                f"in time. Their intervals allow for its error. {cure}"
            )
        if unknown.size:
            flag[unknown] = f"{source} unknown"
            warn_of_input(
                f"The covariate {source!r} is not known in {unknown.size:,} of {gaps.size:,} gaps that are too long "
                f"or too irregular to bridge. They stay empty. {cure}"
            )
    return flag


def _outside_the_record(whole: Data, rows: np.ndarray) -> np.ndarray:
    """Which rows of ``whole`` lie before the first of their series' results, which are in ``rows``, or after the last.

    The station may not have existed then.
    """
    has_result = np.zeros(len(whole), dtype=bool)
    has_result[rows] = True
    by_series = has_result.reshape(-1, np.unique(whole.t).size)
    begun = np.logical_or.accumulate(by_series, axis=1)
    not_ended = np.logical_or.accumulate(by_series[:, ::-1], axis=1)[:, ::-1]
    return ~(begun & not_ended).ravel()


def filled(predictor: Predictor, level: float, draws: int, seed: int) -> pd.DataFrame:
    """``Fit.fill`` in the long layout."""
    study = predictor.study
    data = study.data
    results, side = data.joined()
    whole, rows, bridged = _whole_record(results, study.target_columns, draws)
    instants = ~study.support.averaged(data.variable)  # a mean over time is no value of its first instant
    measured_rows = rows[: len(data)][instants]
    measured = np.isin(np.arange(len(whole)), measured_rows)
    gaps = np.flatnonzero(~measured)
    flag = _covariate_flags(whole, bridged, gaps, draws)
    outside = gaps[_outside_the_record(whole, rows)[gaps] & (flag[gaps] == "")]
    flag[outside] = "outside the station's record"

    columns, method = _predicted(predictor, whole, gaps, bridged, level, draws, seed)
    sd_row = SUMMARIES.index("sd")
    columns[:, measured_rows] = data.values[instants]
    columns[sd_row, measured_rows] = 0

    censored = side != 0
    flag[rows[censored]] = np.where(side[censored] < 0, "below a detection limit", "above the range")
    suspects = np.flatnonzero(study.fault[: len(data)])
    flag[rows[suspects]] = REASONS[study.fault[suspects]]

    table = replace(whole, covariates={}).to_frame().drop(columns="value")
    table = table.assign(**dict(zip(SUMMARIES, columns, strict=False)), observed=measured, flag=flag)
    sampled = pd.DataFrame(columns[len(SUMMARIES) :].T, columns=[f"draw_{i + 1}" for i in range(draws)])
    table = pd.concat([table, sampled], axis=1)
    table.attrs = {"level": level, "method": method, "missing": int(table["mean"].isna().sum()), **stamp(data)}
    return table


def _predicted(
    predictor: Predictor, whole: Data, gaps: np.ndarray, bridged: Bridged, level: float, draws: int, seed: int
) -> tuple[np.ndarray, str]:
    """The ``SUMMARIES`` and the draws (·, len(whole)), NaN but in the ``gaps``; and words for the method."""
    study = predictor.study
    columns = np.full((len(SUMMARIES) + draws, len(whole)), np.nan)
    if not gaps.size:
        return columns, "nothing to fill"
    # The variables of one place and time are one target.
    _, first, target = np.unique(whole.site[gaps] + 1j * whole.t[gaps], return_index=True, return_inverse=True)
    targets, known = flat_targets(Points.of(whole.subset(gaps[first])), study)
    if not known.any():
        return columns, "nothing to fill"
    gaps = gaps[known[target]]
    target = (np.cumsum(known) - 1)[target[known[target]]]
    variable = whole.variable[gaps]
    prediction = predictor.at(targets)

    def summaries(predictive: Predictive) -> np.ndarray:
        summary = predictive.summary(level)
        return np.stack([summary[name] for name in SUMMARIES])

    bridging_sd = bridged.effect_sd(study, whole.site[gaps], gaps % np.unique(whole.t).size, whole.t[gaps])
    for a, predictive in enumerate(prediction.variables):
        of_variable = variable == a
        predictive = predictive.take(target[of_variable])
        if bridging_sd.any():
            predictive = predictive.blurred(bridging_sd[of_variable][:, study.observation.fields_of(a)])
        columns[: len(SUMMARIES), gaps[of_variable]] = predictive.in_chunks(summaries)
    for row, draw in zip(columns[len(SUMMARIES) :], prediction.draws(draws, seed) if draws else (), strict=True):
        row[gaps] = draw[variable, target]
    if bridging_sd.any():
        return columns, f"{prediction.method}; short gaps in covariates bridged in time"
    return columns, prediction.method


def arranged(table: pd.DataFrame, data: Data, layout: str) -> pd.DataFrame:
    """The long ``table`` with a column for each variable ("wide") or for each station ("stations")."""
    if layout == "long":
        return table
    frame = data.frame
    if layout not in ("wide", "stations") or "draw_1" in table:
        raise InputError(
            f'Cannot arrange the record as {layout!r}. Use "wide" or "stations", or "long", which alone holds draws.'
        )
    across = "variable" if layout == "wide" else "station"
    index = ["station", *frame.axes, frame.time] if layout == "wide" else ["variable", *frame.axes[2:], frame.time]
    parts = {"median": "", "lower": "_lower", "upper": "_upper", "filled": "_filled"}
    wide = table.assign(filled=~table["observed"]).set_index([*index, across])[list(parts)].unstack(across)
    found = pd.concat(
        {name + suffix: wide[part, name] for name in table[across].unique() for part, suffix in parts.items()}, axis=1
    ).reset_index()
    found.attrs = table.attrs
    return found.drop(columns="variable") if layout == "stations" and len(data.variables) == 1 else found
