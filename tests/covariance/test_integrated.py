import numpy as np
import pytest
import scipy.stats
from scipy.integrate import quad, quad_vec
from scipy.special import j0

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.mixing import GammaMixing, GridMixing, HalfNormalMixing
from bayes_stlcm.errors import InputError

SHAPE = {"b": 3.0, "c": 5.0, "alpha": 1.4, "delta": 1.8, "omega": 0.6}
FORMS = [(1, "bessel"), (2, "bessel"), (3, "bessel"), (3, "printed"), (4, "bessel"), (4, "printed"), (5, "bessel")]
REACH = Reach(16.0, 64.0)


def kernel(a, basic, h, u):
    """ρs · ρt of the 2002 paper's examples."""
    x, v, wave = h**basic.alpha / basic.b, u**basic.delta / basic.c, j0 if basic.form == "bessel" else np.cos
    return [
        lambda: np.exp(-a * (x + v)),
        lambda: np.exp(-a * a * (x + v)),
        lambda: wave(a * basic.omega * h) * np.exp(-a * v),
        lambda: wave(2 * a * basic.omega * h) * np.exp(-a * a * v),
        lambda: np.exp(-a * a * (x + v) - (h + u) / (a * a)),
    ][basic.example - 1]()


def own_family(example, form, n=1.5, **options):
    family = GammaMixing if example in (1, 3) else HalfNormalMixing
    return Integrated(example=example, form=form, phi=family(n if example < 3 else 0, 1.7), **options)


@pytest.mark.parametrize(("example", "form"), FORMS)
def test_closed_forms_equal_numerical_integration(example, form):
    basic = own_family(example, form, **SHAPE)

    def integral(h, u):
        def integrand(a):
            return kernel(a, basic, h, u) * a**basic.phi.n * np.exp(-1.7 * a ** (1 if example in (1, 3) else 2))

        return quad(integrand, 0, 30, epsabs=1e-12, epsrel=1e-12, limit=500)[0]

    for h, u in [(0.3, 0), (0, 0.7), (1.1, 2.0), (6, 0.2)]:
        assert basic.joint(0.6 * h, -0.8 * h, -u) == pytest.approx(integral(h, u) / integral(0, 0), abs=1e-8)


def lags():
    """Lags within the reach that the quadrature's probe does not hold: small, large and on both axes."""
    rng = np.random.default_rng(0)
    h, u = np.where(rng.uniform(size=(2, 600)) < 0.5, rng.uniform(size=(2, 600)), 10 ** rng.uniform(-9, 0, (2, 600)))
    h[:100], u[100:200] = 0, 0
    return REACH.space * h, REACH.time * u


def from_terms(basic, h, u):
    terms = LCM(["z"], [basic], [1]).terms(REACH)
    return sum(term.B[0, 0] * term.space.correlation(h) * term.time.correlation(u) for term in terms)


@pytest.mark.parametrize(
    "shape", [{"omega": 0.3}, {"alpha": 2, "delta": 2, "b": 1e-3, "c": 1e3}], ids=["rough", "smooth"]
)
@pytest.mark.parametrize(("example", "form"), FORMS)
def test_terms_match_the_closed_form(example, form, shape):
    basic, (h, u) = own_family(example, form, k=(0.6, 0.3, 0.1), **shape), lags()
    assert np.abs(from_terms(basic, h, u) - sum(basic.components(h, 0, u))).max() < 1e-4


@pytest.mark.parametrize("example", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(
    "phi",
    [scipy.stats.lognorm(0.3, scale=0.8), scipy.stats.uniform(0.5, 2), scipy.stats.beta(0.5, 0.7)],
    ids=lambda phi: phi.dist.name,
)
def test_terms_match_the_integral_over_a_scipy_density(example, phi):
    basic, (h, u) = Integrated(example=example, phi=phi, **SHAPE), lags()
    wanted = quad_vec(lambda q: kernel(phi.ppf(q), basic, h, u), 0, 1, epsabs=2e-6, norm="max")[0]
    assert np.abs(from_terms(basic, h, u) - wanted).max() < 1e-4
    assert np.abs(basic.joint(h, 0, u) - wanted).max() < 1e-4


@pytest.mark.parametrize("example", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("size", [3, 60])
def test_terms_match_the_sum_over_a_grid(example, size):
    a, weights = np.geomspace(0.05, 4, size), np.arange(size) % 4
    basic, (h, u) = Integrated(example=example, phi=GridMixing(a, weights), **SHAPE), lags()
    assert np.abs(from_terms(basic, h, u) - weights @ kernel(a[:, None], basic, h, u) / weights.sum()).max() < 1e-4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Integrated(example=6), "example 6.*from 1 to 5"),
        (lambda: Integrated(alpha=2.5), "alpha is 2.5.*at least 1 and at most 2"),
        (lambda: Integrated(c=0), "c is 0.*above 0"),
        (lambda: Integrated(k=(1, -1, 0)), r"k = \(1.0, -1.0, 0.0\).*k2 ≥ 0"),
        (lambda: GammaMixing(-2), "is -2.*at least 0"),
        (lambda: GridMixing([1, 2], [1]), "one weight for each a"),
        (lambda: Integrated(phi=scipy.stats.norm()), "not confined to a > 0"),
        (lambda: Integrated(example=5).stretched(1000, 1), "units cannot be converted"),
    ],
)
def test_refusals_name_the_value_and_the_range(build, message):
    with pytest.raises(InputError, match=message):
        build()
