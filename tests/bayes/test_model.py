from dataclasses import replace

import numpy as np
import plain
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.bayes.density.functions import Taped
from bayes_stlcm.bayes.search import selection, variants
from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.covariance.parameters import with_parameters
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.problem import sites_of

PYTHON = Mode("py", None)
DATA = plain.network(5, 12)
NUGGET = st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.3, 0.1))
K = (0.5, 0.3, 0.2)
SHARED = st.GammaMixing(2.0, 2.7)


def build_posterior(study, **options):
    return selection.build_posterior(study, selection.ModelOptions(**options))


def model_of(*basics):
    return st.LCM(["a", "b"], [NUGGET, *basics], [plain.B1, plain.B2, plain.B3][: 1 + len(basics)])


STRUCTURES = {
    "nested and anisotropic": {"model": plain.MODEL},
    "matern and bessel": {"model": model_of(st.ProductSum(st.Matern(20, 2.5) + st.Bessel(9), st.Matern(5), k=K))},
    "any smoothness": {"model": model_of(st.ProductSum(st.Matern(20, 0.8), st.HoleEffect(5), k=K))},
    "separate": {"scales": 1, "separate": True},
    "K by a beta": {"scales": 1, "priors": {"K_fraction_2": pm.Beta.dist(2, 5)}},
    "integrated": {"basics": "integrated"},
    "free phi": {"basics": "integrated-free"},
    "shared phi": {"model": model_of(*(st.Integrated(phi=SHARED, k=K, b=b, c=3.0) for b in (5.0, 20.0)))},
    "scipy phi": {"model": model_of(st.Integrated(phi=stats.lognorm(0.5), k=K, b=10.0, c=3.0))},
    "example 2": {"model": model_of(st.Integrated(example=2, k=K, b=30.0, c=3.0, alpha=1.5))},
    "example 4": {"model": model_of(st.Integrated(example=4, k=K, omega=0.05, c=3.0))},
    "example 5": {
        "model": model_of(st.Integrated(example=5, k=K, b=300.0, c=30.0, phi=st.HalfNormalMixing(0.0, 0.01)))
    },
    "gneiting": {"basics": "gneiting"},
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_density_is_that_of_the_drawn_model_with_the_right_gradient(name):
    posterior = build_posterior(Study.of(DATA), **STRUCTURES[name])
    density, rng = posterior.density, np.random.default_rng(0)
    x = density.start + 0.1 * rng.standard_normal(density.start.size)
    values = density.values(x)
    model, sites = with_parameters(posterior.blueprint.template, values), sites_of(DATA)
    exact = stats.multivariate_normal(values["coefficient"][0, DATA.variable], model.between(sites, sites))
    assert density.evidence(density.tables(x))[0] == pytest.approx(exact.logpdf(DATA.values), abs=0.02)
    direction = rng.standard_normal(x.size)
    up, down = (density(x + step * direction, False)[0] for step in (1e-6, -1e-6))
    assert density(x)[1] @ direction == pytest.approx((up - down) / 2e-6, rel=1e-5)
    assert isinstance(density._prior_and_tables, Taped) == (name != "any smoothness")


def test_the_tape_equals_pymcs_own_density_and_gradient():
    priors = {"space_range_2": pm.TruncatedNormal.dist(20, 10, lower=1), "sd_1": pm.HalfStudentT.dist(4, 5)}
    # With one default basic left, the sampler's coordinates are PyMC's own.
    priors |= dict.fromkeys(["k_1", "k_2"], pm.Dirichlet.dist(np.ones(3)))
    model = st.build_model(DATA, priors=priors | {"time_range_3": pm.Gamma.dist(3, 0.5)})
    density = Posterior(model).density
    x, point, used = density.start + 0.1, model.initial_point(), 0
    for var in model.value_vars:
        point[var.name] = x[used : used + point[var.name].size].reshape(point[var.name].shape)
        used += point[var.name].size
    logp, slope = density(x)
    assert slope.base is None  # or chains would keep a whole tape with each gradient
    assert logp == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point), rel=1e-8)
    np.testing.assert_allclose(slope, model.compile_dlogp(mode="FAST_COMPILE")(point), rtol=1e-6, atol=1e-8)


def test_the_density_holds_whatever_the_user_added_to_the_model():
    with st.build_model(DATA, scales=1) as model:
        pm.Potential("pull", -((model["space_range_2"] - 5) ** 2))
        spread = pm.HalfNormal("spread", 1 + model["sd_2"][0])
        pm.Normal("total", model["y"].sum(), spread, observed=1.0)
        pm.CustomDist("other", spread, logp=lambda value, spread: -value * spread, observed=2.0)
    density = Posterior(model).density
    x = density.start + 0.1
    point = {var.name: x[place] for var, place in zip(model.value_vars, density.places.values(), strict=True)}
    assert density(x)[0] == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point), rel=1e-8)


def test_a_density_is_of_exactly_one_likelihood():
    with pm.Model() as foreign:
        pm.Normal("y", pm.Normal("mean"), observed=1.0)
    with pytest.raises(st.InputError, match="not from st.build_model"):
        Posterior(foreign)
    with st.build_model(DATA, scales=1) as twice:
        pm.Potential("again", pm.logp(twice["y"], DATA.values))
    with pytest.raises(st.InputError, match="several ST-LCMs"):
        Posterior(twice)


def test_the_start_is_the_given_model():
    posterior = build_posterior(Study.of(DATA), model=plain.MODEL)
    density = posterior.density
    start = with_parameters(posterior.blueprint.template, density.values(density.start))
    np.testing.assert_allclose(start.covariance(7.0, 2.0), plain.MODEL.covariance(7.0, 2.0), rtol=0.05)


def test_prior_draws_are_admissible_ordered_and_lkj():
    three = st.simulate(st.read_model("puglia_2009"), DATA.xy, range(8))
    model = st.build_model(three, scales=2)
    names = "K", "K_max", "correlation_2", "time_range_2", "time_range_3"
    K, bound, correlation, short, long = pm.draw([model[n] for n in names], 1000, random_seed=0, mode=PYTHON)
    assert np.all((K > 0) & (bound * (1 + 1e-12) >= K))
    assert np.all(short < long)
    assert np.linalg.eigvalsh(correlation).min() > 0
    for a, b in ((0, 1), (0, 2), (1, 2)):  # under LKJ(η) each entry is Beta(η − 1 + p/2) on (−1, 1)
        assert stats.kstest(correlation[:, a, b], stats.beta(2, 2, -1, 2).cdf).pvalue > 0.001


def test_the_density_does_not_depend_on_units():
    frame = replace(DATA.frame, clock=replace(DATA.frame.clock, step=3600.0))
    other = replace(DATA, xy=DATA.xy * 1000, t=DATA.t * 3600, values=DATA.values * 1e-6 + 1e-3, frame=frame)
    first, second = (build_posterior(Study.of(d), scales=2).density for d in (DATA, other))
    np.testing.assert_allclose(first(first.start)[1], second(second.start)[1], rtol=1e-6, atol=1e-6)


def test_parameters_can_be_fixed_and_priors_replaced():
    priors = {
        "k_1": "fixed",
        "B_1": plain.B1,
        "space_range_2": 25.0,
        "coefficient": [[5, -20]],
        "time_range_2": lambda name: pm.Uniform(name, 3, 4),
    }
    posterior = Posterior(st.build_model(DATA, scales=1, priors=priors))
    assert {rv.name for rv in posterior.pymc_model.free_RVs} == {"k_contrasts_2", "time_range_2", "sd_2", "partial_2"}
    assert posterior.blueprint.template.basics[1].space.structures[0].range == 25
    np.testing.assert_array_equal(posterior.blueprint.coefficients, [[5, -20]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"range": 3}}, "no parameter 'range'.*space_range_2"),
        ({"priors": {"k_2": [1, 2]}}, r"shape \(3,\)"),
        ({"priors": {"B_1": [[1, 2], [2, 1]]}}, "not positive semidefinite"),
        ({"engine": "fast"}, "Unknown engine"),
        ({"basics": "gneiting", "engine": "spectral"}, 'Use engine "dense"'),
        ({"model": model_of(st.ProductSum(st.HoleEffect(9), st.Exponential(3), k=K))}, "on a line only"),
    ],
)
def test_bad_options_are_explained(options, words):
    with pytest.raises(st.InputError, match=words):
        st.build_model(DATA, **options)


def test_a_second_scale_is_kept_only_where_the_data_show_it():
    short, long = (st.ProductSum(st.Exponential(s), st.Exponential(t), k=K) for s, t in ((100, 3), (10, 100)))
    for basics in ([short], [short, long]):
        model = st.LCM(["z"], [NUGGET, *basics], [0.05] + [1.0] * len(basics))
        data = st.simulate(model, np.random.default_rng(0).uniform(0, 40, (12, 2)), range(300))
        assert len(Posterior(st.build_model(data)).blueprint.template.basics) == 1 + len(basics)


def test_scales_that_start_in_the_wrong_order_are_exchanged(monkeypatch):
    def model(first, second):
        scales = [st.ProductSum(st.Exponential(20), st.Exponential(r), k=K) for r in (first, second)]
        return st.LCM(["a", "b"], [NUGGET, *scales], [0.1 * np.eye(2), np.diag([1, 0.01]), np.diag([0.01, 1])])

    data = st.simulate(model(30, 3), np.random.default_rng(0).uniform(0, 50, (10, 2)), range(400))
    monkeypatch.setattr(selection, "default_model", lambda *_: model(9, 11))
    monkeypatch.setattr(selection, "STARTS_SHARE", 0)

    def ranges():
        posterior = build_posterior(Study.of(data), scales=2)
        density, mode = posterior.density, posterior.locate()
        return [density.values(mode.centre)[f"time_range_{j}"] for j in (2, 3)]

    assert ranges() == pytest.approx([3, 30], rel=0.25)
    monkeypatch.setattr(variants, "TIED", 0)
    assert np.divide(*ranges()) > 0.9


@pytest.mark.parametrize(
    ("site", "t", "kept"),
    [
        (np.arange(40) // 4, np.arange(40) % 4, [True, True, True]),
        (np.arange(40) // 4, np.arange(40), [True, True, False]),
        (np.arange(40), np.arange(40) % 4, [True, False, True]),
        (np.arange(40), np.arange(40), [True, False, False]),
    ],
)
def test_the_nugget_keeps_the_terms_that_the_layout_can_show(site, t, kept):
    model = st.build_model(replace(plain.scattered(40), site=site, t=t.astype(float)), scales=1)
    density = Posterior(model).density
    x = density.start + 0.3
    assert np.isfinite(density(x)[0])
    assert [k > 0 for k in with_parameters(density.blueprint.template, density.values(x)).basics[0].k] == kept


def test_a_pymc_distribution_is_a_mixing_density():
    ours, exact = (st.Integrated(phi=phi, b=5.0) for phi in (st.pymc_mixing(pm.Gamma.dist(3, 2.7)), SHARED))
    h = np.linspace(0, 60, 30)
    np.testing.assert_allclose(ours.joint(h, 0.0, h / 9), exact.joint(h, 0.0, h / 9), atol=1e-4)
