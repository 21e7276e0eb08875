from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from bayes_stlcm.classical.variogram import sample_variogram, variogram_table
from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError

EDGES = [0, 3, 6, 9]


def network(t=range(7)):
    """a is everywhere; b and c share no station."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3, 6, len(t))) * np.array([1, 1e3, 1e-3])[:, None, None] + 50
    z[rng.uniform(size=z.shape) < 0.15] = np.nan
    z[1, :3] = z[2, 3:] = np.nan
    return Data.from_arrays(rng.uniform(0, 10, (6, 2)), list(t), z, "abc")


def values_of(data, a):
    own = data.variable == a
    return dict(zip(zip(data.site[own], data.t[own], strict=True), data.values[own], strict=True))


def by_loops(data, a, b, low, high, near, far, direction):
    A, B = values_of(data, a), values_of(data, b)
    shared = sorted(A.keys() & B.keys())
    (mean_a, sd_a), (mean_b, sd_b) = ((np.mean(v), np.std(v)) for v in (list(A.values()), list(B.values())))
    rows = []
    for x, y in combinations(shared, 2) if shared else product(A, B):
        lag, u = data.xy[x[0]] - data.xy[y[0]], abs(x[1] - y[1])
        h = np.hypot(*lag)
        axis = np.array([np.sin(np.radians(direction or 0)), np.cos(np.radians(direction or 0))])
        if near < h <= far and low <= u <= high and (direction is None or abs(lag @ axis) >= h * np.cos(np.pi / 8)):
            pseudo = sd_a * sd_b * ((A[x] - mean_a) / sd_a - (B[y] - mean_b) / sd_b) ** 2
            rows.append([((A[x] - A[y]) * (B[x] - B[y]) if shared else pseudo) / 2, h, u])
    return len(rows), np.mean(rows, axis=0) if rows else np.full(3, np.nan)


@pytest.mark.parametrize("direction", [None, 60])
@pytest.mark.parametrize(
    ("t", "tolerance"), [(range(7), None), (range(7), 1), (np.sqrt([0, 0.1, 2, 3, 11, 19, 30]), 0.8)]
)
def test_every_class_equals_a_loop_over_pairs(t, tolerance, direction):
    data = network(t)
    found = sample_variogram(data, space_edges=EDGES, time_lags=[1, 3], time_tolerance=tolerance, direction=direction)
    assert found["pseudo"].values.tolist() == [[False] * 3, [False, False, True], [False, True, False]]
    for (k, u), i, (a, b) in product(enumerate([0, 1, 3]), range(4), [(0, 0), (1, 0), (1, 2)]):
        half = tolerance or 0
        count, means = by_loops(data, a, b, u - half, u + half, [-1, *EDGES][i], EDGES[i], direction)
        assert found["pairs"].values[k, i, a, b] == count
        got = [found[name].values[k, i, a, b] for name in ("gamma", "distance", "duration")]
        np.testing.assert_allclose(got, means, rtol=1e-8)


def test_interaction_equals_a_loop_over_double_increments():
    data = network()
    found = sample_variogram(data, space_edges=[20], time_lags=[2], interaction=True)
    A, B = values_of(data, 0), values_of(data, 1)
    products = []
    for (r, s), t in product(combinations(range(6), 2), range(5)):
        corners = [(r, t), (r, t + 2), (s, t + 2), (s, t)]
        if all(c in A and c in B for c in corners):
            products.append(np.prod([np.dot([Z[c] for c in corners], [1, -1, 1, -1]) for Z in (A, B)]))
    assert found["interaction_pairs"].values[1, 1, 0, 1] == len(products) > 0
    assert found["interaction"].values[1, 1, 0, 1] == pytest.approx(np.mean(products) / 4)


def test_thinning_is_named_repeatable_and_close_to_all_pairs():
    rng = np.random.default_rng(1)
    n = 1500
    xy, t = rng.uniform(0, 10, (n, 2)), rng.uniform(0, 10, n)
    values = np.sin(xy[:, 0]) + np.sin(t) + rng.normal(0, 0.3, n)
    data = Data(("a",), tuple(map(str, range(n))), xy, np.arange(n), np.zeros(n, int), t, values, Frame())
    options = {"space_edges": [0.5, 2, 4], "time_lags": [2]}
    whole = sample_variogram(data, max_pairs=10**7, **options)
    thin, again = (sample_variogram(data, max_pairs=20_000, **options) for _ in range(2))
    assert whole.attrs["thinning"] == "none" and "20,000" in thin.attrs["thinning"]
    assert thin.identical(again)
    assert thin["pairs"].sum() < whole["pairs"].sum() / 4
    np.testing.assert_allclose(thin["gamma"], whole["gamma"], rtol=0.1)


def test_table_has_each_filled_class_once():
    found = sample_variogram(network(), space_edges=EDGES)
    table = variogram_table(found)
    assert table["pairs"].sum() == np.triu(found["pairs"].values).sum()
    row = table[table["pseudo"]].iloc[0]
    assert found["gamma"].sel(row[list(found["gamma"].dims)].to_dict()) == row["gamma"]


def test_a_constant_variable_has_a_zero_variogram():
    data = network()
    assert np.nanmax(sample_variogram(replace(data, values=np.ones(len(data))))["gamma"]) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space_edges": [2, 1]}, "ascending"),
        ({"space_edges": [1], "width": 1}, "not both"),
        ({"cutoff": -1}, "positive distance"),
        ({"width": 1e-9}, "classes"),
        ({"time_lags": [0.5]}, "multiples"),
        ({"time_lags": "many"}, "finite numbers"),
        ({"time_tolerance": -1}, "time_tolerance"),
        ({"direction": 0, "angle_tolerance": 0}, "angle_tolerance"),
    ],
)
def test_bad_classes_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        sample_variogram(network(), **options)
