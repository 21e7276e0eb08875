from dataclasses import replace

import numpy as np
import pytest

import bayes_stlcm as st
from bayes_stlcm.classical.fitting import fit_classical
from bayes_stlcm.classical.safeguard import blended, own_shares
from bayes_stlcm.covariance.lcm import Sites

NOISE = st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0))
ROUGH = st.ProductSum(st.Exponential(50), st.Exponential(8), k=(0.5, 0.2, 0.3))


def beside_weather(seed, stations=40, times=100, count=4):
    """A rough variable that follows the first of several very smooth ones."""
    rng = np.random.default_rng(seed)
    xy, names = rng.uniform(0, 100, (stations, 2)), [f"w{i}" for i in range(count)]
    main = st.simulate(st.LCM(["main"], [NOISE, ROUGH], [0.02, 1]), xy, range(times), seed=seed).values
    scales = (300, 3, (0.9, 0, 0.1)), (130, 2, (0.9, 0.1, 0)), (70, 9, (0.9, 0.1, 0))
    basics = [st.ProductSum(st.Gaussian(h), st.Gaussian(u), k=k) for h, u, k in scales]
    matrices = [
        size * A @ A.T / count for size, A in zip((1, 0.2, 0.02), rng.normal(size=(3, count, count + 1)), strict=True)
    ]
    weather = st.simulate(st.LCM(names, basics, matrices), xy, range(times), seed=seed + 9).values
    values = np.append(main + 0.3 * weather[: main.size], weather).reshape(-1, stations, times)
    return st.Data.from_arrays(xy, np.arange(times), values, ["main", *names])


def error_at_new_stations(model, data):
    """Of the first variable, by simple cokriging from three quarters of the stations at the same time."""
    model, errors = model.select(data.variables), []
    for part in range(4):
        rows = np.flatnonzero(data.t == 0)
        sites = Sites(data.xy[data.site[rows]], data.t[rows], data.variable[rows])
        known = data.site[rows] % 4 != part
        wanted = ~known & (sites.variable == 0)
        C, values = (
            model.between(sites, sites) + 10 * np.equal.outer(*[sites.variable] * 2),
            data.values.reshape(rows.size, -1),
        )
        errors.append(values[wanted] - C[wanted][:, known] @ np.linalg.solve(C[known][:, known], values[known]))
    return np.sqrt(np.mean(np.concatenate(errors) ** 2))


@pytest.mark.long
def test_smooth_variables_do_not_harm_a_rough_one():
    data = beside_weather(2)
    main, result = data.select(["main"]), fit_classical(data, procedure="marginal")
    alone = error_at_new_stations(fit_classical(main, scales=1).model, main)
    assert error_at_new_stations(result.steps["shapes"], data) > 1.08 * alone
    assert error_at_new_stations(result.model, data) < 1.02 * alone
    assert any("predicted main" in note for note in result.notes)


def test_the_true_model_is_left_alone_and_a_wrong_one_is_blended(two_scales):
    data = st.simulate(two_scales, np.random.default_rng(0).uniform(0, 100, (30, 2)), range(30), seed=0)
    own = {name: two_scales.select([name]) for name in data.variables}
    assert not own_shares(data, two_scales, own)["share"].any()
    smooth = st.ProductSum(st.Gaussian(60), st.Exponential(4), k=(1, 0, 0))
    wrong = replace(two_scales, basics=[NOISE, smooth], coregionalization=[1e-4 * two_scales.sill, two_scales.sill])
    table = own_shares(data, wrong, own)
    assert (table["joint"] > 1.1).all() and (table["blended"] <= 1.01).all()
    a, b = table["share"]
    np.testing.assert_allclose(
        blended(wrong, own, table["share"]).sill / two_scales.sill,
        np.where(np.eye(2), 1, np.sqrt((1 - a) * (1 - b))),
        rtol=1e-3,
    )


@pytest.mark.parametrize("times", [1, 12])
def test_a_survey_and_censored_results_are_fitted_and_predict(two_scales, times):
    data = st.simulate(two_scales, np.random.default_rng(0).uniform(0, 100, (30, 2)), range(times), seed=0)
    data = data.censor(-1 * ((data.site == 0) | ((data.variable == 0) & (data.values < np.median(data.values) - 1))))
    fit = st.fit(data, "classical", procedure="marginal")
    assert any(f"{len(data.censored)} results beyond a limit" in note for note in fit_classical(data, scales=1).notes)
    maps = fit.predict(st.grid(data, [0], shape=(3, 3)))
    assert np.isfinite(maps["mean"]).all() and (maps["sd"] > 0).all()
