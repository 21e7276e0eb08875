"""What users of PyMC and ArviZ take for granted."""

import pickle

import numpy as np
import plain
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.bayes.compat import arviz
from bayes_stlcm.bayes.sampling.diagnostics import Convergence
from bayes_stlcm.bayes.sampling.report import Outcome, warnings_of
from bayes_stlcm.data.targets import Points
from bayes_stlcm.solvers.problem import sites_of

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
DATA = plain.network(5, 12).select(["a"])
QUICK = {"draws": 40, "tune": 60, "progress": False}


def reach(fit):
    return fit.model.basics[1].space.structures[0].range


@pytest.fixture(scope="module")
def fit():
    priors = {"space_range_2": pm.LogNormal.dist(np.log(70), 0.01)}
    return st.fit(DATA, scales=1, priors=priors, log_likelihood=True, **QUICK)


def test_data_containers_are_read_at_each_sampling():
    with st.build_model(DATA, scales=1) as model:
        pm.Normal("survey", model["space_range_2"], 0.3, observed=pm.Data("surveyed", 15.0))
        first = st.sample(**QUICK)
        pm.set_data({"surveyed": 60.0})
        assert [reach(first), reach(st.sample(**QUICK))] == pytest.approx([15, 60], abs=0.5)


@pytest.mark.parametrize("name", ["", "air"])
def test_the_model_joins_the_users_own(name):
    with pm.Model(name) as model:
        own = pm.LogNormal("reach", np.log(25), 1)
        pm.Normal("survey", own, 0.3, observed=50.0)
        assert st.build_model(DATA, scales=1, priors={"space_range_2": own}) is model
    assert reach(st.sample(model, **QUICK)) == pytest.approx(50, abs=0.5)


def test_a_structure_is_chosen_inside_the_users_model_too():
    with pm.Model() as model:
        pm.Normal("other", 3, 0.01)
        st.build_model(DATA)
    assert float(st.sample(model, **QUICK).idata.posterior["other"].mean()) == pytest.approx(3, abs=0.01)


def test_an_intervention_holds_in_the_predictions_and_other_values_are_refused():
    model = st.build_model(DATA, scales=1)
    done = st.sample(pm.do(model, {"space_range_2": 33.0}), **QUICK)
    assert {draw.basics[1].space.structures[0].range for draw in done.models(5)} == {33.0}
    with pytest.raises(st.InputError, match="other values"):
        st.sample(pm.observe(model, {"y": DATA.values + 1}), **QUICK)


def test_the_arguments_of_pm_sample_are_honoured_or_refused():
    model = st.build_model(DATA, scales=1)
    usual = {"draws": 12, "tune": 20, "chains": 3, "cores": 1, "progressbar": False, "nuts": {"target_accept": 0.9}}
    first, again, other = (st.sample(model, random_seed=s, **usual).idata.posterior["K"].values for s in (3, 3, 4))
    assert first.shape[:2] == (3, 12) and np.array_equal(first, again) and not np.array_equal(first, other)
    for name, value in (("step", None), ("nuts_sampler", "numpyro"), ("initvals", {"nothing": 1})):
        with pytest.raises(st.InputError, match=name):
            st.sample(model, **{name: value})


def test_the_pointwise_likelihood_is_each_values_density_given_the_rest(fit):
    found, model = fit.idata.log_likelihood["y"].values[1, 7], fit.models(80)[47]
    mean, K = fit.idata.posterior["coefficient"].values[1, 7, 0, 0], model.between(sites_of(DATA), sites_of(DATA))
    for i in (0, 20, len(DATA) - 1):
        rest = np.arange(len(DATA)) != i
        weights = np.linalg.solve(K[rest][:, rest], K[rest, i])
        given = stats.norm(mean + weights @ (DATA.values[rest] - mean), np.sqrt(K[i, i] - weights @ K[rest, i]))
        assert found[i] == pytest.approx(given.logpdf(DATA.values[i]), rel=1e-7)


@pytest.mark.filterwarnings("ignore")
def test_arviz_prefers_the_model_with_a_memory(fit):
    white = st.LCM(["a"], [st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0))], [1.0])
    rival = st.fit(DATA, model=white, log_likelihood=True, **QUICK)
    assert list(arviz().compare({"white": rival.idata, "lcm": fit.idata}).index) == ["lcm", "white"]


def test_a_pickled_fit_predicts_the_same_and_keeps_its_priors(fit):
    again, at = pickle.loads(pickle.dumps(fit)), Points(np.array([[3.0, 4.0]]), np.array([5.0]))
    xr.testing.assert_identical(again.predict(at), fit.predict(at))
    assert pm.draw(again.pymc_model["space_range_2"], mode="FAST_COMPILE") == pytest.approx(70, rel=0.1)


def test_a_saved_fit_keeps_added_groups_and_refits_with_its_priors(fit, tmp_path):
    added = xr.Dataset({"site": ("n", ["north", "south"]), "height": ("n", [3.0, 4.0])})
    if isinstance(fit.idata, xr.DataTree):
        fit.idata["mine"] = added
    else:
        fit.idata.add_groups(mine=added)
    fit.save(tmp_path / "fit.nc")
    loaded = st.load(tmp_path / "fit.nc")
    assert list(loaded.idata["mine"]["site"].values) == ["north", "south"]
    assert reach(loaded.refit(DATA)) == pytest.approx(70, rel=0.02)


def test_messages_suit_a_windows_console(fit):
    poor = Outcome("", Convergence(2, 5, 5, ("K",)), divergences=1, k_hat=0.9)
    text = "\n".join([repr(st.Fit.of(fit).with_data(DATA)), *warnings_of(poor, 0.5)])
    assert text.encode("cp1252").decode("cp1252") == text
