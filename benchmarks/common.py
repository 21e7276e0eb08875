"""What the benchmarks share: networks, clocks, and repeats on all cores."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("STLCM_DATA", ROOT.parent / "shared" / "data"))
sys.path.append(str(ROOT / "tests"))  # the calls to gstat are shared with the tests
warnings.simplefilter("ignore", st.FitWarning)  # the scripts print the diagnostics themselves


def timed(function, *arguments, **options):
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def fastest(function, repeats):
    """The least seconds of several calls."""
    return min(timed(function)[1] for _ in range(repeats))


def peak_gb(usage=None):
    """The peak memory of this process, or in another's resource ``usage``."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def one_core(index=0):
    """Keep this process, and those that it starts, to one core."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[index % len(cores)]})


def _take_a_core():
    one_core(multiprocessing.current_process()._identity[0])


def repeat(function, items):
    """``map`` in one process per core."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=_take_a_core) as pool:
        return list(tqdm(pool.map(function, items), total=len(items), mininterval=30))


def apart(function, *arguments):
    """A call in a fresh process, so that its time and peak memory are its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def gaps(data, share, rng, run=1):
    """A mask of about ``share`` of the values, in runs of ``run`` steps."""
    lattice = data.lattice
    m, size = lattice.shape
    block = (lattice.column + rng.integers(run, size=m)[lattice.row]) // run
    return (rng.random((m, size // run + 2)) < share)[lattice.row, block]


def milan(hours=672, seed=0):
    """85 series from the 1999 Milan model, and the 10 % held out: half scattered, half in runs of a day."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("1999-02-01", periods=hours, freq="h")
    data = st.simulate(st.read_model("milan_1999"), rng.uniform(0, 50, (54, 2)), times, mean=[3, 80], seed=seed)
    data = data.subset((data.variable == 1) | (data.site < 31))
    held = gaps(data, 0.05, rng) | gaps(data, 0.053, rng, 24)
    return data.subset(~held), data.subset(held)


def held_out(fit, test):
    """Errors and 90 % coverage at the observations of ``test``."""
    found, at = fit.predict(Points.of(test)), (test.variable, np.arange(len(test)))
    mean, lower, upper = (found[name].values[at] for name in ("mean", "lower", "upper"))
    return mean - test.values, (lower <= test.values) & (test.values <= upper)


def against_truth(fit, truth, test):
    """Print each variable's held-out RMSE over that of the true model, and the coverage."""
    (errors, covered), (best, _) = held_out(fit, test), held_out(truth, test)
    for a, name in enumerate(test.variables):
        own = test.variable == a
        ratio = np.sqrt(np.mean(errors[own] ** 2) / np.mean(best[own] ** 2))
        print(f"  {name}: RMSE {ratio:.4f} × the true model's; 90 % intervals cover {covered[own].mean():.1%}")
    print(f"  all variables: {covered.mean():.1%}")


def diagnostics(fit):
    """The sampler's figures, in words."""
    names = ("r_hat", "k_hat", "ess", "ess_tail", "divergences")
    return ", ".join(f"{name} {fit.report[name]:.4g}" for name in names if name in fit.report)


def aqi36(part):
    """The "pm25" values of the AQI-36 benchmark, or the "hidden" ones in their gaps, as a long table."""
    table = pd.read_csv(DATA / f"aqi36_{part}.csv.gz").melt("time", var_name="station", value_name="pm25").dropna()
    return table.merge(pd.read_csv(DATA / "aqi36_stations.csv", dtype={"station": str}))


def every_fourth(data):
    """``data`` without every fourth station, in order of their names, and those stations."""
    names = pd.Series(data.stations)
    order = np.argsort(names.astype(int) if names.str.isdigit().all() else names)
    held = np.isin(data.site, order[1::4])
    return data.subset(~held), data.subset(held)


def real(name):
    """One of the real data sets, as the benchmarks use it."""
    if name == "germany":
        return st.read_data(DATA / "germany_pm10_2005.csv.gz")
    if name == "madrid":
        table = pd.read_csv(DATA / "madrid_hourly_2019_02.csv.gz")
        return st.read_data(table, variables=["no", "no2", "o3", "pm10", "pm25", "co", "so2"])
    if name == "aqi36":
        return st.read_data(aqi36("pm25"))
    if name == "veneto":
        return st.read_data(DATA / "veneto_weekly.csv.gz", variables=["et0", "tmax", "hmin"])
    table = pd.read_csv(DATA / "noaa_daily_1993.csv.gz")
    return st.read_data(table if name == "noaa_year" else table[table["date"].str.startswith("1993-07")])


def compare(label, ours, exact):
    """Both hold draws by name; a positive parameter is compared as its logarithm."""
    shifts, ratios = {}, {}
    for name in exact:
        x, y = (np.reshape(draws[name].values, (-1, draws[name][0, 0].size)) for draws in (ours, exact))
        x, y = (np.log(x), np.log(y)) if min(x.min(), y.min()) > 0 else (x, y)
        varies = y.std(axis=0) > 1e-9
        shifts[name] = np.abs((x.mean(axis=0) - y.mean(axis=0))[varies] / y.std(axis=0)[varies]).max()
        ratios[name] = x.std(axis=0)[varies] / y.std(axis=0)[varies]
    worst, spread = max(shifts, key=shifts.get), np.concatenate(list(ratios.values()))
    print(f"{label}: means within {shifts[worst]:.2f} sd ({worst}); sd ratios {spread.min():.2f} to {spread.max():.2f}")
