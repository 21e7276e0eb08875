from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from bayes_stlcm.classical.least_squares import goulard_voltz, misfit
from bayes_stlcm.classical.refinement import refine_model
from bayes_stlcm.classical.variogram import sample_variogram
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.errors import InputError


def classes(variogram):
    filled = variogram["pairs"].values[..., 0, 0] > 0
    gamma, pairs, h, u = (variogram[name].values[filled] for name in ("gamma", "pairs", "distance", "duration"))
    return gamma, pairs, h[:, 0, 0], u[:, 0, 0]


def test_misfit_is_the_papers_sum(two_scales, exact_variogram):
    variogram = sample_variogram(exact_variogram(two_scales)[0])
    gamma, _, h, u = classes(variogram)
    pairs = zip(gamma, two_scales.variogram(h, u), strict=True)
    wanted = sum(np.linalg.norm(sample - G) ** 2 / np.linalg.norm(G) ** 2 for sample, G in pairs)
    assert misfit(two_scales, variogram) == pytest.approx(wanted)


def test_goulard_voltz_reaches_the_constrained_minimum(two_scales, exact_variogram):
    variogram = exact_variogram(two_scales)[1]
    variogram["gamma"] *= np.array([[1, 2.2], [2.2, 1]])  # no admissible model has this cross variogram
    gamma, pairs, h, u = classes(variogram)
    shapes = np.array([LCM(["z"], [b], [1]).variogram(h, u)[:, 0, 0] for b in two_scales.basics])
    weights = pairs / np.einsum("naa,nbb->nab", gamma, gamma)

    def loss(B):
        return (weights * (gamma - np.einsum("jn,jab->nab", shapes, B)) ** 2).sum() / pairs.sum()

    def of_factors(x):
        L = x.reshape(3, 2, 2) * np.array([[1], [10]])
        return loss(L @ L.transpose(0, 2, 1))

    found = np.array(goulard_voltz(variogram, two_scales.basics).coregionalization)
    assert np.linalg.eigvalsh(found).min() == pytest.approx(0, abs=1e-9)
    assert loss(found) == pytest.approx(minimize(of_factors, np.tile([1, 0, 0, 1.0], 3)).fun, rel=1e-3)


def test_refinement_finds_the_model_from_a_wrong_start(two_scales, exact_variogram):
    basics = [replace(b.stretched(1.6, 0.6), k=(0.4, 0.3, 0.3)) for b in two_scales.basics]
    start = LCM(two_scales.variables, basics, [np.diag([1, 50])] * 3)
    found = refine_model(start, exact_variogram(two_scales)[1])
    for got, wanted in zip(found.basics, two_scales.basics, strict=True):
        np.testing.assert_allclose(got.k, wanted.k, atol=0.01)
    assert found.basics[2].space.structures[0].range == pytest.approx(60, rel=0.01)
    np.testing.assert_allclose(found.coregionalization, two_scales.coregionalization, rtol=0.02, atol=0.02)


def test_separate_matrices_fit_what_one_cannot(two_scales, exact_variogram):
    B = [[[1, 0.8], [0.8, 1]], [[1, -0.8], [-0.8, 1]], np.eye(2)]
    truth = LCM(["a", "b"], two_scales.basics[1:2], [B])
    variogram = exact_variogram(truth)[1]
    start = replace(truth, coregionalization=[np.eye(2)])
    np.testing.assert_allclose(refine_model(start, variogram, separate=True).coregionalization[0], B, atol=0.01)
    assert misfit(refine_model(start, variogram), variogram) > 0.1


def test_only_what_is_free_moves(two_scales, exact_variogram):
    variogram = sample_variogram(exact_variogram(two_scales)[0])
    found = refine_model(two_scales, variogram, free=["K"])
    np.testing.assert_allclose(found.variogram([5, 0], [0, 3]), two_scales.variogram([5, 0], [0, 3]))
    assert pytest.approx(two_scales.basics[2].K) != found.basics[2].K
    with pytest.raises(InputError, match="free"):
        refine_model(two_scales, variogram, free=["angles"])
