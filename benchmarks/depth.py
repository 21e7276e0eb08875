"""Fits with depth: a soil network's time, an estuary's hidden values, and the Vecchia posterior of some wells.

Usage: python benchmarks/depth.py [soil] [estuary] [wells] [--default] [--variables N] [--seed N]

The soil is simulated from a heat equation and a bucket, not from the package's model.
"""

import argparse

import numpy as np
import pandas as pd
from common import DATA, peak_gb
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from slices import cpu_timed
from threadpoolctl import threadpool_limits

import bayes_stlcm as st

DEPTHS = np.array([0.3, 0.6, 0.9, 1.2, 1.5])  # m
STATIONS, DAYS = 40, 365


def lagging(signal, days):
    """``signal`` (..., DAYS) as it arrives at each depth, delayed and damped by so many ``days`` a metre."""
    kept = np.exp(-1 / (days * DEPTHS))
    return np.stack([lfilter([1 - k], [1, -k], signal) for k in kept], axis=-2)


def soil_table(rng):
    """Moisture, temperature and conductivity. A fifth of the values are missing, in runs of ten days."""
    xy = rng.uniform(0, 900, (STATIONS, 2)).round()
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 200))

    def pattern(*shape):
        return np.tensordot(root, rng.normal(size=(STATIONS, *shape)), 1)

    season = np.sin(2 * np.pi * np.arange(DAYS) / 365)
    air = 12 * season + lfilter([2.5], [1, -0.7], rng.normal(size=DAYS)) + pattern(DAYS)
    temperature = 9 + lagging(air * (1 + 0.08 * pattern(1)), 18) + 0.4 * pattern(1, 1)
    rain = rng.exponential(1, DAYS) * (rng.random(DAYS) < 0.3 + 0.2 * season) * np.exp(0.3 * pattern(DAYS))
    texture = pattern(len(DEPTHS), 1).cumsum(axis=1) / 2 + rng.normal(size=(STATIONS, len(DEPTHS), 1))
    moisture = 0.22 + 0.04 * np.sqrt(DEPTHS[:, None]) + 0.025 * texture + 0.2 * lagging(rain, 30)
    conductivity = np.exp(-3 + 5 * moisture + 0.2 * pattern(len(DEPTHS), 1))
    station, depth, day = np.indices(moisture.shape).reshape(3, -1)
    table = pd.DataFrame({"station": station, "x": xy[station, 0], "y": xy[station, 1], "depth": DEPTHS[depth]})
    table["time"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(day, "D")
    for name, field, noise in (("vw", moisture, 0.003), ("temp", temperature, 0.1), ("ec", conductivity, 0.005)):
        table[name] = field.ravel() + noise * rng.normal(size=len(table))
    return table[(rng.random((STATIONS, len(DEPTHS), 37)) > 0.2)[station, depth, day // 10]]


def scores(fit, hidden):
    """By variable, the RMSE and the coverage of 90 % intervals at the ``hidden`` rows."""
    found = st.scores(st.cross_validate(fit, test=hidden))
    return "; ".join(f"{name} {row['rmse']:.3g} ({100 * row['coverage']:.0f})" for name, row in found.iterrows())


def soil(arguments, unit):
    table = soil_table(np.random.default_rng(arguments.seed)).iloc[:, : 5 + arguments.variables]
    screens = (table["station"] < 10) & (table["depth"] == DEPTHS[table["station"] % len(DEPTHS)])
    data = st.read_data(table[~screens], depth="depth")
    fit, seconds = cpu_timed(st.fit, data, quick=not arguments.default, seed=1, progress=False)
    ratios = ", ".join(f"{ratio:.2f}" for ratio in fit.report["error_ratios"].values())
    print(fit)
    print("| Fit | Values | CPU seconds | In factorizations | Ten hidden sensors | Over inverse distance | Warns |")
    print(
        f"| {'default' if arguments.default else 'quick'} | {len(data):,} | {seconds:.0f} | {seconds / unit:.0f} | "
        f"{scores(fit, table[screens].iloc[::7])} | {ratios} | {'yes' if fit.report['warnings'] else 'no'} |"
    )
    print(f"The peak memory is {peak_gb():.2f} GB.")


def estuary(arguments):
    """Three kinds of gap at once, at each pair of stations in turn, in later years than the parameters saw."""
    table = pd.read_csv(DATA / "san_francisco_profiles.csv.gz", parse_dates=["time"])
    fit = st.fit(st.read_data(table.query("time < '1999'"), depth="depth"), quick=True, seed=1, progress=False)
    later = table.query("'1999' <= time < '2002'")
    cruise = later["time"].rank(method="dense")
    rng = np.random.default_rng(arguments.seed)
    found = []
    for k, pair in enumerate(([21, 30], [24, 32], [27, 36])):
        here = later["station"].isin(pair)
        gaps = {
            "single values": ~here & (rng.random(len(later)) < 0.04),
            "all below 2 m": here & (cruise % 3 == k) & (later["depth"] > 2),
            "whole profiles": here & (cruise % 6 == (k + 1) % 3),
        }
        shown = fit.with_data(st.read_like(later[~pd.concat(gaps, axis=1).any(axis=1)], fit.data))
        found += [st.cross_validate(shown, test=later[rows]).assign(hidden=name) for name, rows in gaps.items()]
    table = pd.concat(found)
    table["square"] = (table["mean"] - table["observed"]) ** 2
    table["inside"] = 100 * table["observed"].between(table["lower"], table["upper"])
    means = table.groupby(["hidden", "variable"], sort=False)[["square", "crps", "inside"]].mean()
    print(means.assign(rmse=np.sqrt(means.pop("square")))[["rmse", "crps", "inside"]].round(3))


def wells(arguments):
    """Twelve wells with four screens, each sampled on 25 days of its own, under a model with layers."""
    rng = np.random.default_rng(arguments.seed)
    well, screen, visit = np.indices((12, 4, 25)).reshape(3, -1)
    xy = rng.uniform(0, 400, (12, 2)).round()
    table = pd.DataFrame({"x": xy[well, 0], "y": xy[well, 1], "depth": np.array([1, 2.5, 4, 7])[screen]})
    table = table.assign(time=visit + rng.uniform(0, 1, (12, 25))[well, visit], a=rng.normal(size=well.size))
    basics = [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.4, 0)),
        st.ProductSum(st.Exponential(300, attribute_ranges=[9]), st.Exponential(12), k=(0.6, 0.3, 0.1)),
        st.ProductSum(st.Layered(5), st.Exponential(20), k=(1, 0, 0)),
    ]
    model = st.LCM(["a"], basics, [0.05, 1.0, 0.4], attributes=["depth"])
    data = st.simulate(model, st.read_data(table, depth="depth"), seed=arguments.seed)
    fit = st.fit(data, seed=1, progress=False)
    found = fit.verify()
    print(fit, fit.scales().xs("depth range", level="quantity").round(1), sep="\n")
    shift, ratios = found["shift"].abs().max(), found["sd_ratio"]
    print(f"Means are off by up to {shift:.2f} sd; sds {ratios.min():.2f} to {ratios.max():.2f} times.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["soil", "estuary", "wells"])
    parser.add_argument("--default", action="store_true", help="a default fit of the soil, not a quick one")
    parser.add_argument("--variables", type=int, default=1, choices=(1, 2, 3))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if "soil" in arguments.parts:
        with threadpool_limits(1):
            unit = min(cpu_timed(np.linalg.cholesky, np.eye(5000) + 1)[1] for _ in range(3))
        print(f"A Cholesky factorization of 5,000 rows takes {unit:.2f} CPU seconds.")
        soil(arguments, unit)
    if "estuary" in arguments.parts:
        estuary(arguments)
    if "wells" in arguments.parts:
        wells(arguments)
