import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayes_stlcm as st
from bayes_stlcm.covariance.parameters import parameters

LAGS = np.linspace(0, 30, 31)


@pytest.mark.parametrize(("smoothing", "limit"), [(1e-6, st.Exponential(10)), (1e4, st.Gaussian(10))])
def test_it_runs_from_the_exponential_to_the_gaussian(smoothing, limit):
    np.testing.assert_allclose(st.Smoothed(10, smoothing).correlation(LAGS), limit.correlation(LAGS), atol=1e-6)


def test_both_distances_follow_the_unit():
    assert st.Smoothed(10, 2).stretched(1000) == st.Smoothed(10_000, 2000)


@pytest.mark.parametrize("smoothing", [1e-5, 1, 300])
@pytest.mark.parametrize("attribute_ranges", [(), (5.0,)])
def test_waves_have_the_correlation(smoothing, attribute_ranges):
    structure, rng = st.Smoothed(10, smoothing, attribute_ranges=attribute_ranges), np.random.default_rng(0)
    lag = np.array([1.0, 2.0, 1.5])[: 2 + len(attribute_ranges)]
    frequencies, amplitudes = structure.weighted_frequencies(rng, 40_000)
    assert np.mean(amplitudes**2 * np.cos(frequencies @ lag)) == pytest.approx(structure.at(*lag), abs=0.015)
    assert np.cos(structure.frequencies(rng, 40_000) @ lag).mean() == pytest.approx(structure.at(*lag), abs=0.015)


def test_each_set_of_waves_holds_the_kriging_error_of_a_smooth_field():
    structure, rng = st.Smoothed(10, 20), np.random.default_rng(0)
    points = np.vstack([[5.0, 5.0], rng.uniform(0, 10, (60, 2))])
    K = structure.correlation(cdist(points, points))
    contrast = np.append(1, -np.linalg.solve(K[1:, 1:], K[1:, 0]))
    variance = contrast @ K @ contrast
    assert variance < 1e-6

    def share(frequencies, amplitudes=1.0):
        return np.mean(amplitudes**2 * np.abs(contrast @ np.exp(1j * points @ frequencies.T)) ** 2) / variance

    weighted = [share(*structure.weighted_frequencies(rng, 256)) for _ in range(20)]
    assert np.mean(weighted) == pytest.approx(1, abs=0.15)
    assert min(weighted) > 1 / 3 > np.median([share(structure.frequencies(rng, 256)) for _ in range(20)])


def survey(correlation, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (260, 2))
    K = correlation(cdist(xy, xy)) + 1e-6 * np.eye(len(xy))
    d = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "a": np.linalg.cholesky(K) @ rng.normal(size=len(xy))})
    best = K[120:, :120] @ np.linalg.solve(K[:120, :120], d.a[:120])
    return d[:120], d[120:], np.std(best - d.a[120:])


@pytest.mark.parametrize(
    ("correlation", "most"),
    [(lambda h: np.exp(-h / 30), 1.05), (lambda h: (1 + h / 12 + (h / 12) ** 2 / 3) * np.exp(-h / 12), 1.15)],
)
def test_the_default_fit_is_near_the_best_for_rough_and_smooth_fields(correlation, most):
    known, hidden, least = survey(correlation)
    found = st.fit(known, quick=True, progress=False).predict(hidden[["x", "y"]]).isel(variable=0)
    assert np.std(found["mean"].values - hidden.a) < most * least
    assert 0.8 < hidden.a.between(found.lower.values, found.upper.values).mean() < 0.97


def test_a_fit_that_does_not_adapt_stays_exponential():
    fit = st.fit(survey(lambda h: np.exp(-h / 30))[0], adapt=False, scales=1, quick=True, progress=False)
    assert set(parameters(fit.model)) == {"k_1", "B_1", "k_2", "B_2", "space_range_2"}
