"""Values with noise of their own, and means over time, against written-out systems."""

from dataclasses import replace

import numpy as np
import plain
import pytest
from scipy.stats import multivariate_normal

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points
from bayes_stlcm.observation.noise import Noise
from bayes_stlcm.observation.pseudo_values import PseudoValues
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers import choice
from bayes_stlcm.solvers.choice import choose_solver
from bayes_stlcm.solvers.likelihood import Near, Tables
from bayes_stlcm.solvers.local import patches
from bayes_stlcm.solvers.problem import Ensemble, Targets

MEAN = np.array([[5.0, -20.0]])
KNOWN = Ensemble(plain.MODEL, MEAN[None])
XY, T = np.array([[11.0, 23.0], [30.0, 5.0]]), np.array([10.0, 43.0])


def noisy(data):
    """A study in which one series and a fifth of the values have more noise; and the values' covariance."""
    rng, sills = np.random.default_rng(1), np.diag(plain.MODEL.sill)[data.variable]
    own = sills * rng.lognormal(-1, 1.5, len(data)) * (rng.random(len(data)) < 0.2)
    series = np.unique(np.column_stack([data.xy[data.site], data.variable]), axis=0)
    noise = own + 40 * ((data.xy[data.site] == series[-1, :2]).all(axis=1) & (data.variable == series[-1, 2]))
    study = Study.of(replace(data, values=data.values + np.sqrt(noise) * rng.standard_normal(len(data))))
    observation = replace(study.observation, noise=Noise(series, 40.0 * (np.arange(len(series)) == len(series) - 1)))
    study = replace(study, observation=observation, learned=PseudoValues.of(own))
    return study, plain.covariance(plain.triple(data), plain.triple(data)) + np.diag(noise)


def likelihood(study, name, observed=None, coefficients=MEAN):
    engine = choose_solver(study, plain.MODEL, name).engine
    terms = plain.MODEL.terms(engine.lags.reach)
    tables = engine.lags.tables(terms, coefficients)
    zero = Tables(*map(np.zeros_like, tables))
    scalings = [zero._replace(B=tables.B * unit[:, None, None]) for unit in np.eye(len(tables.B))]
    return engine.given(observed or study.observed, Near(terms, tables, lambda: scalings)), tables


@pytest.mark.parametrize(("name", "error"), [("dense", 1e-8), ("vecchia", 0.3)])
def test_the_likelihood_is_the_multivariate_normals(name, error):
    study, K = noisy(plain.network(5, 14))
    logp, tables = likelihood(study, name)
    exact = multivariate_normal(MEAN[0, study.data.variable], K).logpdf(study.data.values)
    assert logp(tables)[0] == pytest.approx(exact, abs=error)


def test_the_spectral_likelihood_has_the_exact_slope_and_curvature_in_a_warp():
    study, K = noisy(plain.network(7, 60))
    data, coefficients = study.data, np.vstack([MEAN, [0, 0]])
    residuals = data.values - MEAN[0, data.variable]
    slope = residuals**2 / np.sqrt(np.diag(K))
    logp, tables = likelihood(study, "spectral", study.observed._replace(slope=slope), coefficients)
    X = slope[:, None] * np.eye(2)[data.variable]
    information = X.T @ np.linalg.solve(K, X)
    for move in ([0, 0], [0.03, 0], [0, -0.03]):
        at = tables._replace(coefficients=np.vstack([MEAN, move]))
        exact = -X.T @ np.linalg.solve(K, residuals + X @ move)
        assert np.abs((logp(at)[1].coefficients[1] - exact) / np.sqrt(np.diag(information))).max() < 0.15
    nudge = np.array([[0, 0], [1e-6, 0]])
    up, down = (logp(at._replace(coefficients=at.coefficients + sign * nudge))[0] for sign in (1, -1))
    assert logp(at)[1].coefficients[1, 0] == pytest.approx((up - down) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("layout", ["lattice", "windows", "scattered"])
def test_cokriging_and_its_draws(layout, monkeypatch):
    study, K = noisy(
        plain.scattered(90) if layout == "scattered" else plain.network(4, 130 if layout == "windows" else 20)
    )
    if layout == "windows":
        monkeypatch.setattr(choice, "FEW_VALUES", 0)
        monkeypatch.setattr(patches, "LARGEST", 0)
    t = T + 118 * (layout == "windows")  # near the end, and beyond it
    data, targets, solver = study.data, Targets(XY, t, np.ones((2, 1))), choose_solver(study, plain.MODEL)
    wanted = plain.both_variables(XY, t)
    cross = plain.covariance(plain.triple(data), wanted)
    mean = MEAN[0, wanted[2]] + cross.T @ np.linalg.solve(K, data.values - MEAN[0, data.variable])
    variance = np.diag(plain.covariance(wanted, wanted) - cross.T @ np.linalg.solve(K, cross))
    conditioned = solver.condition(KNOWN, study.conditions)
    found = plain.moments_of(conditioned, targets)
    assert ("windows" in found.method) == (layout == "windows")
    np.testing.assert_allclose(found.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(found.variance, variance, rtol=2e-3 if layout == "windows" else 1e-6)
    z = (np.reshape(list(conditioned.draws(targets, 100, 0)), (100, 4)) - mean) / np.sqrt(variance)
    assert abs(z.mean()) < 0.25 and z.std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("data", [plain.network(4, 14, 0.1), plain.scattered(40)])
def test_the_field_without_its_noise(data):
    xy, t = np.array([XY[0], data.xy[data.site[3]]]), np.array([6.0, data.t[3]])
    known, wanted = plain.triple(data), plain.both_variables(xy, t)

    def field(first, second):
        same = (first[0][:, None] == second[0]).all(axis=2) & (first[1][:, None] == second[1])
        return plain.covariance(first, second) - 0.6 * plain.B1[np.ix_(first[2], second[2])] * same

    weights = np.linalg.solve(plain.covariance(known, known), field(known, wanted))
    mean = MEAN[0, wanted[2]] + weights.T @ (data.values - MEAN[0, data.variable])
    sd = np.sqrt(np.diag(field(wanted, wanted) - field(wanted, known) @ weights))
    found = st.krige(data, plain.MODEL, mean=MEAN[0]).predict(Points(xy, t), noise=False, draws=120)
    np.testing.assert_allclose([found["mean"].values.ravel(), found["sd"].values.ravel()], [mean, sd], rtol=1e-6)
    np.testing.assert_allclose(found["draws"].std("draw").values.ravel(), sd, rtol=0.22)


def test_the_quick_conditionals_of_a_long_record(monkeypatch):
    monkeypatch.setattr(choice, "FEW_VALUES", 0)
    study, K = noisy(plain.network(6, 120))
    Q, residuals = np.linalg.inv(K), study.less(MEAN)
    errors, variance, _ = choose_solver(study, plain.MODEL).cavities(plain.MODEL, residuals)
    assert np.quantile(np.abs(np.sqrt(variance * np.diag(Q)) - 1), 0.9) < 0.06  # the record's two ends are worse
    assert np.sqrt(np.mean((errors - Q @ residuals.values / np.diag(Q)) ** 2 * np.diag(Q))) < 0.15


def test_a_value_of_no_weight_is_still_predicted(monkeypatch):
    monkeypatch.setattr(choice, "FEW_VALUES", 0)
    study, K = noisy(plain.network(6, 120))
    ignored = 1e8 * (np.arange(len(K)) % 97 == 50)
    residuals = study.less(MEAN)._replace(own_noise=study.observed.own_noise + ignored)
    Q, rows = np.linalg.inv(K + np.diag(ignored)), ignored > 0
    errors = choose_solver(study, plain.MODEL).cavities(plain.MODEL, residuals)[0]
    off = (errors - Q @ residuals.values / np.diag(Q))[rows] / np.sqrt(1 / np.diag(Q) - ignored)[rows]
    assert np.abs(off).max() < 0.3


def test_the_gaps_of_a_long_record(monkeypatch):
    monkeypatch.setattr(choice, "FEW_VALUES", 0)
    monkeypatch.setattr(patches, "LARGEST", 0)
    data = plain.network(6, 150)
    series, times = np.nonzero(~data.lattice.observed)
    gaps = data.xy[data.lattice.site[series]], 1.0 * times, data.lattice.variable[series]
    mean, covariance = plain.cokrige(plain.triple(data), data.values, gaps, MEAN[0])
    sd, targets = np.sqrt(np.diag(covariance)), Targets(*gaps[:2], np.ones((times.size, 1)))
    study = Study.of(data)
    conditioned = choose_solver(study, plain.MODEL).condition(KNOWN, study.conditions)
    found, position = plain.moments_of(conditioned, targets), gaps[2] * times.size + np.arange(times.size)
    assert "bands" in found.method
    np.testing.assert_allclose(found.mean[position], mean, rtol=1e-6)
    assert np.quantile(np.abs(np.sqrt(found.variance[position]) / sd - 1), 0.97) < 0.05
    totals = [draw.ravel()[position].sum() for draw in conditioned.draws(targets, 200, 0)]
    assert np.std(totals) == pytest.approx(np.sqrt(covariance.sum()), rel=0.15)


def averaged(span=4, steps=24):
    """Data in which "a" is a mean over so many steps; the matrix that makes them of instants; and those."""
    whole = plain.network(4, steps, 0)
    keep = (whole.variable == 1) | (whole.t % span == 0)
    same = (whole.site[keep, None] == whole.site) & (whole.variable[keep, None] == whole.variable)
    ahead = whole.t - whole.t[keep, None]
    A = same * np.where(whole.variable[keep, None] == 0, ((ahead >= 0) & (ahead < span)) / span, ahead == 0)
    data = replace(whole.subset(keep), values=A @ whole.values)
    return Study.of(data, support=Support.of(data, {"a": span})), A, plain.triple(whole)


def test_means_over_time_are_cokriged_exactly():
    (study, A, instants), wanted = averaged(), plain.both_variables(XY, np.array([10.0, 3.0]))
    K, cross = A @ plain.covariance(instants, instants) @ A.T, A @ plain.covariance(instants, wanted)
    conditioned = choose_solver(study, plain.MODEL).condition(KNOWN, study.conditions)
    found = plain.moments_of(conditioned, Targets(XY, wanted[1][:2], np.ones((2, 1))))
    mean = MEAN[0, wanted[2]] + cross.T @ np.linalg.solve(K, study.less(MEAN).values)
    np.testing.assert_allclose(found.mean.ravel(), mean, rtol=1e-7)
    variance = np.diag(plain.covariance(wanted, wanted) - cross.T @ np.linalg.solve(K, cross))
    np.testing.assert_allclose(found.variance.ravel(), variance, rtol=1e-7)


def test_the_quick_conditionals_of_many_instants_beside_means():
    study, A, instants = averaged(4, 320)
    K, residuals = A @ plain.covariance(instants, instants) @ A.T, study.less(MEAN)
    Q = np.linalg.inv(K * (study.data.variable[:, None] == study.data.variable))
    errors, variance, method = choose_solver(study, plain.MODEL).cavities(plain.MODEL, residuals)
    assert "means given the means" in method
    assert np.quantile(np.abs(np.sqrt(variance * np.diag(Q)) - 1), 0.9) < 0.06
    assert np.sqrt(np.mean((errors - Q @ residuals.values / np.diag(Q)) ** 2 * np.diag(Q))) < 0.15


def test_the_likelihood_of_means_is_the_ratio_that_it_claims():
    study, A, instants = averaged()
    data, K, residuals = study.data, A @ plain.covariance(instants, instants) @ A.T, study.less(MEAN).values
    fine, means = np.eye(len(data))[data.variable == 1], np.eye(len(data))[data.variable == 0]
    coarse = fine.reshape(-1, 4, len(data)).mean(axis=1)
    parts = [
        multivariate_normal(cov=M @ K @ M.T).logpdf(M @ residuals) for M in (fine, np.vstack([means, coarse]), coarse)
    ]
    logp, tables = likelihood(study, "dense")
    assert logp(tables)[0] == pytest.approx(parts[0] + parts[1] - parts[2], rel=1e-9)
    change = np.random.default_rng(0).standard_normal(tables.time.shape)
    up, down = (logp(tables._replace(time=tables.time + step * change))[0] for step in (1e-7, -1e-7))
    assert np.sum(logp(tables)[1].time * change) == pytest.approx((up - down) / 2e-7, rel=1e-4)


@pytest.mark.parametrize(
    ("support", "words"), [({"a": 2.5}, "whole number"), ({"b": 4}, "multiple of 4"), ({"a": "1D"}, "a number")]
)
def test_a_support_that_cannot_be_is_refused(support, words):
    with pytest.raises(st.InputError, match=words):
        Support.of(averaged()[0].data, support)
