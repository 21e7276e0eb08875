"""A fitted covariance's posterior against that of a PyMC model which shares no code with the package."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

import bayes_stlcm as st

# The median of each, and the sd of its logarithm
PRIORS = {"sd_1": (0.4, 0.7), "sd_2": (1.0, 0.7), "space_range_2": (20.0, 0.8), "time_range_2": (4.0, 0.8)}
K = (0.6, 0.3, 0.1)
NAMES = [*PRIORS, "coefficient"]


def plain_model(data):
    xy = data.xy[data.site]
    h, u = np.linalg.norm(xy[:, None] - xy, axis=2), np.abs(data.t[:, None] - data.t)
    with pm.Model() as model:
        noise, sd, in_space, in_time = (pm.LogNormal(name, np.log(m), s) for name, (m, s) in PRIORS.items())
        mean = pm.Normal("coefficient", 0, 3)
        space, time = pt.exp(-3 * h / in_space), pt.exp(-3 * u / in_time)
        covariance = sd**2 * (space * time + K[1] / K[0] * space + K[2] / K[0] * time) + noise**2 * np.eye(len(h))
        pm.MvNormal("y", mean * np.ones(len(h)), covariance, observed=data.values)
    return model


def plain_moments(model, rng):
    """The means and sds of the logarithms and of the mean, by importance sampling that adapts."""
    logp = pm.compile(model.value_vars, model.logp(), mode=Mode("py", "fast_compile"))
    mean, covariance = np.append(np.log([m for m, _ in PRIORS.values()]), 0), np.eye(5) / 2
    for count in (400, 600, 2000):
        proposal = stats.multivariate_t(mean, 1.3 * covariance, df=4)
        x = proposal.rvs(count, random_state=rng)
        log_weights = np.array([logp(*row) for row in x]) - proposal.logpdf(x)
        weights = np.exp(log_weights - log_weights.max())
        mean, covariance = np.average(x, axis=0, weights=weights), np.cov(x.T, aweights=weights)
    assert weights.sum() ** 2 / (weights @ weights) > 500
    return mean, np.sqrt(np.diag(covariance))


def test_the_posterior_of_a_covariance_is_that_of_a_plain_pymc_model():
    rng = np.random.default_rng(0)
    noise = st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0))
    model = st.LCM(["z"], [noise, st.ProductSum(st.Exponential(30), st.Exponential(5), k=K)], [0.1, 2.0])
    data = st.simulate(model, rng.uniform(0, 30, (6, 2)), range(10), mean=1.0)
    priors = {name: pm.LogNormal.dist(np.log(m), s) for name, (m, s) in PRIORS.items()}
    priors |= {"k_1": "fixed", "k_2": "fixed", "coefficient": pm.Normal.dist(0, 3)}
    fit = st.fit(data, model=model, priors=priors, draws=1200, progress=False)
    ours = np.column_stack([fit.groups["posterior"][name].values.ravel() for name in NAMES])
    ours[:, :4] = np.log(ours[:, :4])
    mean, sd = plain_moments(plain_model(data), rng)
    assert np.abs((ours.mean(axis=0) - mean) / sd).max() < 0.15
    assert ours.std(axis=0) == pytest.approx(sd, rel=0.12)
