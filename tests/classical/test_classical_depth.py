from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bayes_stlcm as st
from bayes_stlcm.classical.checks import nonseparability
from bayes_stlcm.classical.fitting import fit_classical
from bayes_stlcm.classical.least_squares import misfit
from bayes_stlcm.classical.safeguard import own_shares
from bayes_stlcm.classical.variogram import variogram_table
from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.targets import Points
from bayes_stlcm.plots.style import blank

NOISE = st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0))
FIELD = st.ProductSum(st.Exponential(60, attribute_ranges=[5]), st.Exponential(6), k=(0.7, 0.2, 0.1))
LAYERS = st.ProductSum(st.Layered(3), st.Exponential(15), k=(0.6, 0.4, 0))
MODEL = st.LCM(["a"], [NOISE, FIELD], [0.1, 1], attributes=["depth"])
DEPTHS = [1.0, 2.0, 3.5, 6.0]


def places(stations, depths=DEPTHS, jitter=0.0):
    rng = np.random.default_rng(0)
    plane, shift = rng.uniform(0, 100, (stations, 2)), rng.uniform(0, jitter, stations)
    return np.array([[*plane[i], z + shift[i]] for i in range(stations) for z in depths])


def plain_gamma(h, z, u, layers=0.0):
    """Of MODEL, with this much of LAYERS."""
    space, time = np.exp(-3 * np.hypot(h / 60, z / 5)), np.exp(-u / 2)
    field = 1 - 0.7 * space * time - 0.2 * space - 0.1 * time
    return 0.1 * (h + z + u > 0) + field + layers * (1 - np.exp(-z) * (0.6 * np.exp(-u / 5) + 0.4))


def exact_variogram(data, layers=0.0):
    found = st.sample_variogram(data, space_edges=[12, 25, 45, 80], time_lags=[1, 2, 4, 9])
    return found.assign(gamma=plain_gamma(found["distance"], found["separation"], found["duration"], layers))


@pytest.fixture(scope="module")
def wells():
    return st.simulate(MODEL, places(10), range(12), seed=0)


def three_variables(t, jitter):
    """b is absent from the first station; c is there alone."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=(3, 12, len(t))) * np.array([1, 100, 0.1])[:, None, None]
    z[rng.uniform(size=z.shape) < 0.15] = z[1, :3] = z[2, 3:] = np.nan
    return st.Data.from_arrays(places(4, [1.0, 2.0, 4.5], jitter), list(t), z, "abc")


def pairs_by_loop(data, a, b):
    """A row of distance, lag in depth, time lag and half the product of increments for each pair."""
    keys = np.column_stack([data.xy[data.site], data.t])
    A, B = ({tuple(keys[i]): data.values[i] for i in np.flatnonzero(data.variable == c)} for c in (a, b))
    shared = sorted(A.keys() & B.keys())
    (mean_a, sd_a), (mean_b, sd_b) = ((np.mean(v), np.std(v)) for v in (list(A.values()), list(B.values())))
    rows = []
    for x, y in combinations(shared, 2) if shared else product(A, B):
        pseudo = sd_a * sd_b * ((A[x] - mean_a) / sd_a - (B[y] - mean_b) / sd_b) ** 2
        dx, dy, dz, u = np.abs(np.subtract(x, y))
        rows.append([np.hypot(dx, dy), dz, u, ((A[x] - A[y]) * (B[x] - B[y]) if shared else pseudo) / 2])
    return np.array(rows)


@pytest.mark.parametrize("jitter", [0, 1.5])
@pytest.mark.parametrize("t", [range(5), np.sqrt([0, 0.1, 2, 3, 11])])
def test_every_class_equals_a_loop_over_pairs(t, jitter):
    data = three_variables(t, jitter)
    found = st.sample_variogram(data, space_edges=[50, 90], time_lags=[2], time_tolerance=0.6)
    assert found.attrs["depth_tolerance"] == pytest.approx(0.5)
    space, depth = [-1, 0, 50, 90], [-1, *found.attrs["depth_edges"]]
    for a, b in (0, 0), (1, 0), (1, 2):
        rows = pairs_by_loop(data, a, b)
        h, z, u, _ = rows.T
        z = np.where((h > 0) & (z <= 0.5 + 1e-9), 0, z)
        assert z.max() <= depth[-1]
        for k, i, m in np.ndindex(found["pairs"].shape[:3]):
            own = (abs(u - 2 * k) <= 0.6) & (space[i] < h) & (h <= space[i + 1]) & (depth[m] < z) & (z <= depth[m + 1])
            assert found["pairs"].values[k, i, m, a, b] == own.sum()
            got = [found[name].values[k, i, m, a, b] for name in ("distance", "separation", "duration", "gamma")]
            np.testing.assert_allclose(got, rows[own].mean(axis=0) if own.any() else np.nan, rtol=1e-8)
    table = variogram_table(found)
    assert table["pairs"].sum() == np.triu(found["pairs"].values).sum()
    assert table["separation"].max() == found["separation"].max()


def test_the_vertical_interaction_is_of_double_increments(wells):
    found = st.sample_variogram(wells, time_lags=[2], interaction=True).isel(time_lag=1, space_lag=0, depth_lag=1)
    z = wells.values.reshape(10, 4, 12)
    change = z[..., 2:] - z[..., :-2]
    assert found["interaction"].item() == pytest.approx(np.mean((change[:, 1] - change[:, 0]) ** 2) / 4)


def test_two_visits_do_not_pass_for_a_vertical_nugget():
    t, xy = np.array([0, 1.3, 20.1, 43, 44.7, 60]), places(2, [1.0, 2.0])
    data = st.Data.from_arrays(xy, t, [xy[:, 2:] + 10 * t], ["a"], Frame(depth="depth"))
    found = st.sample_variogram(data, time_lags=[20]).isel(time_lag=0, space_lag=0, depth_lag=1)
    assert (found["pairs"].item(), found["gamma"].item()) == (12, pytest.approx(0.5))


def test_thinned_pairs_keep_their_classes():
    data = st.simulate(MODEL, places(30), np.sqrt(np.arange(0, 300, 20)), seed=0)
    options = {"space_edges": [5, 30, 80], "time_lags": [3]}
    whole, thin = (st.sample_variogram(data, max_pairs=most, **options) for most in (10**7, 30_000))
    assert thin["pairs"].sum() < whole["pairs"].sum() / 3
    np.testing.assert_allclose(thin["gamma"], whole["gamma"], rtol=0.15)


@pytest.mark.parametrize(("stations", "depths"), [(10, DEPTHS), (1, np.arange(8.0)), (40, [0.0])])
def test_the_vertical_range_is_recovered(stations, depths):
    data = st.simulate(MODEL, places(stations, depths, 8 * (len(depths) == 1)), range(12), seed=0)
    result = fit_classical(data, scales=1, variogram=exact_variogram(data))
    assert result.model.attributes == ("depth",)
    assert result.model.basics[1].space.structures[0].attribute_ranges[0] == pytest.approx(5, rel=0.03)
    assert not any(basic.is_layered for basic in result.model.basics)
    notes = " ".join(result.notes)
    assert ("in space are placeholders" in notes, "no station has two" in notes) == (stations == 1, stations == 40)


def test_layers_that_move_together_are_found(wells):
    model = fit_classical(wells, scales=1, variogram=exact_variogram(wells, layers=0.8)).model
    assert model.basics[-1].space.structures[0].depth_range == pytest.approx(3, rel=0.05)
    assert model.basics[1].space.structures[0].attribute_ranges[0] == pytest.approx(5, rel=0.05)


def test_the_true_model_has_no_misfit_whatever_its_further_attributes(wells):
    field = replace(FIELD, space=st.Exponential(60, attribute_ranges=[5, 300]))
    model = st.LCM(["a"], [NOISE, field, LAYERS], [0.1, 1, 0.8], attributes=["depth", "height"])
    assert misfit(model, exact_variogram(wells, layers=0.8)) < 1e-20
    with pytest.raises(st.InputError, match="height as coordinates beside depth"):
        fit_classical(wells, model=model)


def test_given_vertical_ranges_are_refined_or_kept(wells):
    variogram = exact_variogram(wells)
    wrong = replace(MODEL, basics=[NOISE, replace(FIELD, space=st.Exponential(30, attribute_ranges=[20]))])
    refined = fit_classical(wells, model=wrong, variogram=variogram).model
    assert refined.basics[1].space.structures[0].attribute_ranges[0] == pytest.approx(5, rel=0.02)
    readings = [{"space": basic.space, "time": basic.time, "k": basic.k} for basic in MODEL.basics]
    read = st.graphical_fit(wells, readings, variogram=variogram).model
    np.testing.assert_allclose(np.ravel(read.coregionalization), [0.1, 1], rtol=0.01)
    assert read.attributes == ("depth",)


def test_what_cannot_take_depth_is_refused(wells):
    flat = st.LCM(["a"], [NOISE], [1])
    with pytest.raises(st.InputError, match="no structure has a vertical range"):
        st.graphical_fit(wells, [{"space": st.Exponential(60), "time": st.Exponential(6)}])
    with pytest.raises(st.InputError, match="integrated basics cannot take depth"):
        fit_classical(wells, basics="integrated")
    with pytest.raises(st.InputError, match="differ in their depth"):
        fit_classical(wells, variogram=st.sample_variogram(wells).isel(depth_lag=0))
    with pytest.raises(st.InputError, match="no vertical ranges"):
        st.plots.variogram(st.sample_variogram(wells), flat)
    with pytest.raises(st.InputError, match="no lags in depth"):
        st.plots.variogram(st.sample_variogram(wells).isel(depth_lag=0), view="depth")


def test_a_cycle_that_fades_with_depth_is_carried_to_other_depths():
    xy, t = places(5, np.arange(6.0)), np.arange(40)
    cycle = (8 - xy[:, 2:]) * np.cos(2 * np.pi * t / 8)
    data = st.Data.from_arrays(xy, t, [cycle + np.random.default_rng(0).normal(0, 0.1, cycle.shape)], ["a"])
    target = [*xy[0, :2], 0.5]
    assert st.fit_diurnal(data, 8, harmonics=1).predict(target, [0]).item() == pytest.approx(7.5, abs=0.2)
    fit = st.fit(data, "classical", period=8, harmonics=1, scales=1, refine=False)
    ahead = fit.predict(Points(np.array([target]), np.array([48.0])))
    assert ahead["mean"].item() == pytest.approx(7.5, abs=0.3)


def test_the_safeguard_leaves_out_a_station_with_all_its_depths():
    data = st.simulate(MODEL, places(6), [0], seed=0)
    own = replace(MODEL, coregionalization=[1, 0.1])
    h, z = cdist(data.plane, data.plane), cdist(data.xy[:, 2:], data.xy[:, 2:])
    field, values = 1.1 - plain_gamma(h, z, 0) - 0.1 * np.eye(24), data.values - data.values.mean()
    errors = []
    for C in (0.1 * np.eye(24) + field + 11, np.eye(24) + 0.1 * field + 11):
        left = [h[i] > 0 for i in range(24)]
        errors.append([values[i] - C[i, k] @ np.linalg.solve(C[k][:, k], values[k]) for i, k in enumerate(left)])
    ratio = np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])
    assert own_shares(data, MODEL, {"a": own}).loc["a", "joint"] == pytest.approx(ratio)


def test_nonseparability_is_of_pairs_at_one_depth(wells):
    z = wells.values.reshape(10, 4, 12)
    i, j = np.triu_indices(10, 1)
    lagged = np.append(z[i, :, 1:] - z[j, :, :-1], z[j, :, 1:] - z[i, :, :-1])
    joint, space, time = (1 - np.mean(d**2) / 2 / z.var() for d in (lagged, z[i] - z[j], np.diff(z)))
    found = nonseparability(wells, space_edges=[200], time_lags=[1])
    assert found["difference"].item() == pytest.approx(joint - space * time)


def test_fits_are_compared_by_whole_stations_and_by_time(wells):
    fit = st.krige(wells, MODEL)
    table = st.cross_validate(fit)
    assert table.attrs["misfit"] == pytest.approx(misfit(MODEL, st.sample_variogram(wells)))
    found = st.compare({"fit": fit, "shuffled": table.sample(frac=1, random_state=0)}, baseline=True).loc["a"]
    assert found.loc["shuffled", "rmse_se"] == 0
    z, plane = wells.values.reshape(10, 4, 12), wells.station_xy
    weights = 1 / (cdist(plane, plane) + np.diag(np.full(10, np.inf))) ** 2
    by_layer = np.tensordot(weights / weights.sum(axis=1, keepdims=True), z, 1)
    assert found.loc["inverse distance", "rmse"] == pytest.approx(np.sqrt(np.mean((by_layer - z) ** 2)), rel=0.05)
    # An error at one depth alone is the same at all times, so blocks of time cannot differ.
    exact = table.assign(mean=table["observed"])
    off = exact.assign(mean=exact["mean"] + (exact["depth"] == 1))
    assert st.compare({"exact": exact, "off": off}, resample="time").loc[("a", "off"), "rmse_se"] < 1e-12


def test_the_vertical_variogram_is_drawn_with_the_model(wells):
    sample = st.sample_variogram(wells)
    ax = st.plots.variograms(sample, MODEL, ax=blank(1, 4))[0, 3]
    lag, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, plain_gamma(0, lag, 0))
    z = wells.values.reshape(10, 4, 12)
    assert ax.collections[0].get_offsets()[0].tolist() == pytest.approx([1, np.mean((z[:, 0] - z[:, 1]) ** 2) / 2])
    single = st.sample_variogram(st.simulate(MODEL, places(40, [0.0], 8), range(3), seed=0))
    ax = st.plots.variogram(single, MODEL, view="depth", ax=blank()[0, 0])
    lag, curve = ax.lines[1].get_data()
    distance = float(ax.collections[1].get_label().split()[1])
    np.testing.assert_allclose(curve, plain_gamma(distance, lag, 0), rtol=0.01)
