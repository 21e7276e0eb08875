import numpy as np

from bayes_stlcm.bayes.search.mode import Gaussian, extrapolated

UNITS = Gaussian(np.zeros(3), np.eye(3))


def distance_after(rounds, rates, ahead):
    """From the fixed point of an EM algorithm that leaves these shares of the way along each axis."""
    path = [np.ones(3)]
    for _ in range(rounds):
        path.append(rates * ahead(path))
    return np.linalg.norm(path[-1])


def test_momentum_speeds_up_a_crawl():
    rates = np.array([0.95, 0.9, 0.5])
    plain = distance_after(15, rates, lambda path: path[-1])
    assert distance_after(15, rates, lambda path: extrapolated(UNITS, path)) < plain / 2


def test_momentum_does_no_harm_where_the_steps_shrink_quickly():
    rates = np.array([0.2, 0.05, 0.0])
    plain = distance_after(5, rates, lambda path: path[-1])
    assert distance_after(5, rates, lambda path: extrapolated(UNITS, path)) <= plain


def test_a_path_that_turns_back_or_stands_still_is_not_followed():
    for steps in ([0, 1, 0.5], [1, 1, 1]):
        path = [np.full(3, float(step)) for step in steps]
        np.testing.assert_array_equal(extrapolated(UNITS, path), path[-1])
