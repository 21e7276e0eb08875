import warnings

import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.assessment import assessing
from bayes_stlcm.assessment.agreement import Sample, disagreement
from bayes_stlcm.observation.warps import Transform
from bayes_stlcm.prediction.predictor import Predictor

VALUES = 200


def verdict(warp, draws, correlation, seed, shift=0.0, stretch=1.0, sd=1.0):
    """On draws of working values that are stated to be N(mean, sd²), with one ``correlation`` between all of them."""
    rng, mean = np.random.default_rng(seed), np.linspace(-1, 1, VALUES)
    sample = Sample.of(plain.gaussian(warp, mean, np.full(VALUES, sd)), 1.0, seed)
    common, single = rng.standard_normal((draws, 1)), rng.standard_normal((draws, VALUES))
    errors = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * single
    drawn = warp.measure(mean + shift + stretch * sd * errors)
    return disagreement({"a": sample.tally([sample.above(draw) for draw in drawn])})


@pytest.mark.parametrize("warp", [Transform(), Transform("log"), Transform(lower=0.5, upper=1.0)], ids=repr)
@pytest.mark.parametrize("correlation", [0, 0.8, 1])
def test_right_draws_pass_however_correlated_few_or_bounded(warp, correlation):
    assert not any(verdict(warp, draws, correlation, seed) for draws in (2, 10, 200) for seed in range(15))


@pytest.mark.parametrize(
    ("fault", "draws", "words"),
    [
        ({"stretch": 3}, 20, "inside their 90 % intervals, where 90 % should"),
        ({"stretch": 1.4}, 200, "inside their 90 % intervals"),
        ({"stretch": 0.6}, 200, "inside their 50 % intervals, where 50 % should"),
        ({"shift": -0.4}, 200, "above their medians, where 50 % should"),
    ],
)
def test_draws_that_are_too_wide_too_narrow_or_shifted_are_found(fault, draws, words):
    assert all(words in verdict(Transform(), draws, 0.2, seed, **fault) for seed in range(5))


def test_small_approximations_and_the_rounding_of_known_values_pass():
    assert verdict(Transform(), 2000, 0, 0, shift=0.05, stretch=1.05) is None
    assert verdict(Transform(), 200, 0, 0, shift=1e-5, sd=1e-7) is None


@pytest.mark.parametrize("tile_bytes", [1e9, 2e5])
def test_an_assessment_warns_of_wrong_draws_of_a_variable_that_it_reads(tile_bytes, monkeypatch):
    monkeypatch.setattr(assessing, "TILE_BYTES", tile_bytes)
    fit = st.krige(plain.network(stations=5, times=12), plain.MODEL, mean=[5, -20])
    grid, right = st.grid(fit.data, np.arange(4.0, 10), shape=(4, 3)), Predictor._draws
    monkeypatch.setattr(Predictor, "_draws", lambda *given: (draw + [[0], [30]] for draw in right(*given)))
    with warnings.catch_warnings(action="error"):
        assert "warning" not in st.assess(fit, grid, {"m": "mean(a)"}, "all", draws=20).attrs
    with pytest.warns(st.FitWarning, match="joint draws of b disagree") as warned:
        found = st.assess(fit, grid, {"m": "mean(a + b)"}, "all", weights=np.ones((3, 4)), draws=20)
    assert found.attrs["warning"] == str(warned[0].message)
