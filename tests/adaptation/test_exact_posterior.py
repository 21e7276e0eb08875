"""The posterior of a warp and a mean under a detection limit, against a plain Gibbs sampler; and of other families."""

from dataclasses import replace
from functools import cache

import numpy as np
import plain
import pytest
from plain_measurement import covariance
from scipy import stats
from scipy.special import ndtr, ndtri

import bayes_stlcm as st
from bayes_stlcm.bayes.model.evidence import Evidence
from bayes_stlcm.covariance.parameters import parameters
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.solvers.choice import choose_solver

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
FIELD, LIMIT = plain.weather(6, 25), 2.0
Y = (1 + 0.25 * FIELD.values) ** 2 * 2.5
BELOW = Y < LIMIT
FEW = plain.weather(2, 4, seed=3)


@cache
def gibbs(centre, sweeps=2500):
    """Draws of (mean, power), with flat priors but for the power's; the covariance is that of plain.WEATHER."""
    rng, xy, y = np.random.default_rng(0), FIELD.xy[FIELD.site], np.maximum(Y, LIMIT)
    h, u = np.linalg.norm(xy[:, None] - xy, axis=2), np.abs(FIELD.t[:, None] - FIELD.t)
    Q = np.linalg.inv(0.05 * np.eye(y.size) + 0.95 * np.exp(-h / 30 - 3 * u / 8))
    powers = np.linspace(-0.505, 2.495, 301)
    ends = centre + centre * ((y / centre) ** powers[:, None] - 1) / powers[:, None]
    prior = stats.norm.logpdf(powers, 1, 0.75) + (powers - 1) * np.log(y[~BELOW] / centre).sum()
    depth, k, draws = 0.3 * BELOW, 100, []  # each latent value lies so far below its limit
    for _ in range(sweeps):
        z = ends[k] - depth
        mean = rng.normal(Q.sum(axis=0) @ z / Q.sum(), Q.sum() ** -0.5)
        for i, chance in zip(np.flatnonzero(BELOW), rng.random(BELOW.sum()), strict=True):
            middle, sd = z[i] - Q[i] @ (z - mean) / Q[i, i], Q[i, i] ** -0.5
            z[i] = middle + sd * ndtri(chance * ndtr((ends[k, i] - middle) / sd))
        depth = ends[k] - z
        logp = prior - 0.5 * np.sum((ends - depth - mean) @ Q * (ends - depth - mean), axis=1)
        k = np.argmax(logp + rng.gumbel(size=logp.size))
        draws.append((mean, powers[k]))
    return np.array(draws[100:])


@pytest.mark.parametrize("engine", ["dense", "spectral"])
def test_a_censored_and_warped_posterior(engine):
    data = replace(FIELD, values=np.maximum(Y, LIMIT)).censor(-1 * BELOW)
    fixed = dict.fromkeys(parameters(plain.WEATHER), "fixed")
    options = {"adapt": ["warp", "limits"], "sampler": "laplace", "draws": 3000, "progress": False}
    fit = st.fit(data, model=plain.WEATHER, priors=fixed, engine=engine, **options)
    exact, found = gibbs(fit.study.transforms[0].centre), fit.summary().loc[["coefficient[constant, z]", "power[z]"]]
    assert BELOW.mean() > 0.2
    assert np.abs((found["mean"] - exact.mean(axis=0)) / exact.std(axis=0)).max() < 0.25
    np.testing.assert_allclose(found["sd"], exact.std(axis=0), rtol=0.15)


@pytest.mark.parametrize(
    ("family", "values", "chance"),
    [
        ("count", np.round(np.exp(FEW.values)), lambda y, z: stats.poisson.pmf(y, np.exp(z))),
        ("binary", 1.0 * (FEW.values > 0), lambda y, z: ndtr((2 * y - 1) * z)),
    ],
)
def test_the_dense_likelihood_of_a_family_is_its_integral_far_from_the_mode_too(family, values, chance):
    study = Recipe(family=family, adapt=False, period=0).study(replace(FEW, values=values))
    solver = choose_solver(study, plain.WEATHER)
    evidence, lags = Evidence(study, solver), solver.engine.lags
    tables = lags.tables(plain.WEATHER.terms(lags.reach), np.zeros((1, 1)))
    for _ in range(5):
        evidence = evidence.near(plain.WEATHER, tables, list)
    points = np.column_stack([FEW.xy[FEW.site], FEW.t])
    field = np.random.default_rng(0).multivariate_normal(0 * FEW.t, covariance(points, points), 400_000)
    for size, mean in ((1, 0), (0.3, 0.5), (3, -0.5)):
        moved = tables._replace(B=size * tables.B, coefficients=np.array([[mean]], dtype=float))
        logp, slope = evidence(moved)
        integral = chance(values, mean + np.sqrt(size) * field).prod(axis=1).mean()
        assert logp == pytest.approx(np.log(integral), abs=0.05)
        up, down = (evidence(moved._replace(B=moved.B * (1 + step)))[0] for step in (1e-5, -1e-5))
        assert np.sum(slope.B * moved.B) == pytest.approx((up - down) / 2e-5, abs=0.03)
