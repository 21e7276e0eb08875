"""The stations' record with its gaps filled."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.adaptation.screening import REASONS
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.data.targets import Points
from bayes_stlcm.errors import InputError, require_memory
from bayes_stlcm.prediction.dataset import flat_targets
from bayes_stlcm.prediction.predictor import Predictor

SUMMARIES = ("mean", "median", "sd", "lower", "upper")


def _whole_record(results: Data, draws: int) -> tuple[Data, np.ndarray]:
    """Every series at every time, with NaN for values; and the row (n,) of each of the ``results`` in it."""
    times, column = (
        (results.lattice.t, results.lattice.column) if results.lattice else np.unique(results.t, return_inverse=True)
    )
    series, row = np.unique(results.variable * len(results.xy) + results.site, return_inverse=True)
    require_memory(
        series.size * times.size * (600.0 + 12 * draws),
        f"Filling {series.size:,} series at {times.size:,} times",
        "Take fewer draws; for moving sensors, predict the places and times that you need.",
    )
    (variable, site), t = np.divmod(np.repeat(series, times.size), len(results.xy)), np.tile(times, series.size)
    at, covariates = (results.site, column), {}
    for name, values in results.covariates.items():
        known = np.full((len(results.xy), times.size), np.nan)
        known[at] = values
        low, high = np.fmin.reduce(known, axis=1, keepdims=True), np.fmax.reduce(known, axis=1, keepdims=True)
        covariates[name] = np.where(low == high, low, known)[series % len(results.xy)].ravel()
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
    return whole, row * times.size + column


def filled(predictor: Predictor, level: float, draws: int, seed: int) -> pd.DataFrame:
    """``Fit.fill`` in the long layout."""
    study, data = predictor.study, predictor.study.data
    results, side = data.joined()
    whole, rows = _whole_record(results, draws)
    measured = np.isin(np.arange(len(whole)), rows[: len(data)]) & ~study.support.averaged(whole.variable)
    gaps = np.flatnonzero(~measured)
    _, first, target = np.unique(whole.site[gaps] + 1j * whole.t[gaps], return_index=True, return_inverse=True)
    targets, known = (
        flat_targets(Points.of(replace(whole.subset(gaps[first]), frame=data.frame)), study)
        if gaps.size
        else (None, np.zeros(0, dtype=bool))
    )
    columns, method = np.full((len(SUMMARIES) + draws, len(whole)), np.nan), "nothing to fill"
    if targets is not None and known.any():
        gaps, target = gaps[known[target]], (np.cumsum(known) - 1)[target[known[target]]]
        variable, wanted = whole.variable[gaps], np.zeros((len(data.variables), targets.t.size), dtype=bool)
        wanted[variable, target] = True
        found = predictor.at(targets, wanted, joint=draws > 0)
        for a, predictive in enumerate(found.variables):
            summary = predictive.take(target[variable == a]).summary(level)
            columns[: len(SUMMARIES), gaps[variable == a]] = [summary[name] for name in SUMMARIES]
        for row, draw in zip(columns[len(SUMMARIES) :], found.draws(draws, seed) if draws else (), strict=True):
            row[gaps] = draw[variable, target]
        method = found.method
    own = rows[: len(data)][measured[rows[: len(data)]]]
    columns[:, own] = data.values[measured[rows[: len(data)]]]
    columns[SUMMARIES.index("sd"), own] = 0
    # The approximation of an interval may spill over its end.
    limited, sides, limits = rows[side != 0], side[side != 0], results.values[side != 0]
    levels = np.ix_(np.arange(len(columns)) != SUMMARIES.index("sd"), limited)
    columns[levels] = sides * np.maximum(sides * columns[levels], sides * limits)
    flag = np.full(len(whole), "", dtype=object)
    flag[limited] = np.where(sides < 0, "below a detection limit", "above the range")
    fault = study.stand_ins.fault[: len(data)]
    flag[rows[: len(data)][fault > 0]] = np.array(REASONS, dtype=object)[fault[fault > 0]]
    places = (
        replace(whole, covariates={})
        .to_frame()
        .drop(columns="value")
        .assign(**dict(zip(SUMMARIES, columns, strict=False)))
    )
    sampled = pd.DataFrame(columns[len(SUMMARIES) :].T, columns=[f"draw_{i + 1}" for i in range(draws)])
    table = pd.concat([places.assign(observed=measured, flag=flag), sampled], axis=1)
    table.attrs = {"level": level, "method": method, "missing": int(table["mean"].isna().sum()), **stamp(data)}
    return table


def arranged(table: pd.DataFrame, data: Data, layout: str) -> pd.DataFrame:
    """The long ``table`` with a column for each variable ("wide") or for each station ("stations")."""
    if layout == "long":
        return table
    frame = data.frame
    if layout not in ("wide", "stations") or "draw_1" in table:
        raise InputError(
            f'Cannot arrange the record as {layout!r}. Use "wide" or "stations", or "long", which alone holds draws.'
        )
    across, index = (
        ("variable", ["station", frame.x, frame.y, frame.time])
        if layout == "wide"
        else ("station", ["variable", frame.time])
    )
    parts = {"median": "", "lower": "_lower", "upper": "_upper", "filled": "_filled"}
    wide = table.assign(filled=~table["observed"]).set_index([*index, across])[list(parts)].unstack(across)
    found = pd.concat(
        {name + suffix: wide[part, name] for name in table[across].unique() for part, suffix in parts.items()}, axis=1
    ).reset_index()
    found.attrs = table.attrs
    return found.drop(columns="variable") if layout == "stations" and len(data.variables) == 1 else found
