"""The choice of structure does not depend on the order of the stations, or on which way is north."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_stlcm as st
from bayes_stlcm.bayes.search.selection import ModelOptions, build_posterior
from bayes_stlcm.bayes.search.thinning import thinned
from bayes_stlcm.bayes.search.variants import directed
from bayes_stlcm.observation.study import Study

NOISE = st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0))


def turned(xy, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return xy @ np.array([[cos, -sin], [sin, cos]])  # clockwise


def test_the_direction_of_an_anisotropy_turns_with_the_map():
    scale = st.ProductSum(st.Exponential(60, ratio=0.3, angle=40), st.Exponential(3), k=(0.8, 0.1, 0.1))
    xy = np.random.default_rng(0).uniform(0, 40, (16, 2))
    data = st.simulate(st.LCM(["z"], [NOISE, scale], [0.05, 1.0]), xy, range(80))

    def angle(data):
        model = directed(build_posterior(Study.of(data), ModelOptions(scales=1)))
        return model.basics[1].space.structures[0].angle

    first = angle(data)
    assert first == pytest.approx(40, abs=12)
    assert angle(replace(data, xy=turned(data.xy, 17))) == pytest.approx(first + 17, abs=0.5)


def test_the_same_stations_are_searched_in_any_order_and_on_a_turned_map():
    rng = np.random.default_rng(0)
    xy, values = rng.uniform(0, 100, (200, 2)), rng.normal(size=(2, 200, 20))
    values[0, 40:] = np.nan
    order = rng.permutation(200)
    first = thinned(Study.of(st.Data.from_arrays(xy, range(20), values, ["a", "b"])), frozenset()).data
    restated = st.Data.from_arrays(turned(xy[order], 33), range(20), values[::-1, order], ["b", "a"])
    again = thinned(Study.of(restated), frozenset()).data
    assert len(first) == pytest.approx(len(restated) / 3, rel=0.05)
    np.testing.assert_array_equal(np.sort(first.values), np.sort(again.values))
