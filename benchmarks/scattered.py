"""The Vecchia engine: its error against the dense one, its growth, and a fit of 100,000 scattered values.

Usage: python benchmarks/scattered.py [error|growth|large]
"""

import sys
from dataclasses import replace

import numpy as np
from common import against_truth, apart, diagnostics, fastest, peak_gb, timed

import bayes_stlcm as st
from bayes_stlcm.bayes.search.mode import curvature, maximize
from bayes_stlcm.bayes.search.selection import ModelOptions, build_posterior
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.solvers.vecchia.likelihood import VecchiaEngine

MODEL = st.LCM(
    ["a", "b"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.3, 0.1)),
        st.ProductSum(st.Exponential(30), st.Exponential(20), k=(0.5, 0.3, 0.2)),
    ],
    [[[0.2, 0.05], [0.05, 0.3]], [[1.0, 0.6], [0.6, 1.0]]],
)
LAYOUTS = ("30 stations at their own times", "10 moving sensors", "many sites at 3 times", "scattered")


def design(layout, n, seed=0):
    """n zeros in a square of side 100: both variables together, five times per unit of time, or each alone."""
    rng, k = np.random.default_rng(seed), n if layout == "scattered" else n // 2
    xy, t = rng.uniform(0, 100, (k, 2)), rng.uniform(0, n / 10, k)
    if "stations" in layout:
        xy = xy[rng.integers(30, size=k)]
    elif "moving" in layout:
        heading = np.cumsum(rng.normal(0, 0.5, (k // 10, 10)), axis=0)
        tracks = xy[:10] + np.cumsum(2 * np.stack([np.cos(heading), np.sin(heading)], axis=-1), axis=0)
        xy, t = np.abs(tracks % 200 - 100).reshape(k, 2), 2.0 * (np.arange(k) // 10)
    elif "sites" in layout:
        xy, t = xy[np.arange(k) // 3], 5.0 * (np.arange(k) % 3)
    places, site = np.unique(xy, axis=0, return_inverse=True)
    index = np.arange(n) * k // n
    names = tuple(map(str, range(len(places))))
    return st.Data(MODEL.variables, names, places, site[index], np.arange(n) % 2, t[index], np.zeros(n))


def simulated(layout, n, seed=0):
    """The ``design`` with values of the model."""
    data = design(layout, n, seed)
    # Beyond 6,000 values a field is some hundred waves, too few to pass as Gaussian among so many values.
    fields = [st.simulate(MODEL, data, seed=100 * seed + i).values for i in range(1 if n <= 6000 else 40)]
    return replace(data, values=np.sum(fields, axis=0) / np.sqrt(len(fields)))


def error(layout):
    study = Study.of(simulated(layout, 2400))
    with serial_blas():
        posterior, dense = (build_posterior(study, ModelOptions(MODEL, engine=name)) for name in ("vecchia", "dense"))
        density, ours, dense = posterior.density, posterior.locate(), dense.density
        exact = curvature(dense, maximize(dense, ours, 1000).mode, 0.1)
    sd, our_sd = (np.linalg.norm(mode.scale, axis=1) for mode in (exact, ours))
    shift, ratio = np.abs(ours.centre - exact.centre) / sd, our_sd / sd
    lost = (dense(exact.centre, False)[0] - density(exact.centre, False)[0]) / len(study.data)
    print(
        f"{layout}: {sd.size} parameters; modes differ by {np.sqrt(np.mean(shift**2)):.2f} sd rms and "
        f"{shift.max():.2f} at most; sd ratios {ratio.min():.2f} to {ratio.max():.2f}; {lost:.3f} nats lost per value"
    )


def growth(n):
    data = design("scattered", n)
    with serial_blas():
        engine, building = timed(VecchiaEngine, data, Trend(), MODEL)
        tables = engine.lags.tables(MODEL.terms(engine.lags.reach), np.zeros((1, 2)))
        seconds = fastest(lambda: engine.given(Observed.exactly(data.values))(tables), 3)
    print(f"{n:,} values: set-up {building:.1f} s, gradient {seconds:.2f} s, {peak_gb():.2f} GB")


def large():
    data = simulated("scattered", 102_000)
    train, test = data.subset(np.arange(100_000)), data.subset(np.arange(100_000, 102_000))
    fit, seconds = timed(st.fit, train, quick=True, adapt=False, progress=False)
    print(f"100,000 values, quick: {seconds:.0f} s and {peak_gb():.2f} GB; {diagnostics(fit)}\n{fit}", flush=True)
    against_truth(fit, st.krige(train, MODEL, mean=0), test)


if __name__ == "__main__":
    for step, cases in {
        error: [[name] for name in LAYOUTS],
        growth: [[25_000], [100_000], [400_000]],
        large: [[]],
    }.items():
        for case in cases if step.__name__ in sys.argv or len(sys.argv) < 2 else ():
            apart(step, *case)
