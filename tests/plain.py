"""Plain dense computations, written from the formulas, that the fast paths are tested against."""

import numpy as np

import bayes_stlcm as st
from bayes_stlcm.prediction.predictive import Moments, Predictive
from bayes_stlcm.validation.scoring import scored_columns, scored_table

B1 = np.array([[0.3, 0.5], [0.5, 20.0]])
B2 = np.array([[1.0, 6.0], [6.0, 90.0]])
B3 = np.array([[0.4, -1.0], [-1.0, 30.0]])
MODEL = st.LCM(
    ["a", "b"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.3, 0.1)),
        st.ProductSum(
            st.Exponential(30, ratio=0.5, angle=90), 3 * st.Exponential(9) + st.Cosine(12), k=(0.5, 0.2, 0.3)
        ),
        st.ProductSum(st.Spherical(15), st.Gaussian(4), k=(0.7, 0.1, 0.2)),
    ],
    [B1, B2, B3],
)


def covariance(first, second):
    """MODEL's covariance between two triples (xy, t, variable)."""
    dx, dy = (first[0][:, None, i] - second[0][None, :, i] for i in (0, 1))
    h, u = np.hypot(dx, dy), np.abs(first[1][:, None] - second[1][None, :])
    basics = [
        (B1, 1.0 * (h == 0), 1.0 * (u == 0), (0.6, 0.3, 0.1)),
        (B2, np.exp(-np.hypot(dx, 2 * dy) / 10), 0.75 * np.exp(-u / 3) + 0.25 * np.cos(np.pi * u / 6), (0.5, 0.2, 0.3)),
        (B3, np.where(h < 15, 1 - h / 10 + 0.5 * (h / 15) ** 3, 0), np.exp(-3 * u**2 / 16), (0.7, 0.1, 0.2)),
    ]
    return sum(B[np.ix_(first[2], second[2])] * (k[0] * s * t + k[1] * s + k[2] * t) for B, s, t, k in basics)


def triple(data):
    return data.xy[data.site], data.t, data.variable


def both_variables(xy, t):
    return np.tile(xy, (2, 1)), np.tile(t, 2), np.repeat([0, 1], len(t))


def cokrige(known, values, targets, mean=None):
    """The conditional mean and covariance: simple cokriging with ``mean``, else the bordered ordinary system."""
    K, c, prior = covariance(known, known), covariance(known, targets), covariance(targets, targets)
    if mean is not None:
        weights, mean = np.linalg.solve(K, c), np.asarray(mean)
        return mean[targets[2]] + weights.T @ (values - mean[known[2]]), prior - c.T @ weights
    X, right = np.eye(2)[known[2]], np.vstack([c, np.eye(2)[targets[2]].T])
    solution = np.linalg.solve(np.block([[K, X], [X.T, np.zeros((2, 2))]]), right)
    return solution[:-2].T @ values, prior - right.T @ solution


def moments_of(conditioned, targets):
    """The ``mean``, ``variance`` and the parameters' part ``between`` of a solver's answer, variable by variable."""
    fields, method = conditioned.moments(targets)
    mean, variance, _ = np.hstack([field.mixture.working for field in fields])
    return Moments(mean, variance, np.hstack([field.between for field in fields]), method)


def network(stations=7, times=40, missing=0.15, seed=0):
    """Data from MODEL: "a" at all but two stations, with scattered gaps and, if any, one long run."""
    rng = np.random.default_rng(seed)
    data = st.simulate(MODEL, rng.uniform(0, 40, (stations, 2)), np.arange(times), mean=[5, -20], seed=seed)
    run = (missing > 0) & (data.site == 2) & (np.abs(data.t - times / 2) < times / 5)
    return data.subset(((data.variable == 1) | (data.site > 1)) & (rng.random(len(data)) >= missing) & ~run)


def scattered(n, seed=0):
    """Data from MODEL with every value at its own place and time."""
    rng = np.random.default_rng(seed)
    layout = st.Data(
        ("a", "b"), tuple(map(str, range(n))), rng.uniform(0, 40, (n, 2)), np.arange(n), np.arange(n) % 2,
        rng.uniform(0, 50, n), np.zeros(n),
    )  # fmt: skip
    return st.simulate(MODEL, layout, mean=[5, -20], seed=seed)


def gaussian(transform, mean, sd):
    """The predictive distribution under which the transformed values are N(mean, sd²)."""
    return Predictive.of(transform, np.atleast_2d(mean), np.atleast_2d(sd) ** 2)


def gaussian_table(data, mean, variance, transforms, level, seed):
    """The scored table of such predictions of one variable."""
    side, predictives = np.zeros(len(data), dtype=int), [gaussian(transforms[0], mean, np.sqrt(variance))]
    return scored_table(data, side, scored_columns(data, side, predictives, level, seed), level)


WEATHER = st.LCM(
    ["z"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
        st.ProductSum(st.Exponential(90), st.Exponential(8), k=(1, 0, 0)),
    ],
    [0.05, 0.95],
)


def weather(stations, times, seed=0):
    """One complete variable of unit variance from WEATHER."""
    return st.simulate(WEATHER, np.random.default_rng(seed).uniform(0, 50, (stations, 2)), np.arange(times), seed=seed)
