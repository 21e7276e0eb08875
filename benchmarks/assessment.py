"""The yearly assessment: its time and memory, its intervals at hidden stations, and forecasts beside simple ones.

Usage: python benchmarks/assessment.py [speed] [intervals] [forecasts] [--small]
"""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from common import DATA, apart, aqi36, peak_gb

import bayes_stlcm as st
from bayes_stlcm.validation import backtesting

SMALL = "--small" in sys.argv
STATISTICS = {"mean": "mean(pm10)", "days": "count(pm10 > 50)", "high": "quantile(pm10, 0.904)"}


def germany():
    return pd.read_csv(DATA / "germany_pm10_2005.csv.gz", parse_dates=["date"]).rename(columns={"date": "time"})


def one_assessment(draws):
    fit = st.fit(germany(), quick=True, progress=False)
    grid = st.grid(fit.data, pd.date_range("2005-01-01", "2005-12-31"), resolution=60_000 if SMALL else 10_000)
    start = time.process_time()
    st.assess(fit, grid, STATISTICS, draws=draws)
    return len(grid.xy), time.process_time() - start, peak_gb()


def speed():
    """Germany at 10 km for 365 days. Ten times the draws must need no more memory."""
    for draws in (2, 20) if SMALL else (20, 200):
        nodes, seconds, memory = apart(one_assessment, draws)
        print(f"{nodes:,} nodes × 365 days × {draws} draws: {seconds:.0f} CPU s, peak {memory:.2f} GB", flush=True)


def intervals():
    """Each quarter of the stations is hidden and assessed on the days that it measured. One fit serves all."""
    table = germany().dropna()
    quarter, inside = table["station"].rank(method="dense") % 4, []
    first = st.fit(table[quarter != 0], covariates=["altitude"], quick=True, seed=1, progress=False)
    for k in range(1 if SMALL else 4):
        hidden = table[quarter == k]
        fit = first.with_data(st.read_like(table[quarter != k], first.data))
        found = st.assess(fit, hidden.drop(columns="pm10"), STATISTICS, draws=20 if SMALL else 200).isel(time=0)
        series = hidden.groupby(["x", "y"], sort=False)["pm10"]
        truth = np.array([series.mean(), series.agg(lambda y: (y > 50).sum()), series.quantile(0.904)])
        inside.append((found["lower"].values <= truth) & (truth <= found["upper"].values))
    for name, share in zip(STATISTICS.values(), np.hstack(inside).mean(axis=1), strict=True):
        print(f"{name}: 90 % intervals cover {share:.0%} of {np.hstack(inside).shape[1]} hidden stations")


def plain_autoregression(history):
    """Each series' departure from its climatology, regressed on its last two; one regression for each horizon."""
    values, known = history.values, history.values.shape[1]
    usual = pd.DataFrame(values.T).groupby(history.season[:known]).mean().reindex(history.season).to_numpy().T
    usual = np.where(np.isnan(usual), np.nanmean(values, axis=1, keepdims=True), usual)
    departures = values - usual[:, :known]
    held = pd.DataFrame(departures).ffill(axis=1).fillna(0).to_numpy()
    lagged = np.stack([held[:, 1:], held[:, :-1]], axis=-1)
    mean, variance = np.empty((2, history.site.size))
    for ahead in np.unique(history.ahead):
        y, X = departures[:, 1 + ahead :].ravel(), lagged[:, :-ahead].reshape(-1, 2)
        X, y = X[np.isfinite(y)], y[np.isfinite(y)]
        coefficients, rows = np.linalg.lstsq(X, y)[0], history.ahead == ahead
        mean[rows] = (usual[:, known - 1 + ahead] + lagged[:, -1] @ coefficients)[history.site[rows]]
        variance[rows] = np.mean((y - X @ coefficients) ** 2)
    return mean, variance


def records():
    """Each network's name and table, the end of the fit's part, the fit's options, the origins, and the horizons."""
    madrid = pd.read_csv(DATA / "madrid_hourly_2019_02.csv.gz", parse_dates=["time"])
    beijing = aqi36("pm25").assign(time=lambda table: pd.to_datetime(table["time"]))
    days = pd.date_range("2005-08-31", "2005-12-28")
    yield "Germany, PM10", germany(), "2005-09-01", {"covariates": ["altitude"], "quick": True}, days, (1, 2)
    hours = pd.date_range("2019-02-15", "2019-02-28", freq="5h")
    for name in ("no2", "o3"):
        table = madrid[["station", "lon", "lat", "time", name]].dropna()
        yield f"Madrid, {name}", table, "2019-02-15", {}, hours, (1, 6, 12)
    hours = pd.date_range("2014-06-01", "2014-06-29", freq="11h")
    yield "Beijing, PM2.5", beijing[beijing["time"] < "2014-07-01"], "2014-06-01", {"quick": True}, hours, (1, 6, 12)


def forecasts():
    """CRPS in µg/m³, with the coverage of 90 % intervals. No parameter has seen a value that is scored."""
    backtesting.SIMPLE["autoregression"] = plain_autoregression
    for name, table, end, fitting, origins, shown in records():
        fit = st.fit(table[table["time"] < end], **fitting, seed=1, progress=False)
        plain = replace(fit, parts=fit.parts - {"forecasts"})
        options = {"horizon": max(shown), "origins": origins[:2] if SMALL else origins}
        start = time.process_time()
        found = st.backtest(fit, table, **options)
        print(f"{name}: {(time.process_time() - start) / len(options['origins']):.2f} CPU s for each origin")
        uncorrected = st.backtest(plain, table, **options).query("method == 'fit'").assign(method="covariance alone")
        found = pd.concat([found, uncorrected]).query("ahead in @shown")
        found["inside"] = found["observed"].between(found["lower"], found["upper"])
        print(found.pivot_table(["crps", "inside"], "method", "ahead").round(2), flush=True)


if __name__ == "__main__":
    for part in (speed, intervals, forecasts):
        if part.__name__ in sys.argv or not set(sys.argv) & {"speed", "intervals", "forecasts"}:
            part()
