"""Users' priors as the sampler evaluates them, beside PyMC's own compiled density, in the middle and far out."""

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from scipy import special, stats

from bayes_stlcm.bayes.density.functions import Taped, places_of, vector_function
from bayes_stlcm.bayes.density.split import logp_without

# All of PyMC's rewrites, but with no compiler behind them, which would take seconds for each prior.
PYMC = Mode("py", "fast_run").excluding("fusion", "inplace")
# Each takes the function that gives its numbers their type. Most have products or squares above 127.
PRIORS = {
    "HalfStudentT": lambda n: pm.HalfStudentT.dist(n(3), n(10)),
    "Logistic": lambda n: pm.Logistic.dist(n(20), n(1) / 4),
    "SkewNormal": lambda n: pm.SkewNormal.dist(mu=n(20), sigma=n(12), alpha=n(5)),
    "Beta": lambda n: pm.Beta.dist(n(100), n(50)),
    "Uniform": lambda n: pm.Uniform.dist(n(-100), n(100)),
    "Dirichlet": lambda n: pm.Dirichlet.dist(n([100, 50, 2])),
    "Weibull": lambda n: pm.Weibull.dist(n(3), n(20)),
    "AsymmetricLaplace": lambda n: pm.AsymmetricLaplace.dist(kappa=n(12), mu=n(20), b=n(2)),
    "Cauchy": lambda n: pm.Cauchy.dist(n(20), n(12)),
    "ChiSquared": lambda n: pm.ChiSquared.dist(n(100)),
    "ExGaussian": lambda n: pm.ExGaussian.dist(mu=n(20), sigma=n(12), nu=n(15)),
    "Exponential": lambda n: pm.Exponential.dist(n(3)),
    "Gamma": lambda n: pm.Gamma.dist(n(100), n(3)),
    "Gamma by its moments": lambda n: pm.Gamma.dist(mu=n(10), sigma=n(3)),
    "Gumbel": lambda n: pm.Gumbel.dist(n(20), n(12)),
    "HalfCauchy": lambda n: pm.HalfCauchy.dist(n(25)),
    "HalfNormal": lambda n: pm.HalfNormal.dist(n(25)),
    "HalfNormal by its precision": lambda n: pm.HalfNormal.dist(tau=n(25)),
    "InverseGamma": lambda n: pm.InverseGamma.dist(n(3), n(100)),
    "Kumaraswamy": lambda n: pm.Kumaraswamy.dist(n(12), n(15)),
    "Laplace": lambda n: pm.Laplace.dist(n(20), n(100)),
    "LogitNormal": lambda n: pm.LogitNormal.dist(n(1), n(12)),
    "LogNormal": lambda n: pm.LogNormal.dist(n(3), n(12)),
    "Moyal": lambda n: pm.Moyal.dist(n(20), n(12)),
    "Normal": lambda n: pm.Normal.dist(n(100), n(25)),
    "Pareto": lambda n: pm.Pareto.dist(n(3), n(20)),
    "Rice": lambda n: pm.Rice.dist(nu=n(20), sigma=n(12)),
    "SkewStudentT": lambda n: pm.SkewStudentT.dist(a=n(100), b=n(50), mu=n(20), sigma=n(12)),
    "StudentT": lambda n: pm.StudentT.dist(n(30), mu=n(20), sigma=n(12)),
    "Triangular": lambda n: pm.Triangular.dist(lower=n(-100), c=n(50), upper=n(100)),
    "TruncatedNormal": lambda n: pm.TruncatedNormal.dist(n(20), n(12), lower=n(1)),
    "TruncatedNormal on both sides": lambda n: pm.TruncatedNormal.dist(n(20), n(12), lower=n(-100), upper=n(100)),
    "VonMises": lambda n: pm.VonMises.dist(n(1), n(12)),
    "Wald": lambda n: pm.Wald.dist(n(20), n(12)),
    "truncated Gamma": lambda n: pm.Truncated.dist(pm.Gamma.dist(n(12), n(2)), lower=n(1), upper=n(100)),
    "truncated Logistic": lambda n: pm.Truncated.dist(pm.Logistic.dist(n(20), n(1)), lower=n(0)),
    "mixture": lambda n: pm.NormalMixture.dist([0.25, 0.75], n([-20, 20]), n([1, 12])),
    "MvNormal": lambda n: pm.MvNormal.dist(n([20, 10]), n([[100, 12], [12, 25]])),
}
TYPES = {
    "integers": lambda x: x,
    "short integers": np.int8,
    "floats": lambda x: np.asarray(x, dtype=float).tolist(),
    "single floats": np.float32,
}
USUAL = list(PRIORS)[:7]  # one of each kind of fault
BEYOND_THE_TAPE = {"AsymmetricLaplace", "ExGaussian", "MvNormal", "Rice", "VonMises"}
POINTS = [-300, -44, -3, 0.1, 0.4, 0.9, 3, 20, 44, 300]  # as the sampler has them: logarithms, logits and so on


def model_with(prior):
    with pm.Model() as model:
        model.register_rv(prior, "parameter")
        pm.Normal("y", observed=0.0)
    return model


def sampled(prior, shape):
    """The prior's density as the sampler has it."""
    model = model_with(prior)
    return vector_function(model.value_vars, places_of([shape]), [logp_without(model, model["y"])])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [n if n in USUAL else pytest.param(n, marks=pytest.mark.long) for n in PRIORS])
def test_a_prior_has_pymcs_density_and_gradient_whatever_the_type_of_its_numbers(name):
    model = model_with(PRIORS[name](np.float64))
    (value,), only = model.value_vars, [model["parameter"]]
    shape = model.eval_rv_shapes()[value.name] if model["parameter"].ndim else ()
    pymc = pm.compile([value], [model.logp(only), model.dlogp(only)], mode=PYMC)
    points = [x * np.array([1.0, -0.3])[: int(np.prod(shape))] for x in POINTS]
    wanted = [pymc(x.reshape(shape)) for x in points]
    assert sum(np.isfinite(logp) for logp, _ in wanted) >= 3
    for kind, typed in TYPES.items():
        function = sampled(PRIORS[name](typed), shape)
        assert isinstance(function, Taped) or name in BEYOND_THE_TAPE
        for x, (logp, slope) in zip(points, wanted, strict=True):
            (found,), state = function.run(x)
            where = f"{kind} at {x}"
            if not np.isfinite(logp):
                continue
            assert found == pytest.approx(logp, rel=1e-6), where
            if np.isfinite(slope).all():
                assert function.gradient(state, [1.0]) == pytest.approx(slope, rel=1e-6, abs=1e-9), where


@pytest.mark.parametrize(
    ("name", "x", "wanted"),
    [
        ("HalfStudentT", 3.0, np.log(2) + stats.t(3, scale=10).logpdf(np.exp(3.0)) + 3.0),
        ("Logistic", -900.0, stats.logistic(20, 0.25).logpdf(-900)),
        ("SkewNormal", -200.0, stats.skewnorm(5, 20, 12).logpdf(-200)),
        ("Beta", 44.0, -50 * 44 - special.betaln(100, 50)),
    ],
)
def test_a_prior_has_scipys_density(name, x, wanted):
    (found,), _ = sampled(PRIORS[name](TYPES["integers"]), ()).run(np.array([x]))
    assert found == pytest.approx(wanted, rel=1e-9)
