"""The CPU time and memory of quick and default fits, and how alike their maps are.

Usage: python benchmarks/speed.py [--quick] [--seeds N] [ROW ...]

Each row runs in a process of its own, after a tiny fit that loads the compiled kernels. A row of real data hides every
fourth station, and gives the quick fit's CRPS there over the default's. With several seeds it gives the worst of each.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import DATA, apart, diagnostics, every_fourth, held_out, milan, peak_gb, real

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points

SCORED = 5000  # hidden values


def cpu_timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def rain():
    return st.read_data(pd.read_csv(DATA / "noaa_rain_1993.csv.gz").query("'1993-04-01' <= time < '1993-08-01'"))


def atlanta():
    return st.read_data(pd.read_csv(DATA / "atlanta_pm25.csv.gz")[["station", "x", "y", "time", "pm25"]])


SOURCES = {
    "germany": lambda: real("germany"),
    "madrid": lambda: real("madrid"),
    "veneto": lambda: real("veneto"),
    "aqi36": lambda: real("aqi36"),
    "rain": rain,
    "atlanta": atlanta,
    "groundwater": lambda: st.read_data(DATA / "groundwater.csv.gz", variables=["Ethylbenzene", "Toluene", "TPH"]),
    "noaa": lambda: real("noaa_year"),
    "colorado": lambda: st.read_data(DATA / "colorado_monthly.csv.gz"),
    "pacific": lambda: st.read_data(DATA / "pacific_sst.csv.gz"),
}


def load_kernels():
    warnings.simplefilter("ignore", st.FitWarning)
    data = st.simulate(st.read_model("puglia_2006"), np.random.default_rng(0).uniform(0, 40, (8, 2)), range(48))
    st.fit(data, scales=1, quick=True, progress=False).predict(Points.of(data.subset(data.t < 2)))


def fits(name, kinds, seeds):
    load_kernels()
    train, test = every_fourth(SOURCES[name]())
    test = test.subset(np.random.default_rng(0).permutation(len(test)) < SCORED)
    scores = {}
    for kind in kinds:
        runs = [cpu_timed(st.fit, train, quick=kind == "quick", seed=seed, progress=False) for seed in seeds]
        scores[kind] = [st.cross_validate(fit, test=test).groupby("variable")["crps"].mean() for fit, _ in runs]
        fit, seconds = max(runs, key=lambda run: run[1])
        warned = sum(bool(fit.report["warnings"]) for fit, _ in runs)
        print(f"{name}, {kind}: {seconds:.0f} s; {warned} of {len(runs)} warn; {diagnostics(fit)}", flush=True)
    if len(kinds) == 2:
        ratio = max((quick / default).mean() for quick, default in zip(*scores.values(), strict=True))
        print(f"{name}: the quick fit's CRPS is {ratio:.3f} × the default's")
    print(f"{name}: {len(train):,} values, {peak_gb():.2f} GB", flush=True)


def maps(kinds, seeds):
    """200 joint draws of 24 maps of 100 × 100 nodes, for 85 simulated series."""
    load_kernels()
    fit = st.fit(milan()[0], quick=True, seed=seeds[0], progress=False)
    grid = st.grid(fit.data, pd.date_range("1999-03-01", periods=24, freq="h"), shape=(100, 100))
    print(f"maps: {cpu_timed(fit.predict, grid, draws=200)[1]:.0f} s, {peak_gb():.2f} GB", flush=True)


def gpboost(kinds, seeds):
    """German PM10 with its hidden stations, beside GPBoost's space-time Matérn under its Vecchia approximation."""
    import gpboost

    load_kernels()
    train, test = every_fourth(real("germany"))
    at, new = (np.column_stack([part.t, part.xy[part.site] / 1000]) for part in (train, test))

    def theirs():
        options = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5, "gp_approx": "vecchia"}
        model = gpboost.GPModel(gp_coords=at, **options)
        model.fit(y=train.values, X=np.ones((len(train), 1)))
        return model.predict(gp_coords_pred=new, X_pred=np.ones((len(test), 1)), predict_var=True)["mu"] - test.values

    def ours(kind):
        return held_out(st.fit(train, quick=kind == "quick", seed=seeds[0], progress=False), test)[0]

    errors, their_seconds = cpu_timed(theirs)
    print(f"GPBoost: {their_seconds:.0f} s, RMSE {np.sqrt(np.mean(errors**2)):.3f}")
    for kind in kinds:
        errors, seconds = cpu_timed(ours, kind)
        print(f"{kind}: {seconds / their_seconds:.2f} × its time, RMSE {np.sqrt(np.mean(errors**2)):.3f}", flush=True)


OTHERS = {"maps": maps, "gpboost": gpboost}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=[*SOURCES, *OTHERS])
    parser.add_argument("--quick", action="store_true", help="leave out the default fits")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    kinds = ["quick"] if arguments.quick else ["quick", "default"]
    seeds = list(range(1, arguments.seeds + 1))
    for row in arguments.rows:
        if row in OTHERS:
            apart(OTHERS[row], kinds, seeds)
        else:
            apart(fits, row, kinds, seeds)
