import threading

import numpy as np
import plain
import pymc as pm
import pytest

import bayes_stlcm as st
from bayes_stlcm.bayes import effort
from bayes_stlcm.bayes.compat import arviz, pareto_smoothed
from bayes_stlcm.bayes.density.density import Density
from bayes_stlcm.bayes.sampling.chains import Chains
from bayes_stlcm.covariance.parameters import parameters
from bayes_stlcm.fits import sampled

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
DATA = plain.network(5, 14)
KNOWN = dict.fromkeys(parameters(plain.MODEL), "fixed")


@pytest.mark.parametrize("sampler", ["auto", pytest.param("nuts", marks=pytest.mark.long), "laplace"])
def test_the_posterior_of_the_mean_is_the_conjugate_one(sampler):
    priors = KNOWN | {"coefficient": pm.Normal.dist(0, 30)}
    fit = st.fit(DATA, model=plain.MODEL, priors=priors, sampler=sampler, draws=1500, period=0, progress=False)
    X, K = np.eye(2)[DATA.variable], plain.covariance(plain.triple(DATA), plain.triple(DATA))
    covariance = np.linalg.inv(X.T @ np.linalg.solve(K, X) + np.eye(2) / 900)
    mean, sd = covariance @ X.T @ np.linalg.solve(K, DATA.values), np.sqrt(np.diag(covariance))
    draws = fit.idata.posterior["coefficient"].values.reshape(-1, 2)
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.1
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.08)


def test_chains_start_again_after_a_divergence_and_say_so(monkeypatch):
    run, aims = Chains.run, []

    def diverging_once(chains, draws, tuning=False):
        stretch = run(chains, draws, tuning)
        if not tuning:
            stretch.statistics["diverging"][0, 0] |= not aims
            aims.append(chains.target_accept)
        return stretch

    monkeypatch.setattr(Chains, "run", diverging_once)
    fit = st.fit(DATA, model=plain.MODEL, priors=KNOWN, period=0, progress=False)
    assert aims[:2] == pytest.approx([0.85, 0.95])
    assert fit.report["divergences"] == 0
    assert "500 draws were discarded after a divergence" in repr(fit)


def test_at_its_budget_a_fit_stops_and_says_what_is_short_and_whether_it_matters(monkeypatch):
    efforts = []
    monkeypatch.setattr(sampled, "Effort", lambda *given: efforts.append(effort.Effort(*given)) or efforts[-1])
    monkeypatch.setattr(effort, "DEFAULT_WORK", 6e10)
    with pytest.warns(st.FitWarning, match="stopped at their budget.*Short of draws are .*The maps (are not|may be)"):
        fit = st.fit(plain.network(), scales=1, progress=False)
    assert efforts[0].spent == pytest.approx(6e10, rel=0.1)
    assert ("maps may be off" in fit.report["warnings"][-1]) == (fit.report["map_error"] > 0.14)
    assert fit.report["short"] and set(fit.report["short"]) <= set(fit.groups["posterior"])


def test_chains_that_climb_above_the_mode_of_an_approximate_likelihood_are_not_trusted(monkeypatch):
    run = Chains.run

    def climbing(chains, draws, tuning=False):
        stretch = run(chains, draws, tuning)
        if not tuning:
            stretch.statistics["lp"] += 20
            stretch = stretch._replace(draws=stretch.draws + 100)
        return stretch

    monkeypatch.setattr(Chains, "run", climbing)
    options = {"engine": "spectral", "draws": 10, "tune": 10, "period": 0, "progress": False}
    fit = st.fit(DATA, model=plain.MODEL, priors=KNOWN, **options)
    said = " ".join(fit.report["warnings"])
    assert "left the mode" in said and "not affected" not in said
    X, K = np.eye(2)[DATA.variable], plain.covariance(plain.triple(DATA), plain.triple(DATA))
    covariance = np.linalg.inv(X.T @ np.linalg.solve(K, X))
    means = fit.idata.posterior["coefficient"].values.reshape(20, 2).mean(axis=0)
    assert np.all(np.abs(means - covariance @ X.T @ np.linalg.solve(K, DATA.values)) < np.sqrt(np.diag(covariance)) / 2)


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(effort, "QUICK_WORK", 1e6)
    with pytest.warns(st.FitWarning, match="maps may be off"):
        fit = st.fit(plain.network(), scales=1, adapt=False, quick=True, progress=False)
    assert "search for the mode ran out of steps" in repr(fit)


@pytest.mark.parametrize(
    "route", [{"quick": True}, {"sampler": "laplace"}, {"tune": 10}, {"sampler": "nuts", "tune": 10}]
)
def test_every_route_honours_draws_chains_and_cores(route, monkeypatch):
    threads, call = set(), Density.__call__
    monkeypatch.setattr(Density, "__call__", lambda *a, **k: threads.add(threading.get_ident()) or call(*a, **k))
    options = {"draws": 12, "chains": 3, "cores": 1, "period": 0, "progress": False}
    fit = st.fit(DATA, model=plain.MODEL, priors=KNOWN, **options, **route)
    assert fit.groups["posterior"]["coefficient"].shape[:2] == (3, 12)
    if route.get("sampler") == "laplace":
        assert fit.report["ess"] <= 36
    if route.get("sampler") != "nuts":  # nutpie runs each chain in a thread of its own, one after the other
        assert threads == {threading.get_ident()}


def test_where_chains_are_too_dear_the_default_takes_the_gaussian_at_the_mode(monkeypatch):
    monkeypatch.setattr(effort, "DEFAULT_WORK", 1e10)
    options = {"model": plain.MODEL, "priors": KNOWN, "period": 0, "progress": False}
    default, quick = st.fit(DATA, **options), st.fit(DATA, quick=True, **options)
    assert "chains would take too long" in default.report["sampler"] and "k_hat" not in default.report
    means = [fit.idata.posterior["coefficient"].mean(["chain", "draw"]).values for fit in (default, quick)]
    np.testing.assert_allclose(*means, rtol=1e-3)


def test_the_same_seed_gives_the_same_draws():
    options = {"scales": 1, "draws": 20, "tune": 30, "progress": False}
    first, again, other = (st.fit(plain.network(), seed=s, **options).idata.posterior["K"].values for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_arviz_reads_the_result(bayes_fit):
    assert "B_1[CO, NO2]" in arviz().summary(bayes_fit.idata, var_names=["B_1", "coefficient"]).index
    assert list(arviz().summary(bayes_fit.idata, var_names=["K"]).index) == ["K[1]", "K[2]"]
    assert bayes_fit.idata.posterior["B_2"].dims == ("chain", "draw", "measurand", "measurand_2")
    assert 100 < bayes_fit.summary().loc["B_1[NO2, NO2]", "mean"] < 400  # 181 in the simulated model


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_prior_and_posterior_predictive_simulation(bayes_fit):
    options = {"random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with bayes_fit.pymc_model:
        prior = pm.sample_prior_predictive(5, **options).prior_predictive["y"]
        thinned = bayes_fit.groups["posterior"].isel(draw=slice(None, None, 10))
        replicates = pm.sample_posterior_predictive(thinned, progressbar=False, **options).posterior_predictive["y"]
    assert prior.shape == (1, 5, len(bayes_fit.data))
    own = bayes_fit.data.variable == 1
    assert np.median(replicates.values[..., own].std(axis=-1)) == pytest.approx(
        bayes_fit.data.values[own].std(), rel=0.2
    )


def test_a_term_added_by_the_user_moves_the_posterior():
    with st.build_model(plain.network(), scales=1) as model:
        pm.Normal("survey", model["space_range_2"], 0.5, observed=60.0)
    fit = st.sample(model, draws=100, tune=100, progress=False)
    assert fit.model.basics[1].space.structures[0].range == pytest.approx(60, abs=1)


def test_pymcs_own_sampler_runs_the_model():
    priors = KNOWN | {"coefficient": pm.Normal.dist(0, 30)}
    with st.build_model(plain.network(), model=plain.MODEL, priors=priors, period=0):
        step = pm.NUTS(compile_kwargs={"mode": "FAST_COMPILE"})
        idata = pm.sample(
            60, tune=60, chains=1, step=step, random_seed=0, progressbar=False, compute_convergence_checks=False
        )
    np.testing.assert_allclose(idata.posterior["coefficient"].mean(["chain", "draw"])[0], [5, -20], rtol=0.4)


def test_pareto_smoothing_tells_light_tails_from_heavy_ones():
    z = np.random.default_rng(0).standard_normal(4000)
    (weights, light), (_, heavy) = pareto_smoothed(0.3 * z), pareto_smoothed(0.7 * z**2)
    assert light < 0.5 < 0.7 < heavy
    assert weights @ z == pytest.approx(0.3, abs=0.06)
