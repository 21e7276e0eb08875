"""Quick fits, chains that go on, refits from a fit at hand, and the draws of other samplers."""

import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.bayes.compat import inference_data
from bayes_stlcm.bayes.search import selection
from bayes_stlcm.data.targets import Points

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
AT = Points(np.random.default_rng(0).uniform(0, 40, (30, 2)), np.arange(30.0))


def moved(fit, other):
    """The rms difference of two fits' predictions, in sds; and the largest ratio of their sds."""
    ours, theirs = fit.predict(AT), other.predict(AT)
    ratios = (ours["sd"] / theirs["sd"]).mean("point")
    return float(np.sqrt((((ours["mean"] - theirs["mean"]) / theirs["sd"]) ** 2).mean())), float(abs(ratios - 1).max())


@pytest.fixture(scope="module")
def quick_fit(small_data):
    return st.fit(small_data, quick=True, progress=False)


def test_a_quick_fit_maps_as_the_default_does_and_calls_its_intervals_rough(quick_fit, bayes_fit):
    means, sds = moved(quick_fit, bayes_fit)
    assert means < 0.1 and sds < 0.1
    assert "intervals are rough" in repr(quick_fit)
    with pytest.raises(st.InputError, match="quick"):
        st.fit(quick_fit.data, quick=True, sampler="nuts")


@pytest.fixture(scope="module")
def longer(bayes_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("extending") / "fit.nc"
    bayes_fit.save(path)
    return st.load(path).extend(1850, progress=False)


def test_a_loaded_fit_goes_on_from_its_last_draws(bayes_fit, longer):
    before, after = (fit.groups["posterior"]["sd_2"].values for fit in (bayes_fit, longer))
    np.testing.assert_allclose(after[:, :150], before, rtol=1e-9)
    assert after.shape[:2] == (2, 2000)
    assert longer.report["ess"] > bayes_fit.report["ess"]


@pytest.mark.long
def test_chains_that_go_on_agree_with_new_ones(bayes_fit, longer):
    after = longer.groups["posterior"]["sd_2"].values
    anew = st.fit(bayes_fit.data, draws=400, tune=300, seed=2, progress=False).groups["posterior"]["sd_2"].values
    assert np.log(after[:, 150:]).mean(axis=(0, 1)) == pytest.approx(np.log(anew).mean(axis=(0, 1)), abs=0.1)


def test_a_quick_fit_is_extended_by_new_chains(quick_fit, bayes_fit):
    chains = quick_fit.extend(100, progress=False)
    assert chains.groups["sample_stats"]["lp"].shape == (2, 100)
    assert "quick" not in chains.options and "rough" not in repr(chains)
    assert moved(chains, bayes_fit)[0] < 0.1


def test_chains_of_other_data_are_not_carried_on(bayes_fit, classical_fit):
    other = bayes_fit.with_data(bayes_fit.data.subset(bayes_fit.data.t < 25))
    assert other.extend(20, progress=False).groups["posterior"].sizes["draw"] == 20
    with pytest.raises(st.InputError, match="no chains"):
        classical_fit.extend()


def test_a_refit_from_here_chooses_no_structure_and_finds_the_same(quick_fit, monkeypatch):
    part = quick_fit.data.subset(quick_fit.data.site != 2)
    anew = quick_fit.refit(part)
    monkeypatch.delattr(selection._Candidates, "first")
    assert moved(quick_fit.refit(part, from_here=True), anew)[0] < 0.05


def test_the_draws_of_any_sampler_make_a_fit():
    model = st.build_model(plain.network(5, 12), scales=1)
    ours = st.sample(model, draws=40, tune=40, progress=False)
    free = ours.groups["posterior"][[variable.name for variable in model.free_RVs]]
    statistics = ours.groups["sample_stats"].assign(diverging=lambda ds: ds["draw"] + 0 * ds["lp"] == 3)
    theirs = st.from_trace(
        model, inference_data({"posterior": free, "sample_stats": statistics.transpose("chain", ...)})
    )
    np.testing.assert_allclose(theirs.predict(AT)["upper"], ours.predict(AT)["upper"], rtol=1e-8)
    assert (theirs.report["ess"], theirs.report["divergences"]) == (pytest.approx(ours.report["ess"], rel=0.05), 2)
    assert ours.extend(10, progress=False).groups["posterior"].sizes["draw"] == 50
    with pytest.raises(st.InputError, match="lack sd_1"):
        st.from_trace(model, inference_data({"posterior": free.drop_vars("sd_1")}))
    with pytest.raises(st.InputError, match="no group posterior"):
        st.from_trace(model, {})
