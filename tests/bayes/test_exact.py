"""The correction towards the exact posterior, and the measure of what is left."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import pymc as pm
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import bayes_stlcm as st
from bayes_stlcm.bayes.exact.discrepancy import Discrepancy, Natural, Quadratic
from bayes_stlcm.bayes.exact.gradient import ExactGradient
from bayes_stlcm.bayes.exact.shifts import Differences, Quantities
from bayes_stlcm.bayes.sampling import sampling
from bayes_stlcm.bayes.search.comparison import Comparison, notes_on
from bayes_stlcm.cli import main
from bayes_stlcm.covariance.parameters import parameters

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
FIELD = plain.weather(6, 25)
LIMIT = float(np.quantile(FIELD.values, 0.7))
BELOW = FIELD.values < LIMIT
ROWS = ["coefficient[constant, z]", "B_2[z, z]"]


def two_gaussians(d, rng):
    """A mean and a covariance for the draws, and those of an exact posterior near them."""
    mix = rng.normal(size=(d, d)) + 2 * np.eye(d)
    other = mix @ (np.eye(d) + 0.1 * rng.normal(size=(d, d)))
    return (np.zeros(d), mix @ mix.T), (mix @ rng.normal(0, 0.5, d), other @ other.T)


def lacking(x, own, exact):
    return np.linalg.solve(own[1], (x - own[0]).T).T - np.linalg.solve(exact[1], (x - exact[0]).T).T


def test_the_discrepancy_of_two_gaussians_is_their_log_ratio_and_is_bounded():
    rng = np.random.default_rng(0)
    own, exact = two_gaussians(4, rng)
    x = rng.multivariate_normal(*own, 12)
    found = Quadratic.fitted(own[0], np.linalg.cholesky(own[1]), x, lacking(x, own, exact))
    ratio = stats.multivariate_normal(*exact).logpdf(x) - stats.multivariate_normal(*own).logpdf(x)
    typical = np.abs(x @ found.whitener.T).max(axis=1) < 2
    assert np.ptp(ratio[typical]) > 2
    assert np.ptp(([found(point)[0] for point in x] - ratio)[typical]) < 0.15
    far = 4 * x[0]
    slopes = [(found(far + step)[0] - found(far - step)[0]) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(found(far)[1], slopes, atol=1e-6)
    assert found(1e6 * far)[0] == pytest.approx(found(1e3 * far)[0])


def test_a_discrepancy_has_its_own_gradient_and_hardly_changes_once_a_variance_has_vanished():
    natural = Natural(np.array([[1.0, 0.5], [0.0, 1.0]]), np.zeros(2), np.array([1.0, -1.0]))
    found = Discrepancy(natural, Quadratic(np.zeros(2), np.eye(2), np.ones(2), np.zeros((2, 2))))
    x = np.array([-0.7, 0.4])
    slopes = [(found(x + step)[0] - found(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(found(x)[1], slopes, atol=1e-6)
    assert found(np.array([-5.0, 0]))[1][0] == pytest.approx(0.1, abs=0.01)


def test_noise_alone_is_hardly_taken_for_a_discrepancy():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 6, 100))
    found = Quadratic.fitted(np.zeros(100), np.eye(100), x, noise)
    assert np.linalg.norm(found.slope) < 0.3 * np.linalg.norm(noise.mean(axis=0))
    assert np.abs(found.curvature).max() < 0.02


def test_shifts_and_ratios_are_those_of_two_gaussians():
    rng = np.random.default_rng(0)
    own, exact = two_gaussians(5, rng)
    sample = rng.multivariate_normal(*own, 20_000)
    quantities = Quantities(sample, {"x": sample})
    x = sample[:400]
    slopes, variance = quantities.slopes([Differences(x, lacking(x, own, exact), {"x": x})])
    found = slopes.shifts(quantities.standardized({"x": sample}), variance)
    sd = np.sqrt(np.diag(exact[1]))
    assert np.abs(exact[0] / sd).max() > 0.5
    np.testing.assert_allclose(found.shift, -exact[0] / sd, atol=0.06)
    np.testing.assert_allclose(found.sd_ratio, np.sqrt(np.diag(own[1])) / sd, atol=0.06)


@pytest.fixture(scope="module")
def gibbs():
    """Draws of the mean and of log B_2, with a latent value for each non-detect."""
    rng, xy = np.random.default_rng(0), FIELD.xy[FIELD.site]
    h, u = np.linalg.norm(xy[:, None] - xy, axis=2), np.abs(FIELD.t[:, None] - FIELD.t)
    sizes, axes = np.linalg.eigh(np.exp(-h / 30 - 3 * u / 8))
    grid = np.linspace(-3, 3, 241)
    variances = 0.05 + np.exp(grid)[:, None] * sizes
    z, k, draws = np.maximum(FIELD.values, LIMIT), 120, []
    for _ in range(4000):
        Q = axes / variances[k] @ axes.T
        precision = Q.sum() + 1 / 4
        mean = rng.normal(Q.sum(axis=0) @ z / precision, precision**-0.5)
        for i, chance in zip(np.flatnonzero(BELOW), rng.random(BELOW.sum()), strict=True):
            middle, sd = z[i] - Q[i] @ (z - mean) / Q[i, i], Q[i, i] ** -0.5
            z[i] = middle + sd * ndtri(chance * ndtr((LIMIT - middle) / sd))
        logp = -0.5 * (np.sum(np.log(variances) + ((z - mean) @ axes) ** 2 / variances, axis=1) + grid**2)
        k = np.argmax(logp + rng.gumbel(size=grid.size))
        draws.append((mean, grid[k]))
    return np.array(draws[200:])


def censored_fit(**options):
    data = replace(FIELD, values=np.maximum(FIELD.values, LIMIT)).censor(-1 * BELOW)
    priors = dict.fromkeys(parameters(plain.WEATHER).keys() - {"B_2"}, "fixed")
    priors |= {"sd_2": pm.LogNormal.dist(0, 0.5), "coefficient": pm.Normal.dist(0, 2)}
    return st.fit(
        data, model=plain.WEATHER, priors=priors, adapt=["limits"], engine="spectral", progress=False, **options
    )


def beside(fit, exact):
    """The true shifts and ratios of sds."""
    posterior = fit.groups["posterior"]
    found = np.column_stack([posterior["coefficient"].values.ravel(), np.log(posterior["B_2"].values.ravel())])
    return (found.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0), found.std(axis=0) / exact.std(axis=0)


@pytest.fixture(scope="module")
def corrected():
    return censored_fit(draws=600)


def test_a_default_fit_with_mostly_non_detects_is_the_exact_posterior(corrected, gibbs):
    shift, ratio = beside(corrected, gibbs)
    assert np.abs(shift).max() < 0.3
    np.testing.assert_allclose(ratio, 1, atol=0.2)
    assert corrected.report["too_far"] == 0
    assert "clearly off the exact posterior: none" in repr(corrected)


def test_without_the_correction_the_fit_warns_and_verify_finds_the_shift(gibbs, monkeypatch):
    monkeypatch.setattr(sampling, "correct", lambda *_: None)
    fit = censored_fit(draws=600)
    shift, ratio = beside(fit, gibbs)
    table = fit.verify().loc[ROWS]
    assert shift[1] < -0.7
    assert table["shift"].iloc[1] == pytest.approx(shift[1], rel=0.3)  # it is a linear estimate of about a whole sd
    np.testing.assert_allclose(table["sd_ratio"], ratio, atol=0.15)
    assert table["too_far"].any()
    assert any("is not the exact one" in warning for warning in fit.report["warnings"])


def test_an_exact_posterior_that_is_out_of_reach_is_reported_and_spoils_no_chain(monkeypatch):
    gradient = ExactGradient._gradient
    monkeypatch.setattr(ExactGradient, "_gradient", lambda *arguments: gradient(*arguments) + 300)
    fit = censored_fit(draws=300)
    assert fit.discrepancy is None and fit.report["r_hat"] < 1.05
    assert fit.report["too_far"] == 2 and any("is not the exact one" in text for text in fit.report["warnings"])


def test_verify_measures_a_quick_fit_too(gibbs):
    fit = censored_fit(quick=True)
    table = fit.verify()
    assert fit.groups["posterior"].sizes["draw"] == 100 and "Gaussian's" in table.attrs["method"]
    assert table.loc[ROWS[1], "shift"] == pytest.approx(beside(fit, gibbs)[0][1], rel=0.3)


def test_a_saved_fit_is_verified_from_a_shell_and_its_chains_go_on(corrected, tmp_path, capsys):
    corrected.save(tmp_path / "fit.nc")
    assert main(["verify", str(tmp_path / "fit.nc"), "--out", str(tmp_path / "shifts.csv")]) == 0
    assert "0 of 2 parameters are clearly too far" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "shifts.csv", comment="#", index_col="parameter")
    np.testing.assert_allclose(table.loc[ROWS, "shift"], corrected.verify().loc[ROWS, "shift"], atol=0.15)
    longer = st.load(tmp_path / "fit.nc").extend(20, progress=False)
    assert longer.groups["posterior"].sizes["draw"] == 620
    np.testing.assert_array_equal(longer.discrepancy.quadratic.slope, corrected.discrepancy.quadratic.slope)


def test_verify_refuses_what_has_no_posterior_of_its_own(corrected, classical_fit):
    with pytest.raises(st.InputError, match="no posterior to verify"):
        classical_fit.verify()
    with pytest.raises(st.InputError, match="fitted to other data"):
        corrected.with_data(FIELD).verify()


@pytest.mark.parametrize(
    ("score", "log_likelihood", "close"), [(2.0, -3.0, True), (12.0, -14.0, True), (23.0, -3.0, False)]
)
def test_a_rival_is_close_if_it_lost_narrowly_or_gains_beyond_chance(score, log_likelihood, close):
    found = Comparison(
        chosen="one scale",
        rival="two scales",
        score=score,
        log_likelihood=log_likelihood,
        parameters=-7,
        how="scales=2",
    )
    assert ["fit with scales=2" in note for note in notes_on([found])] == [True] * close


def test_a_fit_names_the_structures_that_it_compared(bayes_fit):
    first = bayes_fit.report["structures"][0]
    assert {first["chosen"], first["rival"]} == {"one scale", "two scales"}
    assert (first["chosen"] == "two scales") == (first["parameters"] > 0)
    penalty = first["parameters"] * np.log(len(bayes_fit.study.results)) / 2
    assert first["score"] == pytest.approx(first["log_likelihood"] - penalty)
    assert f"{first['chosen']} over {first['rival']}, by {first['score']:.1f}" in repr(bayes_fit)
