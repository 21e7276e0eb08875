"""Each referee's score, at a size that takes it by itself, beside differences of a plain dense log likelihood."""

import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import bayes_stlcm as st
from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers.choice import choose_referee

START = np.array([0.2, 1.0, 0.6, 30.0, 6.0])  # the nugget, the sill, a correlation, and the ranges
REACH = Reach(256, 256)


def model(p):
    basics = [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.8, 0.1, 0.1)),
        st.ProductSum(st.Exponential(p[3]), st.Exponential(p[4]), k=(0.5, 0.2, 0.3)),
    ]
    return st.LCM(["a", "b"], basics, [p[0] * np.eye(2), p[1] * np.array([[1, p[2]], [p[2], 1]])])


def covariance(p, xy, t, variable):
    h, u, same = cdist(xy, xy), np.abs(t[:, None] - t), variable[:, None] == variable
    space, time = np.exp(-3 * h / p[3]), np.exp(-3 * u / p[4])
    nugget = 0.8 * (h == 0) * (u == 0) + 0.1 * (h == 0) + 0.1 * (u == 0)
    return p[0] * same * nugget + p[1] * np.where(same, 1, p[2]) * (0.5 * space * time + 0.2 * space + 0.3 * time)


def network(stations, steps, missing, rng):
    values = np.where(rng.random((2, stations, steps)) < missing, np.nan, 0.0)
    return st.Data.from_arrays(rng.uniform(0, 80, (stations, 2)), np.arange(steps), values, ["a", "b"])


def errors_in_sds(study, plain, noise, rng, repeats):
    """Of the referee's mean score; and its method."""
    K = plain(START) + np.diag(noise)
    factor = cho_factor(K, lower=True)
    y = np.tril(factor[0]) @ rng.normal(size=len(K))
    alpha, P = cho_solve(factor, y), cho_solve(factor, np.eye(len(K)))
    referee = choose_referee(study, model(START))
    terms = model(START).terms(REACH)
    scores = [referee.score(terms, np.zeros((1, 2)), Observed(y, 0 * y, noise), rng) for _ in range(repeats)]
    errors = []
    for step in np.diag(1e-5 * START):
        change = plain(START + step) - plain(START)
        whitened = P @ change
        exact = (alpha @ change @ alpha - np.trace(whitened)) / 2
        found = np.mean([score.gain(model(START + step).terms(REACH)) for score in scores])
        errors.append((found - exact) / np.sqrt(np.sum(whitened * whitened.T) / 2))
    X = np.eye(2)[study.results.variable]
    return np.append(errors, (scores[0].d_coefficients[0] - alpha @ X) / np.sqrt(np.diag(X.T @ P @ X))), referee.method


@pytest.mark.parametrize(
    ("stations", "steps", "missing", "irregular", "method", "tolerance"),
    [
        (5, 30, 0.2, False, "dense", 1e-3),
        (10, 110, 0.3, False, "conjugate", 0.2),
        (85, 11, 0.17, False, "conjugate", 0.2),
        (20, 20, 0.0, True, "Vecchia", 0.05),
    ],
)
def test_the_score_is_the_dense_one(stations, steps, missing, irregular, method, tolerance):
    rng = np.random.default_rng(0)
    data = network(stations, steps, missing, rng)
    if irregular:
        data = st.read_data(
            data.to_frame().assign(time=rng.uniform(0, steps, len(data)), value=rng.normal(size=len(data)))
        )
    noise = rng.exponential(0.5, len(data)) * (rng.random(len(data)) < 0.2)

    def plain(p):
        return covariance(p, data.xy[data.site], data.t, data.variable)

    errors, found = errors_in_sds(Study.of(data), plain, noise, rng, 12 if method == "conjugate" else 1)
    assert found.startswith(method)
    assert np.abs(errors).max() < tolerance


def test_the_score_of_means_over_time_is_the_dense_one():
    rng = np.random.default_rng(0)
    instants = network(5, 48, 0.0, rng)
    means = instants.subset(instants.t % 4 == 0)
    average = np.kron(np.eye(len(means)), np.full(4, 0.25))

    def plain(p):
        return average @ covariance(p, instants.xy[instants.site], instants.t, instants.variable) @ average.T

    study = Study.of(means, support=Support((0, 1), 4, 1.0))
    errors, _ = errors_in_sds(study, plain, np.zeros(len(means)), rng, 1)
    assert np.abs(errors).max() < 1e-3
