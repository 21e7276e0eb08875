import numpy as np
import pytest

from bayes_stlcm.bayes.sampling.coordinates import Straightened, straightened
from bayes_stlcm.bayes.search.mode import Mode

MODE = Mode(np.zeros(3), np.diag([1.0, 1.0, 0.1]))
POINTS = np.random.default_rng(1).standard_normal((30, 3))


def derivatives(function, x):
    return np.array([function(x + step) - function(x - step) for step in 1e-5 * np.eye(3)]) / 2e-5


class Bent:
    """Two standard Gaussians, and a third that lies within 0.1 of a function of them."""

    def __init__(self, crest):
        self.crest, self.start, self.places = crest, np.zeros(3), {}

    def logp(self, x):
        return -(x[0] ** 2 + x[1] ** 2 + ((x[2] - self.crest(x[0], x[1])) / 0.1) ** 2) / 2

    def __call__(self, x, gradient=True):
        return self.logp(x), derivatives(self.logp, x)


def unevenness(density):
    """The sd of the log density over a standard Gaussian's."""
    return np.std([density(w)[0] + w @ w / 2 for w in POINTS])


def test_ridges_that_add_up_make_a_standard_gaussian():
    density = Bent(lambda a, b: 0.2 * a**2 - 0.1 * b**2)
    assert unevenness(straightened(density, MODE, 16)) < 0.1
    assert unevenness(straightened(density, MODE, 0)) > 2


def test_the_volume_and_the_gradient_are_those_of_the_change():
    plain = Bent(lambda a, b: 0.2 * a**2 + 0.1 * b**3)
    density = Straightened(plain, MODE, 16)
    for w in 2 * POINTS[:10]:  # some lie beyond the last knot
        jacobian = derivatives(lambda w: density.to_model(w)[0], w)
        logp, slope = density(w)
        assert logp == pytest.approx(plain.logp(density.to_model(w)[0]) + np.linalg.slogdet(jacobian / [1, 1, 0.1])[1])
        assert slope == pytest.approx(derivatives(lambda w: density(w)[0], w), rel=1e-4, abs=1e-4)


def test_ridges_that_mislead_are_dropped():
    density = Bent(lambda a, b: 0.2 * (a**2 + b**2) * np.exp(-30 * (a * b) ** 2))  # bent along the axes alone
    w = np.array([1.5, 1.5, 0.0])
    assert Straightened(density, MODE, 16).to_model(w)[0][2] > 0.3
    assert straightened(density, MODE, 16).to_model(w)[0] == pytest.approx(w)
