from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import special_ortho_group

from bayes_stlcm.classical.diagonalization import diagonalization_procedure, joint_diagonalization, repaired
from bayes_stlcm.classical.integrated import fit_mixing, mixing_weights
from bayes_stlcm.classical.least_squares import misfit
from bayes_stlcm.classical.marginal import marginal_procedure, starting_basics
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.mixing import GammaMixing, GridMixing, HalfNormalMixing
from bayes_stlcm.covariance.model_file import read_model


def test_marginal_procedure_recovers_an_exact_variogram(two_scales, exact_variogram):
    variogram = exact_variogram(two_scales)[1]
    steps = marginal_procedure(variogram, starting_basics(variogram, 2))
    h, u = np.meshgrid([0, 8, 20, 60], [0, 1, 5, 25])
    sd = np.sqrt(np.diag(two_scales.sill))
    assert np.abs((steps["cross"].variogram(h, u) - two_scales.variogram(h, u)) / np.outer(sd, sd)).max() < 0.01
    assert misfit(steps["cross"], variogram) < misfit(steps["K"], variogram)


def test_a_known_rotation_is_recovered():
    rotation = special_ortho_group.rvs(5, random_state=1)
    diagonals = np.random.default_rng(1).uniform(0, 1, (20, 5)) + np.arange(5, 0, -1)
    matrices = np.einsum("ia,ni,ib->nab", rotation, diagonals, rotation)
    found = joint_diagonalization(matrices)
    np.testing.assert_allclose(np.abs(found.rotation @ rotation.T), np.eye(5), atol=1e-10)
    np.testing.assert_allclose(found.diagonals, diagonals, atol=1e-10)
    assert found.diagonality_before < 0.95 and found.diagonality == pytest.approx(1)


@pytest.mark.parametrize(("second", "count"), [(2, 3), (1, 2)])
def test_diagonalization_finds_the_distinct_scales(two_scales, exact_variogram, second, count):
    basics = [two_scales.basics[1], two_scales.basics[second]]
    truth = LCM(["a", "b"], basics, [[[2, 2], [2, 2]], [[1, -1], [-1, 1]]])
    variogram = exact_variogram(truth)[1].assign(sd=("variable", [1.0, 1.0]))
    steps = diagonalization_procedure(variogram)
    np.testing.assert_allclose(np.abs(steps["diagonalization"].rotation), np.sqrt(0.5))
    assert len(steps["scales"]) == count
    assert misfit(steps["admissible"], variogram) < 1e-3


def test_repair_reports_its_size():
    B, size = repaired(np.array([[1, 20], [20, 100.0]]), np.array([1, 10]))  # eigenvalues 3 and −1
    np.testing.assert_allclose(B, [[1.5, 15], [15, 150]])
    assert size == pytest.approx(1 / np.sqrt(10))


def test_mixing_weights_follow_eqs_20_and_21_and_theorem_2_holds(exact_variogram):
    model = read_model("milan_1997")
    variogram = exact_variogram(model, 30_000)[1]
    a = np.linspace(0.3, 3, 10)
    found = mixing_weights(model, variogram, a=a)
    for axis, marginal, lag, sill, scale in (
        ("space", variogram.isel(time_lag=0), "distance", 400, 4414),
        ("time", variogram.isel(space_lag=0), "duration", 250, 8.22),
    ):
        sample, lags = (marginal[name].values[marginal["pairs"].values > 0] for name in ("gamma", lag))
        curves = sill * (1 - np.exp(-np.outer(a, lags) / scale))
        weights = 1 / (((sample - curves) / curves) ** 2).sum(axis=1)
        weights /= weights.sum()
        np.testing.assert_allclose(found[axis], weights)
        # The mixture errs less than its curves do on average, by exactly their variance.
        mixed = replace(model, basics=[replace(model.basics[0], phi=GridMixing(a, weights))])
        mixture = (mixed.variogram(lags, 0) if axis == "space" else mixed.variogram(0, lags)).ravel()
        gap = weights @ ((curves - sample) ** 2).sum(axis=1) - ((mixture - sample) ** 2).sum()
        assert gap > 0 and gap == pytest.approx(weights @ ((curves - mixture) ** 2).sum(axis=1))


@pytest.mark.parametrize("phi", [GammaMixing(2, 2.7), HalfNormalMixing(3, 0.8)])
def test_a_density_is_recovered_from_its_values(phi):
    a = np.linspace(0.1, 4, 30)
    found = fit_mixing(a, phi.distribution.pdf(a), type(phi))
    assert (found.n, found.beta) == pytest.approx((phi.n, phi.beta), rel=1e-5)
