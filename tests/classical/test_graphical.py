import numpy as np
import pytest

from bayes_stlcm.classical.graphical import graphical_fit, is_complete
from bayes_stlcm.covariance.marginals import Exponential, Spherical
from bayes_stlcm.covariance.model_file import read_document, read_model
from bayes_stlcm.errors import InputError

READINGS = """
format = 1
variables = ["CO", "NO2"]
space_unit = "m"

[[basic]]
space = { type = "nugget", sill = 1 }
time = { type = "nugget", sill = 0.35 }
K = 0.99

[[basic]]
space = { type = "spherical", sill = 0.81, range = 28000 }
time = { type = "exponential", sill = 0.87, range = 12 }
B = [[0.107, 2.229], [2.229, 100]]

[[basic]]
space = { type = "exponential", sill = 1.61, range = 45000 }
time = { type = "exponential", sill = 1.07, range = 36 }
"""
FIRST = {"space": 206 * Exponential(21), "time": 185 * Spherical(3)}


def test_a_file_has_its_missing_K_and_B_fitted(exact_variogram, tmp_path):
    truth, path = read_model("puglia_2006"), tmp_path / "readings.toml"
    path.write_text(READINGS)
    data, variogram = exact_variogram(truth)
    model = graphical_fit(data, path, variogram=variogram).model
    np.testing.assert_allclose([b.K for b in model.basics], [0.99, 0.02, 0.1], atol=0.002)
    np.testing.assert_allclose(model.coregionalization, truth.coregionalization, rtol=0.01)
    assert not is_complete(read_document(path))
    assert all(is_complete(read_document(name)) for name in ("puglia_2006", "milan_1997"))


def test_the_puglia_readings_give_the_published_numbers(exact_variogram):
    truth = read_model("puglia_2009")
    second = {"space": 3.1 * Spherical(35), "time": 8.3 * Exponential(8), "global_sill": 8.7}
    printed = 8.7 * np.array(read_document("puglia_2009")["basic"][1]["B"])
    first = FIRST | {"global_sill": 293, "contributions": [[289, 25, -24.5], [25, 8.9, -5.8], [-24.5, -5.8, 98]]}
    result = graphical_fit(exact_variogram(truth)[0], [first, second | {"contributions": printed}])
    np.testing.assert_allclose(result.admissibility["K"], [0.0025715, 0.104936], rtol=1e-4)
    np.testing.assert_allclose(result.model.coregionalization[0], truth.coregionalization[0], atol=2e-5)
    assert "negative eigenvalues of B of basic 2" in repr(result)


def test_an_integrated_basic_gets_its_global_sill(exact_variogram):
    document = read_document("milan_1997")
    del document["basic"][0]["global_sill"]
    data, variogram = exact_variogram(read_model("milan_1997"), 30_000)
    assert graphical_fit(data, document, variogram=variogram).model.basics[0].k == pytest.approx((180, 220, 70), 1e-3)


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        ([FIRST | {"global_sill": 400}], "basic 1: The basic is not admissible"),
        ([FIRST | {"contributions": np.eye(2)}], "Give global_sill"),
        ([FIRST | {"global_sill": 293, "contributions": [1, 2]}], "symmetric 2 × 2"),
        ([FIRST | {"sill": 3}], "Unknown entry"),
        ([{"space": FIRST["space"]}], "missing"),
        ([], "at least one basic"),
        (3, "no list of basics"),
    ],
)
def test_bad_readings_are_refused(two_scales, exact_variogram, readings, message):
    data, variogram = exact_variogram(two_scales)
    with pytest.raises(InputError, match=message):
        graphical_fit(data, readings, variogram=variogram)
