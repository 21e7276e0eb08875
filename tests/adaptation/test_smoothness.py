"""Smoothness has to earn its place at stations that are left out."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

import bayes_stlcm as st
from bayes_stlcm.adaptation.smoothness import NUGGETS, error_ratio, left_out_errors, looks_smooth


def network(correlation, stations=40):
    """Thirty independent days of a field with this correlation."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 100, (stations, 2))
    root = np.linalg.cholesky(correlation(cdist(xy, xy)) + 1e-4 * np.eye(stations))
    site, day = np.indices((stations, 30)).reshape(2, -1)
    values = (root @ rng.standard_normal((stations, 30))).ravel()
    height = rng.uniform(0, 1000, stations)[site]
    return pd.DataFrame({"x": xy[site, 0], "y": xy[site, 1], "time": day, "height": height, "a": values})


def rough(h):
    return np.exp(-h / 30)


def smooth(h):
    return (1 + h / 30) * np.exp(-h / 30)


def test_the_errors_are_those_of_splines_fitted_without_each_value():
    rng = np.random.default_rng(0)
    xy, y = rng.random((12, 2)), rng.standard_normal(12)
    found = left_out_errors(-cdist(xy, xy), null_space(np.column_stack([np.ones(12), xy]).T), y)
    for nugget, total in zip(NUGGETS, found, strict=True):
        errors = []
        for i in range(12):
            spline = RBFInterpolator(np.delete(xy, i, 0), np.delete(y, i), kernel="linear", degree=1, smoothing=nugget)
            errors.append(spline(xy[[i]])[0] - y[i])
        assert total == pytest.approx(np.abs(errors).sum())


@pytest.mark.parametrize(
    ("correlation", "stations", "expected"), [(smooth, 40, True), (rough, 40, False), (smooth, 7, False)]
)
def test_only_a_field_that_shows_it_is_smooth(correlation, stations, expected):
    assert looks_smooth(st.read_data(network(correlation, stations).drop(columns="height"))) == expected


def test_a_changing_effect_of_height_does_not_hide_it():
    table = network(smooth)
    data = st.read_data(table.assign(a=table.a + np.sin(table.time) * table.height / 100), covariates=["height"])
    assert looks_smooth(data, ["height"]) and not looks_smooth(data)


def test_the_order_and_north_do_not_matter():
    table = network(smooth).drop(columns="height")
    turned = table.assign(x=0.6 * table.x - 0.8 * table.y, y=0.8 * table.x + 0.6 * table.y)[::-1]
    assert error_ratio(st.read_data(turned), 0) == pytest.approx(error_ratio(st.read_data(table), 0))
