from dataclasses import replace

import numpy as np
import pytest
from plain import gaussian_table

import bayes_stlcm as st
from bayes_stlcm.observation.warps import Transform
from bayes_stlcm.validation.checks import model_checks
from bayes_stlcm.validation.comparison import compare


def table_with_errors(errors, transform="none"):
    """Predictions of zeros with these errors, of shape (stations, times)."""
    xy = np.arange(2.0 * len(errors)).reshape(-1, 2)
    data = st.Data.from_arrays(xy, np.arange(errors.shape[1]), 0 * errors[None], ["a"])
    return gaussian_table(data, errors.ravel(), np.ones(errors.size), [Transform(transform)], 0.9, 0)


def test_standard_errors_follow_the_unit_that_is_resampled():
    by_station = np.random.default_rng(0).uniform(0, 2, 20)
    errors = np.repeat(by_station[:, None], 20, axis=1)
    expected = by_station.std(ddof=1) / np.sqrt(20)
    for arranged, options in ((errors, {}), (errors.T, {"resample": "time", "blocks": 20})):
        tables = {
            "exact": table_with_errors(0 * errors),
            "off": table_with_errors(arranged).sample(frac=1, random_state=0),
        }
        row = compare(tables, **options).loc["a", "off"]
        assert row["mae_difference"] == pytest.approx(by_station.mean())
        assert row["rmse_difference"] == pytest.approx(np.sqrt(np.mean(by_station**2)))
        assert row["mae_se"] == pytest.approx(expected, rel=0.07)
    assert compare(tables).loc[("a", "off"), "mae_se"] < 1e-12


def test_a_probability_is_not_compared_with_a_density():
    errors = np.ones((3, 4))
    row = compare({"plain": table_with_errors(errors), "root": table_with_errors(errors, "sqrt")}).loc["a", "root"]
    assert np.isnan(row["log_score_difference"]) and np.isfinite(row["crps_difference"])


def test_fits_of_some_variables_and_the_baseline(small_data, classical_fit):
    name = small_data.variables[1]
    alone = st.krige(small_data.select([name]), classical_fit.model)
    found = compare({"both": classical_fit, "alone": alone}, baseline=True)
    assert list(found.loc["CO"].index) == ["both", "inverse distance"]
    own = found.loc[name]
    assert list(own.index) == ["both", "alone", "inverse distance"] and own["n"].nunique() == 1
    np.testing.assert_allclose(own["crps_difference"], own["crps"] - own["crps"]["both"], atol=1e-12)
    assert own["misfit"].notna().tolist() == [True, True, False]
    assert "not refitted" in found.attrs["notes"][0]


def test_different_data_are_refused(small_data, classical_fit):
    for other in (small_data.subset(small_data.t > 0), replace(small_data, values=small_data.values + 1e-3)):
        with pytest.raises(st.InputError, match="a and b hold different data"):
            compare({"a": classical_fit, "b": classical_fit.with_data(other)})
    apart = {name: st.krige(small_data.select([name]), classical_fit.model) for name in small_data.variables}
    with pytest.raises(st.InputError, match="no variable in common"):
        compare(apart)


def test_checks_find_a_lead_that_the_model_cannot_have():
    basic = st.ProductSum(st.Exponential(30), st.Exponential(4), k=(0.6, 0.1, 0.3))
    model = st.LCM(["a", "b"], [basic], [[[1, 0.8], [0.8, 1]]])
    data = st.simulate(model, np.random.default_rng(0).uniform(0, 50, (8, 2)), np.arange(100), seed=1)
    delayed = replace(data, t=data.t + 2 * data.variable)
    fair, lead = (model_checks(st.krige(own, model), replicates=19) for own in (data, delayed))
    assert set(fair["check"]) == {"non-separability ratio", "non-separability", "asymmetry"}
    assert fair["p_value"].min() > 0.05 and fair["outside"].mean() < 0.3
    row = lead.query("check == 'asymmetry' and time_lag == 2").iloc[0]
    assert row["p_value"] == 0.05 and row["outside"] and row["sample"] > 0.5 > row["upper"]


def test_checks_of_one_variable_at_one_station(small_data):
    data = small_data.select(["CO"])
    assert model_checks(st.krige(data.subset(data.site == 0), "puglia_2006"), replicates=9).empty


def test_a_given_model_is_not_passed_off_as_refitted(small_data, classical_fit):
    given = st.fit(small_data, "classical", model=classical_fit.model)
    found = compare({"fitted": classical_fit, "given": given}, folds=2)
    assert found.loc["CO", "refitted"].to_dict() == {"fitted": True, "given": False}
    assert "given, not refitted" in found.attrs["notes"][1] and "not on equal terms" in found.attrs["notes"][2]
    refined = st.fit(small_data, "classical", model=classical_fit.model, refine=True)
    assert st.cross_validate(refined, "future").attrs["refitted"]
