from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.solvers.problem import sites_of
from bayes_stlcm.validation.baseline import inverse_distance
from bayes_stlcm.validation.holdout import cross_validate
from bayes_stlcm.validation.scoring import VALUE_SCORES

MEAN = np.array([3.0, 100.0])


@pytest.fixture(scope="module")
def known(small_data):
    return st.krige(small_data.subset(small_data.t < 12), "puglia_2006", mean=MEAN)


def dense(fit, data, groups):
    """Simple cokriging of each group of values from all the others; group −1 is never predicted."""
    C, y = fit.model.between(sites_of(data), sites_of(data)), data.values - MEAN[data.variable]
    found = np.zeros((2, len(data)))
    for group in np.unique(groups[groups >= 0]):
        out = groups == group
        weights = np.linalg.solve(C[~out][:, ~out], C[~out][:, out])
        found[:, out] = y[~out] @ weights, np.sqrt(np.diag(C[out][:, out] - C[out][:, ~out] @ weights))
    return (found + [MEAN[data.variable], 0 * y]).T[groups >= 0]


@pytest.mark.parametrize("scheme", ["station", "series", "value", "future", "folds"])
def test_each_scheme_equals_a_dense_solve_without_the_values(known, scheme):
    data = known.data
    groups = {
        "series": 2 * data.site + data.variable,
        "value": np.arange(len(data)),
        "future": np.where(data.t >= 9, 0, -1),
    }.get(scheme, data.site)
    options = {"future": {"leave_out": "future", "horizon": 3}, "folds": {"folds": 8}}.get(
        scheme, {"leave_out": scheme}
    )
    table = cross_validate(known, **options)
    np.testing.assert_allclose(table[["mean", "sd"]], dense(known, data, groups), rtol=1e-5)
    np.testing.assert_array_equal(table["observed"], data.values[groups >= 0])


@pytest.mark.parametrize("options", [{}, {"folds": 2}, {"leave_out": "future"}])
def test_a_threshold_gives_chances_and_a_brier_score(known, options):
    table = cross_validate(known, thresholds={"no2": 100}, **options)
    rows = table[table["variable"] == "NO2"]
    chance = stats.norm.sf(100, rows["mean"], rows["sd"])
    np.testing.assert_allclose(rows["exceedance"], chance, atol=1e-9)
    for brier in (st.scores(table)["brier"], st.compare({"a": known}, thresholds={"no2": 100}, **options)["brier"]):
        np.testing.assert_allclose(brier, [np.nan, np.mean((chance - (rows["observed"] > 100)) ** 2)])


def test_a_test_set_is_read_from_a_table(known):
    data = known.data
    table = cross_validate(known.with_data(data.subset(data.site != 2)), test=data.subset(data.site == 2).to_frame())
    np.testing.assert_allclose(table[["mean", "sd"]], dense(known, data, np.where(data.site == 2, 0, -1)), rtol=1e-5)
    with pytest.raises(st.InputError, match="where the fit has that variable"):
        cross_validate(known, test=data.subset(data.site == 2))


def test_the_columns_and_what_is_said(classical_fit):
    table = cross_validate(classical_fit)
    columns = ["station", "x", "y", "time", "variable", "mean", "sd", "lower", "upper", "observed"]
    assert list(table.drop(columns=VALUE_SCORES)) == columns
    assert table.attrs["refitted"] is False and "not refitted" in table.attrs["scheme"]
    assert table.attrs["method"] == classical_fit.leave_out("station").method


def test_a_refit_does_not_see_the_values_left_out(classical_fit):
    data = classical_fit.data
    spoiled = classical_fit.refit(replace(data, values=np.where(data.t >= 54, 3 * data.values, data.values)))
    first, second = (cross_validate(fit, "future") for fit in (classical_fit, spoiled))
    assert first.attrs["refitted"] and first["time"].nunique() == 6
    np.testing.assert_allclose(first[["mean", "sd"]], second[["mean", "sd"]])
    assert not np.allclose(cross_validate(spoiled, "future", refit=False)["sd"], first["sd"], rtol=0.05)


def test_folds_part_the_stations_of_a_rare_variable(known):
    data = known.data
    rare = known.with_data(data.subset((data.variable == 1) | (data.site < 2)))
    assert all(cross_validate(rare, folds=2, seed=seed)["mean"].notna().all() for seed in range(6))
    with pytest.raises(st.InputError, match="All the values of CO"):
        cross_validate(known.with_data(data.subset((data.variable == 1) | (data.site < 1))), folds=2)


def test_results_return_to_the_users_units(known):
    # In hundreds, or the variance of the exponentials would pass the largest float.
    logs = known.data.rescaled(0.01)
    model = replace(known.model, coregionalization=[B / 1e4 for B in known.model.coregionalization])
    logged = st.krige(replace(logs, values=np.exp(logs.values)), model, mean=MEAN / 100, transform="log")
    plain, table = cross_validate(st.krige(logs, model, mean=MEAN / 100)), cross_validate(logged)
    np.testing.assert_allclose(np.log(table[["lower", "upper", "observed"]]), plain[["lower", "upper", "observed"]])
    np.testing.assert_allclose(table["log_score"], plain["log_score"] + plain["observed"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leave_out": "year"}, "Choose station"),
        ({"folds": 9}, "9 folds of 8 stations"),
        ({"horizon": 3}, "leave_out future"),
        ({"leave_out": "future", "horizon": 12}, "12 time steps"),
        ({"leave_out": "value", "refit": True}, "folds"),
        ({"level": 90}, "probability"),
    ],
)
def test_bad_options(known, options, message):
    with pytest.raises(st.InputError, match=message):
        cross_validate(known, **options)


def test_inverse_distance_against_a_loop(known):
    data, table = known.data, inverse_distance(known.data)
    xy, error = data.xy[data.site], (table["mean"] - table["observed"]).to_numpy()
    for i in range(len(data)):
        others = (data.variable == data.variable[i]) & (data.site != data.site[i])
        now = others & (data.t == data.t[i])
        weights = 1 / ((xy[now] - xy[i]) ** 2).sum(axis=1)
        assert table["mean"][i] == pytest.approx(np.average(data.values[now], weights=weights))
        assert table["sd"][i] == pytest.approx(np.sqrt(np.mean(error[others] ** 2)))


def test_inverse_distance_of_a_value_alone_at_its_time():
    data = st.Data.from_arrays([[0, 0], [1, 0]], [0, 1, 2], [[[1, 3, np.nan], [5, np.nan, 9]]], ["a"])
    assert inverse_distance(data)["mean"].tolist() == [5, 7, 1, 2]
