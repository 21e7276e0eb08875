"""Simulation-based calibration of the default priors and sampler on the spectral engine, with gaps.

Usage: python benchmarks/calibration.py [REPLICATES]

Parameters come from the prior and data from the exact model: two variables at 8 stations for 60 steps, a fifth
missing. The structure (a nugget and one scale) and the priors' scales are held fixed, as the method requires.
"""

import sys

import numpy as np
import pymc as pm
from common import gaps, repeat
from pytensor.compile.mode import Mode
from scipy.stats import binom

import bayes_stlcm as st
from bayes_stlcm.bayes.model.assembly import assemble
from bayes_stlcm.bayes.model.evidence import Evidence
from bayes_stlcm.bayes.model.structure import Scales, default_model
from bayes_stlcm.covariance.parameters import with_parameters
from bayes_stlcm.data.targets import Points
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.choice import choose_solver

DRAWS = 39
RANKED = ["K", "space_range_2", "time_range_2", "correlation_1", "correlation_2", "sd_1", "sd_2", "coefficient"]


def model_of(study, template, scales):
    evidence = Evidence(study, choose_solver(study, template, "spectral"))
    assemble(model := pm.Model(), study, template, scales, {}, lambda *_: evidence)
    return model


def replicate(seed):
    rng = np.random.default_rng(seed)
    layout = st.Data.from_arrays(rng.uniform(0, 40, (9, 2)), range(62), rng.standard_normal((2, 9, 62)), ["a", "b"])
    missing = gaps(layout, 0.1, rng) | gaps(layout, 0.1, rng, 12)
    seen = ~missing & (layout.site < 8) & (layout.t < 60) & ((layout.variable == 1) | (layout.site < 6))
    held = {
        "a gap": missing & (layout.site < 6) & (layout.t < 60),
        "a new station": layout.site == 8,
        "the future": (layout.t >= 60) & (layout.site < 6),
    }
    study = Study.of(layout.subset(seen))
    scales = Scales.of(study)
    template = default_model(study.data, scales, "product-sum", 1)
    prior = model_of(study, template, scales).unobserved_RVs
    truth = dict(zip([v.name for v in prior], pm.draw(prior, random_seed=seed, mode=Mode("py", None)), strict=True))
    data = st.simulate(with_parameters(template, truth), layout, mean=truth["coefficient"][0], seed=10**6 + seed)
    fit = st.sample(model_of(Study.of(data.subset(seen)), template, scales), draws=250, seed=seed, progress=False)
    ranks = {}
    for name in RANKED:
        draws = fit.groups["posterior"][name].values.reshape(500, -1)[::12][:DRAWS]
        below = (draws < np.ravel(truth[name])).sum(axis=0)
        ranks |= {f"{name}[{i}]": below[i] for i in ([1] if "correlation" in name else range(below.size))}
    test = data.subset(np.array([rng.choice(np.flatnonzero(mask)) for mask in held.values()]))
    draws = fit.predict(Points.of(test), draws=DRAWS, seed=seed)["draws"].values
    below = (draws[:, test.variable, range(3)] < test.values).sum(axis=0)
    return ranks | dict(zip(held, below, strict=True)), fit.report["divergences"]


def extremity(ranks):
    """The least pointwise tail probability of the ranks' ECDF (Säilynoja et al. 2022, Statistics and Computing)."""
    n, levels = ranks.shape[-1], np.arange(DRAWS)
    counts, p = (ranks[..., None] <= levels).sum(axis=-2), (levels + 1) / (DRAWS + 1)
    return np.minimum(binom.cdf(counts, n, p), binom.sf(counts - 1, n, p)).min(axis=-1)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    results = repeat(replicate, range(count))
    null = extremity(np.random.default_rng(0).integers(DRAWS + 1, size=(4000, count)))
    print(f"{count} replicates, {sum(d > 0 for _, d in results)} with divergences; p below 0.05 is outside the band")
    for name in results[0][0]:
        ranks = np.array([found[name] for found, _ in results])
        central = np.mean((ranks >= 2) & (ranks <= DRAWS - 2))
        print(f"  {name:18} p = {np.mean(null <= extremity(ranks)):.3f}; central 90 % holds {central:.1%}")
