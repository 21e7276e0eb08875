"""Large networks: the grouped likelihood's error, the growth of a fit with the stations, and the speed of prediction.

Usage: python benchmarks/networks.py [error|growth|prediction]
"""

import sys
import time

import numpy as np
from common import apart, gaps, peak_gb

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.solvers.dense.likelihood import DenseEngine
from bayes_stlcm.solvers.lattice.grouped import GroupedEngine
from bayes_stlcm.solvers.likelihood import Near, Tables

MODEL = st.LCM(
    ["z"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.3, 0.1)),
        st.ProductSum(st.Exponential(40), st.Exponential(6), k=(0.6, 0.2, 0.2)),
    ],
    [0.2, 1.0],
)
STEP = 1e-3


def network(stations, times, missing=0.1):
    """A record with gaps in runs of four steps."""
    rng = np.random.default_rng(0)
    whole = st.simulate(MODEL, rng.uniform(0, 100, (stations, 2)), np.arange(times))
    return whole.subset(~gaps(whole, missing, rng, 4))


def cpu_seconds(function):
    """The result of a call, and its CPU seconds."""
    start = time.process_time()
    return function(), time.process_time() - start


def score_and_information(engine, observed):
    """At MODEL, in the logarithms of the sills of its first four terms, and of its two ranges."""

    def tables(x):
        model = st.LCM(["z"], [MODEL.basics[0], MODEL.basics[1].stretched(*np.exp(x[4:]))], MODEL.coregionalization)
        found = engine.lags.tables(model.terms(engine.lags.reach), np.zeros((1, 1)))
        return found._replace(B=found.B * np.exp([x[0], x[1], 0, x[2], x[3], 0])[:, None, None])

    def tangents(x):
        pairs = (zip(tables(x + step), tables(x - step), strict=True) for step in 1e-5 * np.eye(6))
        return [Tables(*((up - down) / 2e-5 for up, down in pair)) for pair in pairs]

    centre = np.zeros(6)
    likelihood = engine.given(observed, Near(MODEL.terms(engine.lags.reach), tables(centre), lambda: tangents(centre)))

    def score(x):
        slopes = likelihood(tables(x))[1]
        return np.array([sum(map(np.vdot, slopes, tangent)) for tangent in tangents(x)])

    at_centre = score(centre)
    hessian = np.array([at_centre - score(step) for step in STEP * np.eye(6)]) / STEP
    return at_centre, (hessian + hessian.T) / 2 + np.eye(6)  # with a prior of sd 1


def error():
    """Against the dense likelihood, by one Newton step from the truth."""
    for missing, noise, times in ((0, 0, 12), (0.2, 0, 15), (0.6, 0, 30), (0.2, 0.3, 15)):
        data = network(200, times, missing)
        rng = np.random.default_rng(1)
        variances = noise * rng.lognormal(0, 0.7, len(data))
        observed = Observed(data.values + np.sqrt(variances) * rng.standard_normal(len(data)), 0 * variances, variances)
        modes, sds = [], []
        for engine in (GroupedEngine(data, Trend(), MODEL), DenseEngine(data, Trend())):
            score, information = score_and_information(engine, observed)
            modes.append(np.linalg.solve(information, score))
            sds.append(np.sqrt(np.diag(np.linalg.inv(information))))
        shift, ratio = np.abs(modes[0] - modes[1]) / sds[1], sds[0] / sds[1]
        print(
            f"{missing:.0%} missing, own noise {noise}: the mode shifts by {np.sqrt(np.mean(shift**2)):.2f} sd rms, "
            f"at most {shift.max():.2f}; sd ratios {ratio.min():.2f} to {ratio.max():.2f}"
        )


def quick_fit(stations):
    st.fit(network(170, 20), quick=True, progress=False)  # loads the kernels
    data = network(stations, 100)
    return cpu_seconds(lambda: st.fit(data, quick=True, progress=False))[1], peak_gb()


def growth():
    found = {stations: apart(quick_fit, stations) for stations in (300, 1000, 3000)}
    for stations, (seconds, memory) in found.items():
        print(f"{stations:,} stations: {seconds:.0f} s, {seconds / found[300][0]:.1f} times 300's; {memory:.1f} GB")


def prediction():
    data = network(140, 365)
    fit, fitting = cpu_seconds(lambda: st.fit(data, quick=True, progress=False))
    places = np.random.default_rng(1).uniform(0, 100, (15, 2))
    points = Points(np.repeat(places, 365, axis=0), np.tile(np.arange(365.0), 15))
    month = st.grid(data, np.arange(30), shape=(30, 30))
    tasks = {
        "15 new stations for a year": lambda: fit.predict(points),
        "the same again": lambda: fit.predict(points),
        "a map of 100 × 100": lambda: fit.predict(st.grid(data, [50], shape=(100, 100))),
        "40 draws of 30 × 30 × 30": lambda: fit.predict(month, draws=40),
        "with_data": lambda: fit.with_data(data.subset(data.t > 3)),
    }
    for label, task in tasks.items():
        seconds = cpu_seconds(task)[1]
        print(f"{label}: {seconds:.1f} s, {seconds / fitting:.2f} of the quick fit's")


if __name__ == "__main__":
    with serial_blas():
        for name in sys.argv[1:] or ("error", "growth", "prediction"):
            {"error": error, "growth": growth, "prediction": prediction}[name]()
