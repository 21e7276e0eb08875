import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.bayes.sampling import sampling
from bayes_stlcm.bayes.sampling.laplace import WEIGHTED, run_laplace
from bayes_stlcm.bayes.search.mode import Mode
from bayes_stlcm.covariance.parameters import parameters
from bayes_stlcm.errors import FitWarning

D = 12
MODE = Mode(np.arange(D) * 10.0, np.tril(np.ones((D, D))))


def run(log_density, pilot=True, hasty=False):
    """Standardized draws from a density in standardized coordinates, the report, and the number of evaluations."""
    calls = []

    def density(x, gradient):
        calls.append(x)
        return log_density(np.linalg.solve(MODE.scale, x - MODE.centre)) - 1e5, x

    options = {"draws": 8000, "proposals": 600, "rounds": 0, "seed": 0, "advance": int}
    x, report = run_laplace(density, MODE, pilot=pilot, hasty=hasty, **options)
    return np.linalg.solve(MODE.scale, (x[0] - MODE.centre).T).T, report, len(calls)


def test_a_gaussian_that_passes_the_pilot_is_moved_to_the_mean_and_not_weighted():
    mean = 0.3 * np.eye(D)[2]
    z, report, calls = run(lambda z: -((z - mean) ** 2).sum() / 2)
    assert calls == 150
    assert "unweighted" in report["sampler"]
    np.testing.assert_allclose(z.mean(axis=0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(z.T), np.eye(D), atol=0.05)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda z: -z @ z / 2 - z[0] ** 2,
        lambda z: -z @ z / 2 + 0.8 * z[0],
        lambda z: -z @ z / 2 if z[0] > -1.5 else -np.inf,
    ],
    ids=["narrower", "shifted", "cut off"],
)
def test_a_gaussian_that_fails_the_pilot_is_weighted_at_no_extra_cost(log_density):
    z, report, calls = run(log_density)
    assert (report["sampler"], calls) == (WEIGHTED, 600)
    np.testing.assert_array_equal(z, run(log_density, pilot=False)[0])


@pytest.mark.parametrize(("shift", "calls"), [(0.1, 600), (2.5, 150)])
def test_a_hasty_run_gives_up_on_hopeless_weights_only(shift, calls):
    assert run(lambda z: -z @ z / 2 + shift * z[0], pilot=False, hasty=True)[2] == calls


def test_a_costly_fit_names_the_unweighted_approximation(monkeypatch):
    monkeypatch.setattr(sampling, "ADAPTATION_WORK", 0)
    options = {"priors": dict.fromkeys(parameters(plain.MODEL), "fixed"), "period": 0, "progress": False}
    with pytest.warns(FitWarning, match="Take more draws"):
        fit = st.fit(plain.network(5, 14), model=plain.MODEL, sampler="laplace", draws=50, **options)
    assert "unweighted" in repr(fit)
