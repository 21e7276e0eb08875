"""Refitting under other priors, and the log densities that show how much priors matter."""

import warnings
from dataclasses import replace

import numpy as np
import plain
import pymc as pm
import pytest
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.bayes.compat import arviz
from bayes_stlcm.errors import InputWarning
from bayes_stlcm.fits import log_densities
from bayes_stlcm.fits.given_scale import mixed_scales
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.solvers.problem import sites_of

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
DATA = plain.network(5, 16, 0)  # "a" is at three stations, so the fit adds its levels
PUGLIA = st.read_model("puglia_2009")


def saved(fit, folder):
    fit.save(folder / "fit.nc")
    return st.load(folder / "fit.nc")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return saved(st.fit(DATA, quick=True, progress=False), tmp_path_factory.mktemp("first"))


@pytest.fixture(scope="module")
def second(first, tmp_path_factory):
    """Under a prior that rules out all the draws of the first."""
    priors = {"space_range_2": pm.Uniform.dist(5000, 5010), "level_sd": 0.7}
    return saved(first.refit(priors=priors), tmp_path_factory.mktemp("second"))


def test_a_restated_default_changes_nothing(first):
    again = first.refit(priors={"eta_2": 1.5})
    assert again.parts == first.parts and len(first.model.basics) == 3
    before, after = first.summary(), again.summary()
    assert list(after.index) == list(before.index)
    assert ((after["mean"] - before["mean"]).abs() <= 0.25 * before["sd"] + 1e-9).all()
    assert not any("priors were given" in note for note in again.report["notes"])


def test_priors_add_up_through_saving_refitting_and_extending(second):
    table = second.refit(priors={"time_range_2": 4.5}).extend(10, progress=False).summary()
    assert 5000 < table.loc["space_range_2", "lower"] < table.loc["space_range_2", "upper"] < 5010
    assert list(table.loc[["time_range_2", "B_3[a, a]"], "mean"]) == pytest.approx([4.5, 0.49])


def test_other_data_and_other_priors_keep_the_structure(second):
    other = second.refit(DATA.subset(DATA.t < 12), priors={"time_range_2": 4.5})
    assert len(other.data) == 96 and len(other.model.basics) == 3
    assert list(other.scales().loc[2, "all"]["median"][:2]) == pytest.approx([5005, 4.5], rel=1e-3)


def test_what_a_refit_cannot_honour_is_refused(first, classical_fit):
    for fit, priors, words in [
        (classical_fit, {"eta_2": 2}, "classical fit has no priors"),
        (st.krige(DATA, plain.MODEL), {}, "fixed fit has no priors"),
        (first, {"k_2": "fixed"}, "Give the value"),
        (first, {"k_2": None}, "is None"),
        (first, [1.5], "Give a dict"),
        (first, {"time_range_3": 2}, "no parameter 'time_range_3'"),
    ]:
        with pytest.raises(st.InputError, match=words):
            fit.refit(priors=priors)


def test_a_note_says_what_priors_turn_off(first):
    def notes(**options):
        return " ".join(Recipe(method_options={"priors": {"eta_2": 1.5}}, **options).notes(first.study))

    assert "without choosing a structure and did not adapt" in notes() and "fit.refit(priors=" in notes()
    assert "adapt" not in notes(adapt=True) and "structure" not in notes(scales=1)
    assert "priors" not in notes(scales=1, adapt=False) + notes(model=plain.MODEL)


def test_a_published_B_or_k_on_the_wrong_scale_is_warned_of():
    B, k = PUGLIA.coregionalization[0], np.array(PUGLIA.basics[0].k)
    assert "Multiply it by 293" in mixed_scales(PUGLIA, {"B_1": B.tolist(), "k_1": "fixed"})[0]
    assert "Divide it by 293" in mixed_scales(PUGLIA, {"B_1": "fixed", "k_1": k})[0]
    for sound in (
        {"B_1": "fixed"},
        {"B_1": 293 * B},
        {"B_1": B, "k_1": k},
        {"k_1": k},
        {"B_1": "fixed", "k_1": k / 293},
    ):
        assert not mixed_scales(PUGLIA, sound)
    data = st.simulate(PUGLIA, DATA.xy, range(4))
    with pytest.warns(InputWarning, match="0.00341 times as large"):
        st.build_model(data, model=PUGLIA, priors={"B_1": B})


def test_the_log_densities_of_a_loaded_fit(second, tmp_path):
    fit = saved(second.with_log_densities(20), tmp_path)
    posterior, prior = fit.groups["posterior"], fit.groups["log_prior"]
    assert posterior.sizes["draw"] == 20 and "20 of 100 draws were kept" in repr(fit)
    np.testing.assert_allclose(prior["space_range_2"], np.log(0.1))
    np.testing.assert_allclose(prior["k_contrasts_2"], stats.norm(0, 2).logpdf(posterior["k_contrasts_2"]).sum(-1))
    np.testing.assert_allclose(prior["partial_2"], stats.beta(1.5, 1.5).logpdf(posterior["partial_2"]).sum(-1))
    precision = np.linalg.inv(fit.models(20)[7].between(sites_of(DATA), sites_of(DATA)))
    residuals = DATA.values - posterior["coefficient"].values[0, 7, 0, DATA.variable]
    given_rest = stats.norm(0, precision.diagonal() ** -0.5).logpdf(precision @ residuals / precision.diagonal())
    np.testing.assert_allclose(fit.groups["log_likelihood"]["y"][0, 7], given_rest, atol=1e-3)


def test_arviz_takes_them(bayes_fit, monkeypatch):
    monkeypatch.setattr(log_densities, "ENTRIES", 120 * len(bayes_fit.data))
    fit, az = bayes_fit.with_log_densities(), arviz()
    y = fit.groups["log_likelihood"]["y"]
    assert y.shape == (2, 60, len(fit.data)) and "log_prior" not in bayes_fit.groups
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loo = az.loo(fit.idata)
        sensitivity = (getattr(az, "psens", None) or az.psense)(fit.idata, var_names=["K", "time_range_2"])
    by_hand = -np.log(np.exp(-y).mean(["chain", "draw"])).sum()
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(float(by_hand), abs=2)
    assert 0 < float(sensitivity["time_range_2"]) < 0.5


def test_without_its_priors_a_fit_says_that_it_has_only_the_likelihood(first, classical_fit):
    with pytest.warns(st.FitWarning, match="no log_prior"):
        fit = replace(first, options={"custom": True}).with_log_densities(10)
    assert fit.groups["log_likelihood"]["y"].shape == (1, 10, len(DATA))
    for other, draws, words in ((classical_fit, None, "no draws"), (first, 2.5, "whole number")):
        with pytest.raises(st.InputError, match=words):
            other.with_log_densities(draws)
