"""What lies between the Gaussian field and the user's numbers, on fitted posteriors of a few thousand values."""

import dense_referee as dense
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_stlcm as st

KEYS = ["x", "y", "time"]
TRUTH = {
    "k_1": (0.8, 0.1, 0.1),
    "B_1": np.array([[0.06]]),
    "k_2": (0.4, 0.2, 0.4),
    "B_2": np.array([[0.5]]),
    "space_range_2": 60.0,
    "time_range_2": 10.0,
    "coefficient": np.array([[1.0]]),
}
QUICKLY = {"quick": True, "scales": 1, "period": 0, "seed": 1, "progress": False}
POINTS = pd.DataFrame({"x": [35.0, 70.0], "y": [40.0, 65.0]}).merge(
    pd.DataFrame({"time": np.arange(100.0, 130)}), how="cross"
)


def lognormal(stations, steps, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (stations, 2)).round(2)
    station, step = np.indices((stations, steps)).reshape(2, -1)
    rows = pd.DataFrame({"station": station, "x": xy[station, 0], "y": xy[station, 1], "time": 1.0 * step, "v": 0})
    table = dense.simulated(TRUTH, rows, rng)
    return table.assign(value=np.exp(table["value"]))


def test_a_learned_warp():
    known = lognormal(16, 200)
    fit = st.fit(dense.for_the_package(known), adapt=["warp"], **QUICKLY)
    warp = fit.study.transforms[0]
    assert abs(warp.learned) < 0.15
    referee = dense.Referee(fit, known.assign(value=warp.forward(known["value"].values)), 1)
    mean, covariance = referee.cokriged(POINTS.assign(v=0))
    z = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)
    y = warp.inverse(z)
    found = fit.predict(POINTS, draws=400, thresholds={"a": 3.0}).squeeze("variable")
    assert "bands" in found.attrs["method"]
    for name, true in {"mean": y.mean(axis=0), "sd": y.std(axis=0), "upper": np.quantile(y, 0.95, axis=0)}.items():
        assert np.abs((found[name] - true) / y.std(axis=0)).max() < 0.2
    np.testing.assert_allclose(found["exceedance"], (y > 3).mean(axis=0), atol=0.03)
    totals, true = found["draws"].sum("point").values, y.sum(axis=1)
    assert stats.ks_2samp(totals, true).statistic < 0.09

    # A basic's part is never warped back. Its sd also holds the doubt about the power, which the referee lacks.
    mean, covariance = referee.factorial(POINTS.assign(v=0), [2])
    sd, part = np.sqrt(np.diag(covariance)), fit.predict(POINTS, basics=[2], draws=200).squeeze("variable")
    np.testing.assert_allclose((part["mean"] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(part["sd"], sd, rtol=0.1)
    np.testing.assert_allclose((part["draws"].mean("draw") - mean) / sd, 0, atol=0.3)


@pytest.fixture(scope="module")
def censored():
    """A complete record whose lowest fifth is reported as "<limit"; the limit; and the fit."""
    known = lognormal(12, 130)
    limit = round(known["value"].quantile(0.2), 1)
    reported = [f"{value}" if value >= limit else f"<{limit}" for value in known["value"]]
    table = dense.for_the_package(known).assign(value=reported)
    return known, limit, st.fit(table, transform="log", adapt=["limits"], **QUICKLY)


def test_non_detects_beside_a_gibbs_sampler(censored):
    known, limit, fit = censored
    draws = dense.posterior(fit)
    precision = np.linalg.inv(dense.covariance(draws, known, known))
    level = dense.trend(draws, known)[0]
    below = np.flatnonzero(known["value"] < limit)
    z = np.log(np.maximum(known["value"].values, limit)) - level
    rng, states = np.random.default_rng(0), []
    for _ in range(150):
        for i, uniform in zip(below, rng.random(below.size), strict=True):
            sd = precision[i, i] ** -0.5
            centre = z[i] - precision[i] @ z * sd**2
            z[i] = centre + sd * special.ndtri(uniform * special.ndtr((np.log(limit) - level - centre) / sd))
        states.append(z.copy())
    states = np.array(states[20:])
    targets = POINTS.assign(v=0)
    cross = dense.covariance(draws, known, targets)
    means = level + states @ precision @ cross
    sd = np.sqrt(np.diag(dense.covariance(draws, targets, targets) - cross.T @ precision @ cross) + means.var(axis=0))
    found = fit.predict(POINTS).squeeze("variable")
    assert np.abs((np.log(found["median"]) - means.mean(axis=0)) / sd).max() < 0.15
    np.testing.assert_allclose(np.log(found["upper"] / found["lower"]) / (2 * 1.645), sd, rtol=0.06)

    hidden = fit.predict(known.iloc[below][KEYS]).squeeze("variable")
    true = np.exp(level + states[:, below])
    assert np.sqrt(np.mean(((hidden["mean"] - true.mean(axis=0)) / true.std(axis=0)) ** 2)) < 0.3


def test_a_non_detect_stays_below_its_limit_on_every_way_out(censored):
    known, limit, fit = censored
    below = known["value"] < limit
    found = fit.predict(known[below][KEYS], draws=20, thresholds={"a": limit})
    assert found["upper"].max() < limit and found["draws"].max() < limit and found["exceedance"].max() == 0
    filled = fit.fill(draws=5).query("flag == 'below a detection limit'")
    assert len(filled) == below.sum() and filled.filter(regex="upper|draw_").max(axis=None) < limit
    statistics = {"above": f"count(a > {limit})", "not_below": f"count(a >= {limit})"}
    counts = st.assess(fit, known[["station", "time"]], statistics, period="all", draws=20).squeeze("time")
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(counts[name], np.tile((~below).groupby(known["station"]).sum(), (2, 1)), atol=1e-9)


def test_a_complete_record_is_assessed_as_it_was_measured(censored):
    known, limit, fit = censored
    measured = known[known["value"] >= limit]
    beside = pd.DataFrame({"station": "new", "x": 50.0, "y": 50.0, "time": np.arange(130.0)})
    found = st.assess(
        fit, pd.concat([measured[["station", *KEYS]], beside]), {"mean": "mean(a)"}, period="all", draws=20
    )
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(found[name].values.ravel()[:-1], measured.groupby("station")["value"].mean())


def test_draws_are_rounded_as_the_data_are():
    known = lognormal(10, 60)
    rain = known.assign(value=np.maximum(np.round(known["value"] - 2), 0) / 100)
    fit = st.fit(dense.for_the_package(rain), **QUICKLY)
    points = POINTS.assign(time=POINTS["time"] - 80)
    found = fit.predict(points, draws=400, thresholds={"a": 0}).squeeze("variable")
    np.testing.assert_allclose(found["draws"] * 100, np.round(found["draws"] * 100), atol=1e-4)
    assert float((found["draws"] > 0).mean()) == pytest.approx(float(found["exceedance"].mean()), abs=0.025)
    statistics = {"wet": "count(a > 0)", "a_step": "count(a >= 0.01)"}
    counts = st.assess(fit, points, statistics, period="all", draws=400)
    np.testing.assert_array_equal(*counts["median"].values)
    np.testing.assert_allclose(*counts["mean"].values, atol=0.8)


def test_two_stations_at_one_place_each_have_their_own_result(tmp_path):
    known = lognormal(6, 30).rename(columns={"value": "a"}).drop(columns="v")
    twin = known[known["station"] == 0].assign(station=99, a=lambda table: table["a"] + 5).iloc[3:]
    table = pd.concat([known, twin])
    model = st.LCM(["a"], [st.ProductSum(st.Exponential(60), st.Exponential(10), k=(0.4, 0.2, 0.4))], [4.0])
    st.krige(st.read_data(table), model).save(tmp_path / "fit.nc")
    fit = st.load(tmp_path / "fit.nc").with_data(st.read_data(table))
    found = st.assess(fit, table[["station", "time"]], {"mean": "mean(a)"}, period="all", draws=5).squeeze()
    true = table.groupby("station", sort=False)["a"].mean()
    assert found["station"].values.tolist() == true.index.astype(str).tolist()
    np.testing.assert_allclose(found["mean"], true)
    np.testing.assert_allclose(st.load(tmp_path / "fit.nc").predict(twin[["station", "time"]])["mean"][0], twin["a"])


def test_a_count_is_known_only_for_its_own_exposure():
    known = lognormal(6, 20)
    table = known[["station", *KEYS]].assign(people=5000.0, cases=np.random.default_rng(0).poisson(10 * known["value"]))
    fit = st.fit(table, family={"cases": "count"}, exposure="people", **QUICKLY)
    first = table[:20]
    np.testing.assert_array_equal(fit.predict(first[[*KEYS, "people"]])["mean"][0], first["cases"])
    tenth = fit.predict(first[KEYS].assign(people=500.0))
    assert float(tenth["mean"].sum()) == pytest.approx(first["cases"].sum() / 10, rel=0.1) and tenth["sd"].min() > 0
