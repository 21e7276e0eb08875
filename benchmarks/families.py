"""The posteriors for counts, for yes or no and for heavy tails, beside plain PyMC models with explicit latent values.

Usage: python benchmarks/families.py [count] [binary] [tails]

Eight stations at 25 times. Both sides have the same priors, and the plain model has the tail that the fit learned.
"""

import sys
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import compare
from scipy.special import ndtr

import bayes_stlcm as st

STATIONS, TIMES, SEEDS = 8, 25, (0, 1)
BASICS = [
    st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
    st.ProductSum(st.Exponential(60), st.Exponential(8), k=(1, 0, 0)),
]
MODEL = st.LCM(["z"], BASICS, [0.09, 1.0])
MEDIANS = {"space_range_2": 60, "time_range_2": 8, "sd_1": 0.3, "sd_2": 1.0}


def priors():
    found = {name: pm.LogNormal.dist(np.log(median), 0.4) for name, median in MEDIANS.items()}
    return found | {"coefficient": pm.Normal.dist(0, 2)}


def ours(kind, seed):
    """The data and their fit."""
    rng = np.random.default_rng(seed)
    field = st.simulate(MODEL, rng.uniform(0, 50, (STATIONS, 2)), range(TIMES), seed=seed)
    z = field.values
    values = {
        "count": rng.poisson(np.exp(0.7 + z)),
        "binary": rng.random(z.size) < ndtr(z),
        "tails": z + 3 * rng.standard_normal(z.size) * (rng.random(z.size) < 0.08),
    }
    options = {"adapt": ["tails"]} if kind == "tails" else {"family": kind}
    data = replace(field, values=values[kind].astype(float))
    return st.fit(data, model=MODEL, priors=priors(), draws=2000, progress=False, **options)


def plain(kind, fit):
    """Draws of the same posterior by NUTS over the parameters and the field."""
    xy, y = fit.data.xy, fit.data.values.reshape(STATIONS, TIMES)
    distances, lags = np.linalg.norm(xy[:, None] - xy, axis=2), np.subtract.outer(*[np.arange(TIMES)] * 2)
    with pm.Model() as model:
        space, time, noise, sd, mean = (
            model.register_rv(prior.owner.clone().outputs[1], name) for name, prior in priors().items()
        )
        in_space = pt.linalg.cholesky(pt.exp(-3 * distances / space))
        # The Cholesky factor of an autoregression's correlations, written out.
        memory = pt.exp(-3 / time)
        in_time = (lags >= 0) * memory ** np.abs(lags) * pt.sqrt(1 - memory**2 * (np.arange(TIMES) > 0))
        field = mean + sd * in_space @ pm.Normal("field", shape=y.shape) @ in_time.T
        if kind == "count":
            pm.Poisson("y", pt.exp(field + noise * pm.Normal("white", shape=y.shape)), observed=y)
        elif kind == "binary":
            pm.Bernoulli("y", pm.math.invprobit(field / pt.sqrt(1 + noise**2)), observed=y)
        else:
            tail = fit.study.observation.families[0].tail
            chances, rungs = tail.ladder()
            sds = pt.sqrt(noise**2 + tail.unit * rungs)
            each = np.log(chances) + pm.logp(pm.Normal.dist(field[..., None], sds), y[..., None])
            pm.Potential("y", pt.logsumexp(each, axis=-1).sum())
        draws = pm.sample(2000, tune=600, chains=2, cores=1, target_accept=0.9, random_seed=0, progressbar=False)
    return {name: draws.posterior[name] for name in priors()}


if __name__ == "__main__":
    for kind in sys.argv[1:] or ("count", "binary", "tails"):
        for seed in SEEDS:
            fit = ours(kind, seed)
            compare(f"{kind}, seed {seed}", fit.groups["posterior"], plain(kind, fit))
