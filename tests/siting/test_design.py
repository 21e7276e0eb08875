import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from plain_design import mean_variance, values_of, with_station

import bayes_stlcm as st
from bayes_stlcm.cli import main
from bayes_stlcm.siting.bands import Record

RNG = np.random.default_rng(3)
STATIONS, CANDIDATES, REGION = (RNG.uniform(0, 40, (n, 2)) for n in (5, 6, 12))
WEIGHTS = RNG.uniform(0, 5, len(REGION))
B = [[1.0, 12.0], [12.0, 400.0]]
NUGGET = st.ProductSum(st.Nugget(), st.Nugget(), k=(0.1, 0.1, 0.05))
BASICS = {
    "product-sum": [st.ProductSum(st.Exponential(40), st.Exponential(6), k=(1, 0.5, 0.7))],
    "anisotropic": [st.ProductSum(st.Spherical(50, ratio=0.4, angle=30), st.Matern(5), k=(1, 0.2, 0))],
    "cycle": [
        st.ProductSum(st.Exponential(15), st.Exponential(4), k=(1, 0.2, 0.3)),
        st.ProductSum(st.Nugget() + st.Exponential(60), st.Cosine(7), k=(1, 0, 0)),
    ],
    "integrated": [st.Integrated(phi=st.GammaMixing(1.0, 2.0), b=20, c=4, k=(1, 0.3, 0.3))],
    "gneiting": [st.Gneiting(40, 10, 0.8, k=(1, 0.3, 0.3))],
}
SQUARE = {"type": "Polygon", "coordinates": [[[0, 0], [50, 0], [50, 20], [0, 20], [0, 0]]]}


def table(xy, **columns):
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], **columns})


def network(basics, times=24, **options):
    """A fit of two variables, the first at three of the five stations."""
    model = st.LCM(["a", "b"], basics, [np.diag([1.0, 300.0]), B, np.abs(B)][-len(basics) :])
    data = st.simulate(model, STATIONS, range(times))
    return st.krige(data.subset((data.variable == 1) | (data.site < 3)), model, **options)


@pytest.fixture(scope="module")
def fit():
    return network([NUGGET, *BASICS["product-sum"]])


def brute_additions(fit, models, measures, count):
    """For each step, every candidate's gain."""
    times, values, left, steps = np.unique(fit.data.t), values_of(fit.data), list(range(len(CANDIDATES))), []

    def variance(values):
        return np.mean([mean_variance(m, values, REGION, times, WEIGHTS, fit.study.trend.cycles) for m in models], 0)

    start = variance(values)
    for _ in range(count):
        trials, now = {c: with_station(values, CANDIDATES[c], measures[c], times) for c in left}, variance(values)
        steps.append(pd.Series({c: np.mean((now - variance(trial)) / start) for c, trial in trials.items()}))
        values = trials[steps[-1].idxmax()]
        left.remove(steps[-1].idxmax())
    return steps


def assert_agrees(fit, models, tolerance, count=3, **options):
    listed = ["a", "b", "A; b", None, "b", "a,b"]
    candidates = table(CANDIDATES, station=list("012345"), measures=listed)
    ranked = st.design(fit, candidates, add=count, region=table(REGION, people=WEIGHTS), weights="people", **options)
    steps = brute_additions(fit, models, [[0], [1], [0, 1], [0, 1], [1], [0, 1]], count)
    assert list(ranked["station"].astype(int)) == [step.idxmax() for step in steps]
    np.testing.assert_allclose(ranked["gain"], [step.max() for step in steps], rtol=tolerance)
    every = pd.DataFrame(ranked.attrs["candidates"]).sort_values("station")
    np.testing.assert_allclose(every["gain"], steps[0], rtol=tolerance)
    return ranked


@pytest.mark.parametrize("name", BASICS)
def test_additions_agree_with_brute_force(name):
    fit = network([NUGGET, *BASICS[name]], **({"period": 7, "harmonics": 1} if name == "cycle" else {}))
    assert_agrees(fit, [fit.model], 0.02, count=2)


def test_without_correlation_in_time_the_updates_are_exact():
    fit = network([NUGGET, st.ProductSum(st.Exponential(40), st.Nugget(), k=(1, 0.5, 0.7))], times=4)
    assert_agrees(fit, [fit.model], 1e-3, count=5)


def test_a_smooth_model_needs_no_nugget():
    fit = network([st.ProductSum(st.Gaussian(30), st.Nugget(), k=(1, 0.5, 0.7))], times=4)
    assert_agrees(fit, [fit.model], 1e-3)


def test_the_criterion_is_averaged_over_the_posterior(monkeypatch):
    fit = network([NUGGET, st.ProductSum(st.Exponential(40), st.Nugget(), k=(1, 0.5, 0.7))], times=4)
    other = replace(fit.model, basics=[NUGGET, st.ProductSum(st.Exponential(12), st.Nugget(), k=(3, 0.1, 0.2))])
    monkeypatch.setattr(type(fit), "models", lambda self, count: [fit.model, other][:count])
    ranked = assert_agrees(fit, [fit.model, other], 1e-3)
    assert (ranked["spread"] > 0).all() and "2 posterior draws" in ranked.attrs["method"]


def test_a_bayesian_fit_gives_the_spread_of_its_gains(bayes_fit):
    ranked = st.design(bayes_fit, add=2, resolution=8, draws=5)
    assert (ranked["spread"] > 0).all() and (ranked["gain"] > 0).all()
    assert "5 posterior draws" in ranked.attrs["method"] and "taken as complete" in ranked.attrs["method"]


def test_removals_agree_with_brute_force(fit):
    ranked = st.design(fit, remove=3, region=table(REGION), weights=WEIGHTS, variables="b")
    data, times, gone = fit.data, np.unique(fit.data.t), []

    def variance(gone):
        return mean_variance(fit.model, values_of(data).take(~np.isin(data.site, gone)), REGION, times, WEIGHTS)[1]

    for row in ranked.itertuples():
        trials = {s: variance([*gone, s]) for s in range(5) if s not in gone and not {*gone, s} >= {0, 1, 2}}
        gone.append(min(trials, key=trials.get))
        assert row.station == data.stations[gone[-1]]
        assert row.total == pytest.approx(1 - trials[gone[-1]] / variance([]), rel=0.02)
    np.testing.assert_allclose(ranked["gain"], ranked["gain_b"])


def test_only_listed_stations_are_removed(fit):
    ranked = st.design(fit, pd.DataFrame({"station": ["S1", "S4"]}), remove=2, resolution=8)
    assert set(ranked["station"]) == {"S1", "S4"}


def test_a_station_can_gain_only_what_it_lacks(fit):
    ranked = st.design(fit, pd.DataFrame({"station": fit.data.stations}), add=2, region=table(REGION))
    assert set(ranked["station"]) == {"S4", "S5"} and set(ranked["measures"]) == {"a"}
    times, values = np.unique(fit.data.t), values_of(fit.data)
    more = with_station(with_station(values, STATIONS[3], [0], times), STATIONS[4], [0], times)
    before, after = (mean_variance(fit.model, own, REGION, times) for own in (values, more))
    assert ranked["total"].iloc[-1] == pytest.approx(np.mean(1 - after / before), rel=0.02)


def test_a_candidate_on_a_node_does_not_take_the_node_s_nugget(fit):
    on, beside = (st.design(fit, table(REGION + shift), add=1, region=table(REGION)) for shift in (0, 1e-4))
    assert on["gain"][0] == pytest.approx(beside["gain"][0], rel=1e-3)


def test_a_grid_fills_the_boundary_and_weights_draw_the_choice(fit):
    every = pd.DataFrame(st.design(fit, add=1, boundary=SQUARE, resolution=5).attrs["candidates"])
    assert len(every) == 40 and every["x"].max() == 47.5 and every["y"].max() == 17.5
    grid, people = st.grid(fit.data, [0], shape=(9, 7)), np.zeros((7, 9))
    people[5, 2] = 1000
    best = st.design(fit, grid, add=1, weights=people).iloc[0]
    assert (best["x"], best["y"]) == (grid.x[2], grid.y[5])


def test_a_large_region_is_pooled_with_little_change(fit, monkeypatch):
    options = {"add": 2, "region": st.grid(fit.data, [0], shape=(60, 60))}
    pooled = st.design(fit, table(CANDIDATES), **options)
    monkeypatch.setattr("bayes_stlcm.siting.places.MOST_NODES", 3600)
    whole = st.design(fit, table(CANDIDATES), **options)
    assert "pooled" in pooled.attrs["method"] and "pooled" not in whole.attrs["method"]
    np.testing.assert_allclose(pooled["gain"], whole["gain"], rtol=0.01)


@pytest.mark.parametrize("size", [1, 2, 3, 50])
def test_the_bands_share_out_the_whole_variance(size):
    record = Record(size, 0.5, [6.0, 1.0, 400.0])
    time = 2 * st.Exponential(3) + st.Cosine(6.0) + st.Cosine(400.0) + st.Nugget()
    assert record.shares @ record.spectrum(time) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "add=3 or remove=3"),
        ({"add": 1, "remove": 1}, "not both"),
        ({"add": 0}, "1 or more"),
        ({"add": 1.5}, "whole number"),
        ({"add": 7, "candidates": table(CANDIDATES)}, "only 6 candidates"),
        ({"add": 2, "candidates": table(CANDIDATES[[0, 0]])}, "only 1 candidates"),
        ({"remove": 5}, "last to measure"),
        ({"remove": 1, "candidates": table(CANDIDATES)}, "not at a station"),
        ({"remove": 1, "measures": "a"}, "Leave it out"),
        ({"add": 1, "measures": "ozone"}, "Choose from a, b"),
        ({"add": 1, "candidates": pd.DataFrame({"u": [1], "v": [2]})}, "no coordinates"),
        ({"add": 1, "candidates": pd.DataFrame({"x": [1, None], "y": [2, 3]})}, "no coordinates in row"),
        ({"add": 1, "region": table(REGION), "weights": -WEIGHTS}, "0 or more"),
        ({"add": 1, "region": table(REGION), "weights": "people"}, "one of its columns"),
        ({"add": 1, "region": table(REGION + 100), "boundary": SQUARE}, "inside the boundary"),
        ({"add": 1, "resolution": 1e-4}, "cell size"),
    ],
)
def test_bad_requests(fit, options, message):
    with pytest.raises(st.InputError, match=message):
        st.design(fit, **{"resolution": 10} | options)


def test_moving_sensors_are_refused(fit):
    once = fit.data.subset(fit.data.t == fit.data.site)
    with pytest.raises(st.InputError, match="moving sensors"):
        st.design(st.krige(once, fit.model), add=1)


def test_the_command_in_longitude_and_latitude(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = fit.data.to_frame()
    rows = rows.assign(x=17 + rows["x"] / 85, y=40 + rows["y"] / 111).rename(columns={"x": "lon", "y": "lat"})
    st.krige(st.read_data(rows), fit.model).save("fit.nc")
    ring = [[17, 40], [17.5, 40], [17, 40.4], [17, 40]]
    (tmp_path / "area.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    (tmp_path / "sites.csv").write_text("station,lon,lat\n=1+1,17.1,40.1\n$\\x{$,17.3,40.3\n")
    for words in ("--add 2 --boundary area.json", "--remove 2", "--add 2 --candidates sites.csv --measures b"):
        assert main(f"design fit.nc --out out --resolution 4 {words}".split()) == 0
        ranked, every = pd.read_csv("out/design.csv"), pd.read_csv("out/candidates.csv")
        assert list(ranked["rank"]) == [1, 2] and ranked["gain"][0] == pytest.approx(every["gain"].max(), rel=1e-4)
        assert "boundary" not in words or ((every["lon"] - 17) / 0.5 + (every["lat"] - 40) / 0.4 < 1).all()
        assert (tmp_path / "out" / "gain.png").stat().st_size > 5000
    assert set(ranked["station"]) == {"'=1+1", "$\\x{$"} and set(ranked["lon"]) == {17.1, 17.3}
    assert "frequency bands" in capsys.readouterr().out
    assert main(["design", "fit.nc", "--out", "out", "--add", "1", "--candidates", "out/candidates.csv"]) == 2


def mountain_fit():
    """Two basics that differ in their ranges in height alone."""
    spaces = [st.Exponential(40, attribute_ranges=[reach]) for reach in (600, 9000)]
    basics = [st.ProductSum(space, st.Exponential(u), k=(1, 0.5, 0.7)) for space, u in zip(spaces, (6, 2), strict=True)]
    model = st.LCM(["a"], [NUGGET, *basics], [1.0, 1.0, 0.5], attributes=["height"])
    data = st.simulate(model, STATIONS, range(12))
    heights = np.array([0.0, 900, 200, 500, 50])
    return st.krige(replace(data, covariates={"height": heights[data.site]}), model, covariates=["height"]), heights


def test_gains_follow_the_attributes():
    fit, heights = mountain_fit()
    candidates, region = (np.column_stack([xy, np.linspace(1000, 0, len(xy))]) for xy in (CANDIDATES, REGION))
    values, times = values_of(fit.data), np.arange(12.0)
    values = values._replace(xy=np.column_stack([values.xy, heights[fit.data.site]]))
    now = mean_variance(fit.model, values, region, times)[0]
    after = [mean_variance(fit.model, with_station(values, c, [0], times), region, times)[0] for c in candidates]
    ranked = st.design(
        fit, table(candidates, height=candidates[:, 2]), add=1, region=table(region, height=region[:, 2])
    )
    found = pd.DataFrame(ranked.attrs["candidates"]).set_index("x").gain[candidates[:, 0]]
    np.testing.assert_allclose(found, 1 - np.array(after) / now, rtol=0.02)
    assert "interpolated" not in ranked.attrs["method"]


@pytest.mark.parametrize("action", ["add", "remove"])
def test_attributes_that_places_lack_are_interpolated_and_named(action):
    ranked = st.design(mountain_fit()[0], resolution=8, **{action: 1})
    assert "height interpolated" in ranked.attrs["method"]
    assert 0 < abs(ranked.gain[0]) < 1
