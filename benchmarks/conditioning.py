"""The time of three jobs after a fit, beside that of one dense factorization in the same run.

Usage: python benchmarks/conditioning.py [year] [scattered] [support]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, apart, peak_gb
from threadpoolctl import threadpool_limits

import bayes_stlcm as st

QUICKLY = {"quick": True, "seed": 1, "progress": False}


def cpu_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def hours(file, *variables):
    table = pd.read_csv(DATA / file)
    if "hour" in table:
        table = table.merge(pd.read_csv(DATA / "madrid_stations.csv"))
        table["time"] = pd.to_datetime(table["date"]) + pd.to_timedelta(table["hour"] - 1, "h")
    return table[["station", "lon", "lat", "time", *variables]].assign(time=lambda t: pd.to_datetime(t["time"]))


def assess_year(path):
    fit = st.load(path)
    grid = st.grid(fit.data, fit.data.to_frame()["time"].unique(), shape=(20, 20))
    statistics = {"mean": "mean(no2)", "hours": "count(no2 > 200)"}
    return cpu_seconds(lambda: st.assess(fit, grid, statistics, draws=100, progress=False)), peak_gb()


def year():
    with tempfile.TemporaryDirectory() as folder:
        st.fit(hours("madrid_hourly_2019.csv.gz", "no2").dropna(), **QUICKLY).save(Path(folder, "fit.nc"))
        seconds, memory = apart(assess_year, Path(folder, "fit.nc"))
    return f"Madrid's year of hours on 400 nodes, assessed from 100 draws, in {memory:.2f} GB", seconds


def scattered():
    table = pd.read_csv(DATA / "pacific_cod.csv.gz")[["lon", "lat", "time", "depth", "present"]]
    fit = st.fit(table, covariates=["depth"], **QUICKLY)
    targets = table.drop(columns="present")[::54].assign(lon=lambda t: t["lon"] + 0.02)
    words = f"100 draws at {len(targets)} targets, from {len(table):,} trawls"
    return words, cpu_seconds(lambda: fit.predict(targets, draws=100))


def support():
    table = hours("madrid_hourly_2019_02.csv.gz", "no2", "pm10")
    daily = table.groupby(["station", "lon", "lat", pd.Grouper(key="time", freq="D")])["pm10"].mean().reset_index()
    fit = st.fit(table.drop(columns="pm10").merge(daily, how="left"), support={"pm10": "1D"}, **QUICKLY)
    origins = pd.date_range("2019-02-07 23:00", "2019-02-26", freq="3D")
    each = [cpu_seconds(lambda origin=origin: st.backtest(fit, origins=[origin])) for origin in origins]
    return f"the slowest of {len(each)} origins of a backtest, with Madrid's PM10 as daily means", max(each)


if __name__ == "__main__":
    matrix = np.eye(5000) + 1
    with threadpool_limits(1):
        unit = min(cpu_seconds(lambda: np.linalg.cholesky(matrix)) for _ in range(3))
    del matrix
    print(f"A Cholesky factorization of 5,000 rows takes {unit:.2f} CPU seconds.\n")
    print("| Job | CPU seconds | In factorizations |\n| --- | --- | --- |")
    for job in (year, scattered, support):
        if job.__name__ in sys.argv or len(sys.argv) == 1:
            words, seconds = job()
            print(f"| {words} | {seconds:.1f} | {seconds / unit:.1f} |", flush=True)
