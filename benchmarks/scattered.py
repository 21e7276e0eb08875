"""The Vecchia engine: its error against the dense one, and a fit of 100,000 scattered values."""

import numpy as np
from common import against_truth, apart, diagnostics, peak_gb, timed

import bayes_stlcm as st
from bayes_stlcm.bayes.selection import build_posterior
from bayes_stlcm.data.study import Study
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.likelihood.vecchia import VecchiaEngine

MODEL = st.LCM(
    ["z"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
        st.ProductSum(st.Exponential(30), st.Exponential(20), k=(0.5, 0.3, 0.2)),
    ],
    [0.2, 1.0],
)


def scattered(n, seed=0):
    """Every value at its own place and time, ten per unit of time."""
    rng, names = np.random.default_rng(seed), tuple(map(str, range(n)))
    layout = st.Data(
        ("z",),
        names,
        rng.uniform(0, 100, (n, 2)),
        np.arange(n),
        np.zeros(n, int),
        rng.uniform(0, n / 10, n),
        np.zeros(n),
    )
    return st.simulate(MODEL, layout, seed=seed)


def error():
    study = Study.of(scattered(1200))
    (_, exact), (_, ours) = (build_posterior(study, model=MODEL, engine=e).locate() for e in ("dense", "vecchia"))
    sd, our_sd = (np.linalg.norm(mode.scale, axis=1) for mode in (exact, ours))
    shift, ratio = np.abs(ours.centre - exact.centre) / sd, our_sd / sd
    print(f"1,200 values: modes within {shift.max():.2f} sd; sd ratios {ratio.min():.2f} to {ratio.max():.2f}")


def growth(n):
    data, before = scattered(n), peak_gb()
    engine, building = timed(VecchiaEngine, data, Trend())
    tables = engine.lags.tables(MODEL.terms(engine.lags.reach), np.zeros((1, 1)))
    seconds = min(timed(engine.evaluate, tables)[1] for _ in range(3))
    print(f"{n:,} values: set-up {building:.1f} s, gradient {seconds:.2f} s, {peak_gb() - before:.2f} GB more")


def large():
    data = scattered(101_000)
    train, test = data.subset(np.arange(100_000)), data.subset(np.arange(100_000, 101_000))
    fit, seconds = timed(st.fit, train, progress=False)
    print(f"100,000 values: fit in {seconds:.0f} s and {peak_gb():.2f} GB; {diagnostics(fit)}\n{fit.model}")
    against_truth(fit, st.krige(train, MODEL, mean=0), test)


if __name__ == "__main__":
    apart(error)
    for n in (25_000, 100_000):
        apart(growth, n)
    apart(large)
