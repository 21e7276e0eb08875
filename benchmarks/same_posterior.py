"""Default fits beside long runs of plainer samplers.

Usage: python benchmarks/same_posterior.py [madrid] [latent]

madrid: a week of NO2 and CO at Madrid's stations, beside long NUTS chains in the model's own coordinates, on a
likelihood with every frequency apart. latent: a small censored and skewed record, beside a dense PyMC model in which
each non-detect is a parameter.
"""

import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import compare, diagnostics, real

import bayes_stlcm as st
from bayes_stlcm.bayes.sampling import chains
from bayes_stlcm.bayes.search.spread import Spread
from bayes_stlcm.covariance.parameters import parameters
from bayes_stlcm.solvers.lattice import spectral
from bayes_stlcm.solvers.lattice.bands import BandedLattice


def madrid():
    data = real("madrid").select(["no2", "co"])
    data, options = (
        data.subset((data.t < 168) & (data.site % 2 == 0)),
        {"adapt": False, "scales": 1, "period": 24, "harmonics": 2},
    )
    ours = st.fit(data, progress=False, **options)
    apart = patch.object(
        spectral, "BandedLattice", lambda layout, trend, model, *_: BandedLattice(layout, trend, model, 168, True)
    )
    no_spread = patch.object(Spread, "measured", lambda density, near, places: Spread.none(near.centre.size))
    with apart, no_spread, patch.object(chains, "SKEW_DRAWS", np.inf):
        exact = st.fit(data, sampler="nuts", draws=3000, tune=600, seed=1, progress=False, **options)
    names = [
        name
        for name in exact.groups["posterior"]
        if name.startswith(("K", "sd", "corr", "space_range", "time_range", "coefficient"))
    ]
    compare(
        f"{len(data):,} values ({diagnostics(ours)}; long: {diagnostics(exact)})",
        ours.groups["posterior"],
        exact.groups["posterior"][names],
    )


def latent():
    basics = [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
        st.ProductSum(st.Exponential(60), st.Exponential(8), k=(1, 0, 0)),
    ]
    model = st.LCM(["z"], basics, [0.2, 1.0])
    field = st.simulate(model, np.random.default_rng(0).uniform(0, 50, (5, 2)), range(20))
    y = 4 * np.exp(field.values / 2)
    limit = float(np.quantile(y, 0.3))
    below, y = y < limit, np.maximum(y, limit)
    priors = {
        name: pm.LogNormal.dist(np.log(parameters(model)[name]), 0.7) for name in ("space_range_2", "time_range_2")
    }
    priors |= {
        "sd_1": pm.LogNormal.dist(0, 0.7),
        "sd_2": pm.LogNormal.dist(0.7, 0.7),
        "coefficient": pm.Normal.dist(4, 5),
    }
    data = replace(field, values=y).censor(-1 * below)
    ours = st.fit(data, model=model, priors=priors, adapt=["warp", "limits"], draws=2000, progress=False)
    centre, xy = ours.study.transforms[0].centre, field.xy[field.site]
    h, u = np.linalg.norm(xy[:, None] - xy, axis=2), np.abs(field.t[:, None] - field.t)
    with pm.Model() as plain:
        space, time, noise, sd, mean = (
            plain.register_rv(prior.owner.clone().outputs[1], name) for name, prior in priors.items()
        )
        power, depth = pm.Normal("power", 1, 0.75, initval=0.3), pm.HalfFlat("depth", shape=int(below.sum()))
        z = centre + centre * ((y / centre) ** power - 1) / power - depth @ np.eye(y.size)[below]
        K = noise**2 * np.eye(y.size) + sd**2 * pt.exp(-3 * h / space - 3 * u / time)
        pm.Potential(
            "y",
            pm.logp(pm.MvNormal.dist(mean * np.ones(y.size), K), z) + (power - 1) * np.log(y[~below] / centre).sum(),
        )
        exact = pm.sample(1500, tune=500, chains=2, cores=1, random_seed=0, progressbar=False).posterior
    compare(
        f"{y.size} values, {below.sum()} censored",
        ours.groups["posterior"],
        {name: exact[name] for name in (*priors, "power")},
    )


if __name__ == "__main__":
    for step in (madrid, latent):
        if len(sys.argv) < 2 or step.__name__ in sys.argv:
            step()
