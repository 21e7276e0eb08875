"""A fit, told to a reader who is no statistician."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.validation.holdout import has_given_model


def model_in_words(fit: Fit) -> list[str]:
    """Sentences on the method, the mean, each variable's correlations, and what was adapted."""
    sentences = [
        "A value at a place and time without a measurement is estimated from the measurements around it, near ones "
        "counting most (space-time cokriging). How much each counts follows from how alike the stations have been.",
        _parameters(fit),
        _mean(fit),
    ]
    for a in range(len(fit.data.variables)):
        sentences += _correlations(fit, a)
    return sentences + [f"Adapted to the data: {line}." for line in fit.report.get("adapted", ())]


def _parameters(fit: Fit) -> str:
    if fit.method == "bayes":
        return (
            "That likeness was learned from these data by Bayesian inference, and its uncertainty is in the intervals."
        )
    origin = "given by the analyst" if has_given_model(fit) else "fitted to these data's variograms"
    return f"That likeness was {origin}. The intervals take it as known, and so tend to be too narrow."


def _mean(fit: Fit) -> str:
    trend = fit.study.trend
    parts = list(trend.covariates)
    if trend.origin is not None:
        parts.append("a steady trend in time")
    if trend.cycles:
        parts.append(f"cycles of {', '.join(f'{cycle / fit.data.step:.4g}' for cycle in trend.cycles)} time steps")
    if not parts:
        return "Far from all stations, the estimate returns to the network's usual level."
    return f"The usual level depends on {' and on '.join(parts)}."


def _correlations(fit: Fit, a: int) -> Iterator[str]:
    """Those that the model expects between series, each about its own mean over the record."""
    data, name = fit.data, fit.data.variables[a]
    lags = np.linspace(0, data.span, 400)

    def covariance(distance: float, lag: float) -> float:
        east, north = distance * np.array([[1.0, 0], [0, 1]])[:, :, None]
        lasting = 0 if data.frame.survey else np.average(fit.model.covariance(east, lags, north), 1, lags[::-1])
        return float(np.mean((fit.model.covariance(east, lag, north)[:, 0] - lasting)[:, a, a]))

    sill = covariance(0, 0)
    # A record says little of a slow swing's variance, which may be far above its own. It does show the differences.
    variance = min(sill, _seen_variance(fit, a))

    def correlation(distance: float, lag: float) -> str:
        return f"{np.clip(1 - (sill - covariance(distance, lag)) / variance, -1, 0.99):.2f}"

    if len(data.station_xy) > 1 and variance > 0:
        near, far = data.spacing, data.extent / 2
        moment = "time" if data.frame.depth is None else "time and depth"
        yield (
            f"At one {moment}, {name} has a correlation of {correlation(near, 0)} between places "
            f"{_distance(near, data.frame.space_unit)} apart, as neighbouring stations are, and of "
            f"{correlation(far, 0)} at {_distance(far, data.frame.space_unit)}."
        )
    if not data.frame.survey and variance > 0:
        yield f"From one time step to the next, its correlation is {correlation(0, data.step)}."


def _seen_variance(fit: Fit, a: int) -> float:
    """Of variable ``a`` on the working scale, about each station's mean; infinite if no station has two values."""
    working = fit.study.working
    values = pd.Series(working.values[working.variable == a])
    by_station = values.groupby(working.site[working.variable == a])
    departures = values - by_station.transform("mean")
    return float(np.sum(departures**2) / (len(values) - by_station.ngroups)) if departures.any() else np.inf


def _distance(length: float, unit: str | None) -> str:
    if unit == "m" and length >= 1000:
        return _distance(length / 1000, "km")
    return f"{float(f'{length:.2g}'):,.10g} {unit or 'units of x and y'}"
