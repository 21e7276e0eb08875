"""The published models and figures."""

import numpy as np
import pytest

from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.covariance.model_file import model_from_document, read_document, read_model
from bayes_stlcm.errors import InputError


@pytest.mark.parametrize(
    ("name", "K"),
    [("milan_1999", [0.45, 0.02, 0.33]), ("puglia_2006", [0.99, 0.02, 0.1]), ("puglia_2009", [0.0025715, 0.104936])],
)
def test_K(name, K):
    np.testing.assert_allclose([basic.K for basic in read_model(name).basics], K, rtol=2e-5)


def test_global_sills_of_puglia_2006():
    model = read_model("puglia_2006")
    sills = np.array([B * basic.global_sill for B, basic in zip(model.coregionalization, model.basics, strict=True)])
    printed = [[0.062217, 0.10035, 180.63], [0.1783, 3.7135, 166.6], [0.0802, 3.5058, 184.32]]
    np.testing.assert_allclose(sills[:, [0, 0, 1], [0, 1, 1]], printed, rtol=7e-4)  # 0.0802 has three digits
    assert model.notes == ()


def test_sills_of_puglia_2009():
    sills = [(b.space_sill, b.time_sill, b.global_sill) for b in read_model("puglia_2009").basics]
    np.testing.assert_allclose(sills, [(206, 185, 293), (3.1, 8.3, 8.7)])


@pytest.mark.parametrize(("name", "j", "least"), [("milan_1999", 3, "-0.05(89|90)"), ("puglia_2009", 2, "-0.7274")])
def test_printed_matrices_that_are_not_positive_semidefinite(name, j, least):
    document = read_document(name)
    del document["basic"][j - 1]["repair"]
    with pytest.raises(InputError, match=f"B of basic {j} .* least eigenvalue is {least}"):
        model_from_document(document, name)
    repaired = read_model(name)
    assert np.linalg.eigvalsh(repaired.coregionalization[j - 1])[0] == pytest.approx(0, abs=1e-10)
    assert f"basic {j}" in repaired.notes[0]


def test_variogram_of_milan_1999():
    h, u = np.meshgrid([0, 1, 6, 30], [0, 1, 12, 100])
    spherical = [np.where(r < 1, 1.5 * r - r**3 / 2, 1) for r in (h / 7, u / 72)]
    cycles = 1.86 * (1 - np.cos(2 * np.pi * u / 12)) + 1.62 * (1 - np.cos(2 * np.pi * u / 24))
    basics = [
        (h > 0, 0.01 * (u > 0), 0.45),
        (spherical[0], 2.92 * (1 - np.exp(-u / 4)) + cycles, 0.02),
        (1 - np.exp(-h / 5), 2.1 * spherical[1], 0.33),
    ]
    NO2 = sum(b * (s + t - K * s * t) for b, (s, t, K) in zip([90, 75.38, 350], basics, strict=True))
    np.testing.assert_allclose(read_model("milan_1999").variogram(h, u)[..., 1, 1], NO2, rtol=1e-6, atol=1e-10)


def test_milan_1997():
    model = read_model("milan_1997")
    assert model.basics[0].k == (180, 220, 70)
    assert model.basics[0].phi.distribution.pdf(1.5) == pytest.approx(9.84 * 1.5**2 * np.exp(-2.7 * 1.5), rel=2e-4)
    h, u = np.meshgrid([0, 500, 8000, 1e5], [0, 1, 12, 100])
    space, time, joint = ((2.7 / (2.7 + x)) ** 3 for x in (h / 4414, u / 8.22, h / 4414 + u / 8.22))
    np.testing.assert_allclose(
        model.variogram(h, u)[..., 0, 0], 470 - 220 * space - 70 * time - 180 * joint, atol=1e-10
    )


@pytest.mark.parametrize(("example", "least"), [(3, -6.83), (4, -14.8)])
def test_printed_examples_3_and_4_are_refused_in_the_plane(example, least):
    x, y, t = np.indices((14, 14, 8)).reshape(3, -1)
    sites = Sites(0.7 * np.column_stack([x, y]), 1.0 * t, 0 * t)
    model = LCM(["z"], [Integrated(example=example, form="printed")], [1])
    assert np.linalg.eigvalsh(model.between(sites, sites))[0] == pytest.approx(least, rel=4e-3)
    model.require_dimension(1)
    with pytest.raises(InputError, match='on a line only.*"bessel"'):
        model.require_dimension(2)
