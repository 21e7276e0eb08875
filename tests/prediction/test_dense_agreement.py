"""Cokriging with all the data, against the written-out system."""

import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points
from bayes_stlcm.solvers import choice
from bayes_stlcm.solvers.lattice import draws as drawing
from bayes_stlcm.solvers.local import conditioned as in_neighbourhoods
from bayes_stlcm.solvers.local import patches

DATA = plain.network()
# A new place, a station in a gap, a station ahead in time, and a time between steps.
XY = np.array([[11.0, 23.0], DATA.xy[2], DATA.xy[0], [30.0, 5.0], [11.0, 23.0]])
POINTS = Points(XY, np.array([10.0, 20.0, 43.0, 7.5, 11.0]))


def exact(data, points, mean):
    return plain.cokrige(plain.triple(data), data.values, plain.both_variables(points.xy, points.t), mean)


@pytest.fixture
def large(monkeypatch):
    """Treat small data as if they were too many to factorize."""
    monkeypatch.setattr(choice, "FEW_VALUES", 0)
    monkeypatch.setattr(patches, "LARGEST", 0)
    monkeypatch.setattr(in_neighbourhoods, "THOROUGHLY", patches.THOROUGHLY._replace(whole=0))


@pytest.mark.parametrize("mean", [None, [5, -20]])
@pytest.mark.parametrize("data", [DATA, plain.scattered(150)])
def test_means_and_variances(data, mean):
    found = st.krige(data, plain.MODEL, mean=mean).predict(POINTS)
    expected, covariance = exact(data, POINTS, mean)
    np.testing.assert_allclose(found["mean"].values.ravel(), expected, rtol=1e-6)
    np.testing.assert_allclose(found["sd"].values.ravel() ** 2, np.diag(covariance), rtol=1e-6)


@pytest.mark.parametrize("mean", [None, [5, -20]])
def test_a_grid_with_its_shared_gram_matrix(mean):
    grid = st.grid(DATA, [12, 45], shape=(12, 9))
    found = st.krige(DATA, plain.MODEL, mean=mean).predict(grid)
    expected, covariance = exact(DATA, Points(np.tile(grid.xy, (2, 1)), np.repeat(grid.t, 108)), mean)
    np.testing.assert_allclose(found["mean"].values.ravel(), expected, rtol=1e-6)
    np.testing.assert_allclose(found["sd"].values.ravel() ** 2, np.diag(covariance), rtol=1e-6)


@pytest.mark.parametrize(("times", "missing"), [(41, 0.15), (20, 0)])
def test_records_with_and_without_gaps(times, missing):
    data = plain.network(7, times, missing)
    fit = st.krige(data, plain.MODEL)
    found, (expected, covariance) = fit.predict(POINTS), exact(data, POINTS, None)
    np.testing.assert_allclose(found["mean"].values.ravel(), expected, rtol=1e-6)
    np.testing.assert_allclose(found["sd"].values.ravel() ** 2, np.diag(covariance), rtol=1e-6, atol=1e-10)

    left, held = fit.leave_out(), data.site == 3
    rest = data.subset(~held)
    expected, covariance = plain.cokrige(plain.triple(rest), rest.values, plain.triple(data.subset(held)))
    np.testing.assert_allclose(left.mean[held], expected, rtol=1e-6)
    np.testing.assert_allclose(left.variance[held], np.diag(covariance), rtol=1e-6)


@pytest.mark.parametrize("mean", [None, [5, -20]])
@pytest.mark.usefixtures("large")
def test_long_records_have_exact_means_and_close_variances(mean):
    data = plain.network(6, 150)
    points = Points(np.repeat([[11.0, 23.0]], 80, axis=0), np.arange(80.0, 160))
    found = st.krige(data, plain.MODEL, mean=mean).predict(points)
    expected, covariance = exact(data, points, mean)
    assert "windows" in found.attrs["method"]
    np.testing.assert_allclose(found["mean"].values.ravel(), expected, rtol=1e-6)
    ratio = found["sd"].values.ravel() ** 2 / np.diag(covariance)
    in_windows = np.tile(points.t >= 146, 2)  # cokriging from less data is never too sure
    assert 1 - 1e-7 < ratio[in_windows].min() <= ratio[in_windows].max() < 1.01
    np.testing.assert_allclose(np.sqrt(ratio), 1, atol=0.02)


@pytest.mark.usefixtures("large")
def test_local_neighbourhoods_are_close():
    data = plain.scattered(1500)
    found = st.krige(data, plain.MODEL, mean=[5, -20]).predict(POINTS)
    expected, covariance = exact(data, POINTS, [5, -20])
    sd = np.sqrt(np.diag(covariance))
    assert "local" in found.attrs["method"]
    assert np.abs((found["mean"].values.ravel() - expected) / sd).max() < 0.3
    np.testing.assert_allclose(found["sd"].values.ravel(), sd, rtol=0.02)


def test_an_observation_is_reproduced():
    found = st.krige(DATA, plain.MODEL).predict(Points.of(DATA.subset(np.arange(5))))
    np.testing.assert_allclose(found["mean"].values[DATA.variable[:5], np.arange(5)], DATA.values[:5], rtol=1e-8)


def test_times_in_tenths_meet_the_nugget():
    data = st.simulate(plain.MODEL, DATA.xy, np.arange(12) * 0.1)
    found = st.krige(data, plain.MODEL).predict(Points(data.xy[:1], np.array([0.3])))  # not 3 * 0.1
    assert found["mean"].values[0, 0] == pytest.approx(data.values[3])


@pytest.mark.parametrize(("layout", "mean"), [("lattice", None), ("waves", [5, -20]), ("scattered", None)])
def test_conditional_draws_have_the_exact_mean_and_covariance(layout, mean, monkeypatch):
    if layout == "waves":
        monkeypatch.setattr(drawing, "EXACT_PLACES", 0)
    data, count = plain.scattered(40) if layout == "scattered" else plain.network(4, 14, 0.1), 700
    points = Points(np.array([[11.0, 23.0], [13.0, 23.0], data.xy[1], [11.0, 23.0]]), np.array([6.0, 6, 16, 7.5]))
    draws = st.krige(data, plain.MODEL, mean=mean).predict(points, draws=count)["draws"].values.reshape(count, -1)
    expected, covariance = exact(data, points, mean)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - expected).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(white @ white.T / count - np.eye(8)).max() < 5 / np.sqrt(count)


def left_out(data, unit, i):
    same = {"value": np.arange(len(data)) == i, "station": data.site == data.site[i]}
    same["series"] = same["station"] & (data.variable == data.variable[i])
    known, target = (tuple(a[rows] for a in plain.triple(data)) for rows in (~same[unit], [i]))
    mean, covariance = plain.cokrige(known, data.values[~same[unit]], target)
    return mean[0], covariance[0, 0]


@pytest.mark.parametrize("unit", ["value", "series", "station"])
def test_leaving_out_equals_solving_again(unit):
    found = st.krige(DATA, plain.MODEL).leave_out(unit)
    for i in (0, 77, len(DATA) - 1):
        np.testing.assert_allclose([found.mean[i], found.variance[i]], left_out(DATA, unit, i), rtol=1e-6)


@pytest.mark.parametrize("unit", ["value", "station"])
@pytest.mark.usefixtures("large")
def test_leaving_out_at_a_records_ends_is_close(unit):
    data = plain.network(6, 150)
    found = st.krige(data, plain.MODEL).leave_out(unit)
    assert "spectral" in found.method
    for i in (0, np.argmax((data.t == 2) & (data.site == 3)), len(data) - 1):
        mean, variance = left_out(data, unit, i)
        assert variance < found.variance[i] < 1.01 * variance
        # Both are conditional means, so the excess variance is the variance of their difference.
        assert abs(found.mean[i] - mean) < 4 * np.sqrt(found.variance[i] - variance)


def test_a_model_without_noise_is_refused_in_words():
    smooth = st.LCM(["a", "b"], [st.ProductSum(st.Gaussian(1e4), st.Gaussian(1e4), k=(1, 0, 0))], [np.eye(2)])
    with pytest.raises(st.InputError, match="Add a nugget"):
        st.krige(DATA, smooth).predict(POINTS)
