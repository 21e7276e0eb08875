"""The spectral posterior against the dense one, on two variables at 4 stations for 60 steps.

Usage: python benchmarks/engines.py [nuts]

The dense posterior is the spectral draws weighted by the ratio of the two likelihoods. Sharing the draws takes most
of the Monte Carlo error out of the comparison, and k̂ says whether the weights can be trusted. With "nuts", the dense
posterior is sampled on its own instead, which takes ten minutes. Ranges and variances are compared as logarithms.
"""

import sys

import numpy as np
import pandas as pd
from common import diagnostics, gaps, repeat

import bayes_stlcm as st
from bayes_stlcm.bayes.compat import pareto_smoothed
from bayes_stlcm.bayes.density.density import Density
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.solvers.dense.likelihood import DenseEngine

MODEL = st.LCM(
    ["a", "b"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.3, 0.1)),
        st.ProductSum(st.Exponential(40), st.Exponential(12), k=(0.6, 0.2, 0.2)),
    ],
    [[[0.3, 0.5], [0.5, 20]], [[1, 6], [6, 90]]],
)
DRAWS = 6000  # per chain: K of the nugget has a long, rarely visited tail
CASES = [(0.0, 1), (0.1, 1), (0.1, 12), (0.3, 1), (0.3, 12)]


def quantities(fit):
    """All parameters, with a row per draw."""
    draws = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in fit.groups["posterior"].items()}
    found = {name: np.log(draws[name]) for name in ("space_range_2", "time_range_2")}
    for j in (0, 1):
        found |= {f"K_{j + 1}": draws["K"][:, j], f"mean of {MODEL.variables[j]}": draws["coefficient"][:, 0, j]}
        found |= {f"k{i + 1} of basic {j + 1}": draws[f"k_{j + 1}"][:, i] for i in range(3)}
        found |= {f"B_{j + 1}[{a}, {a}]": np.log(draws[f"B_{j + 1}"][:, a, a]) for a in (0, 1)}
        found[f"correlation_{j + 1}"] = draws[f"correlation_{j + 1}"][:, 0, 1]
    return pd.DataFrame(found)


def exact_weights(fit):
    """Weights that turn the spectral draws into dense ones, and their k̂."""
    dense, spectral = DenseEngine(fit.data, fit.study.trend), Density(fit.pymc_model).evidence
    engines = (dense.lags, dense.given(fit.study.observed)), (spectral.solver.engine.lags, spectral)
    means = fit.groups["posterior"]["coefficient"].values.reshape(-1, 1, 2)
    with serial_blas():
        logp = [
            [likelihood(lags.tables(model.terms(lags.reach), mean), False)[0] for lags, likelihood in engines]
            for model, mean in zip(fit.models(len(means)), means, strict=True)
        ]
    return pareto_smoothed(np.subtract(*np.transpose(logp)))


def case(setting):
    (share, run), rng = setting, np.random.default_rng(0)
    whole = st.simulate(MODEL, rng.uniform(0, 40, (4, 2)), range(60))
    masks = [gaps(whole, share, rng, run) for _ in range(20)]
    data = whole.subset(~min(masks, key=lambda mask: abs(mask.mean() - share)))
    options = {"scales": 1, "period": 0, "adapt": False, "progress": False}
    fit = st.fit(data, engine="spectral", draws=DRAWS, **options)
    exact = ours = quantities(fit)
    if "nuts" in sys.argv:
        dense = st.fit(data, engine="dense", draws=800, **options)
        exact, weights, quality = quantities(dense), None, diagnostics(dense)
    else:
        weights, k = exact_weights(fit)
        quality = f"k̂ {k:.2f}"
    mean = np.average(exact, axis=0, weights=weights)
    sd = np.sqrt(np.average((exact - mean) ** 2, axis=0, weights=weights))
    shift, ratio = (ours.mean() - mean).abs() / sd, ours.std() / sd
    halves = ours.iloc[:DRAWS].std() / ours.iloc[DRAWS:].std()
    noisiest = np.log(halves).abs().idxmax()
    return (
        f"{1 - len(data) / len(whole):.0%} missing in runs of {run}: means within {shift.max():.2f} sd; sd ratios "
        f"{ratio.min():.2f} ({ratio.idxmin()}) to {ratio.max():.2f} ({ratio.idxmax()}); {quality}; "
        f"between two chains, up to {halves[noisiest]:.2f} ({noisiest})"
    )


if __name__ == "__main__":
    print(*repeat(case, CASES), sep="\n")
