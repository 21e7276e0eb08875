"""Coverage of 90 % intervals over repeated simulations, Bayesian beside classical.

Usage: python benchmarks/intervals.py [small|cycle] [REPLICATES]

small: two variables at 8 stations for 60 hours, predicted at 12 other stations.
cycle: one variable at 16 stations for 14 days, with a daily cycle whose amplitude varies in space, predicted at 12
other stations for the next 24 hours.
"""

import sys
from dataclasses import replace

import numpy as np
from common import gaps, held_out, repeat

import bayes_stlcm as st

PUGLIA = st.read_model("puglia_2006")


def scored(train, test, **options):
    fits = st.fit(train, progress=False, draws=300, **options), st.fit(train, "classical", **options)
    sd = np.sqrt(np.diag(PUGLIA.select(train.variables).sill))[test.variable]
    return [(np.mean((errors / sd) ** 2), covered.mean()) for errors, covered in (held_out(f, test) for f in fits)]


def small(seed):
    rng = np.random.default_rng(seed)
    data = st.simulate(PUGLIA, rng.uniform(0, 50, (20, 2)), range(60), seed=seed)
    return scored(
        data.subset((data.site < 8) & ~gaps(data, 0.1, rng)), data.subset((data.site >= 8) & (data.t % 10 == 5))
    )


def cycle(seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 60, (28, 2))
    data = st.simulate(PUGLIA.select(["CO"]), xy, range(360), mean=3, seed=seed)
    amplitudes = st.LCM(
        ["V"], [st.ProductSum(0.1 * st.Nugget() + st.Exponential(45), st.Nugget(), k=(1, 0, 0))], [0.16]
    )
    V = st.simulate(amplitudes, xy, [0], mean=1.0, seed=10**6 + seed).values
    beta = 0.75 * np.cos(2 * np.pi * (data.t + 2.6) / 12) + 0.32 * np.cos(2 * np.pi * (data.t + 2.6) / 24)
    data = replace(data, values=data.values + beta * V[data.site])
    train = data.subset((data.site < 16) & (data.t < 336) & ~gaps(data, 0.1, rng))
    return scored(train, data.subset((data.site >= 16) & (data.t >= 336)), period=24)


if __name__ == "__main__":
    for name in sys.argv[1:2] or ["small", "cycle"]:
        count = int(sys.argv[2]) if len(sys.argv) > 2 else 40
        results = np.array(repeat({"small": small, "cycle": cycle}[name], range(count)))
        for method, (squares, covered) in zip(("bayes", "classical"), results.transpose(1, 2, 0), strict=True):
            print(
                f"{name}, {method}: coverage {covered.mean():.1%} ± {covered.std(ddof=1) / np.sqrt(count):.1%} over "
                f"{count} networks, below 80 % in {np.sum(covered < 0.8)}; RMSE {np.sqrt(squares.mean()):.3f} sd"
            )
