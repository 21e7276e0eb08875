"""Random admissible models are covariances, and keep their values in files and in other units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_stlcm.covariance import marginals as m
from bayes_stlcm.covariance.basics import ProductSum, Reach
from bayes_stlcm.covariance.gneiting import Gneiting
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.covariance.mixing import GammaMixing, HalfNormalMixing
from bayes_stlcm.covariance.model_file import model_from_text, model_to_text
from bayes_stlcm.errors import InputError

SCALE = st.floats(-2, 2).map(lambda exponent: 10**exponent)
K = st.tuples(SCALE, st.just(0.0) | SCALE, st.just(0.0) | SCALE)


def between(low, high):
    return st.sampled_from([high, low]) | st.floats(low, high)


def marginals(*more, **axes):
    kinds = (m.Exponential, m.Gaussian, m.Spherical, m.Bessel, *more)
    structure = st.one_of(
        *(st.builds(kind, SCALE, sill=SCALE, **axes) for kind in kinds),
        st.builds(m.Matern, SCALE, between(0.1, 20), **axes),
        st.builds(m.Stable, SCALE, between(0.01, 2), **axes),
        st.builds(m.Nugget, sill=SCALE),
    )
    return st.lists(structure, min_size=1, max_size=3).map(lambda own: m.Marginal(tuple(own)))


def integrated(example):
    phi = st.builds(GammaMixing if example in (1, 3) else HalfNormalMixing, between(0, 8 * (example < 3)), SCALE)
    shape = {"b": SCALE, "c": SCALE, "omega": SCALE, "alpha": between(1, 2), "delta": between(1, 2)}
    return st.builds(Integrated, example=st.just(example), phi=phi, k=K, **shape)


BASICS = {
    "product-sum": st.builds(
        ProductSum, marginals(ratio=between(0.05, 1), angle=between(-360, 360)), marginals(m.Cosine, m.HoleEffect), k=K
    ),
    "gneiting": st.builds(Gneiting, SCALE, SCALE, between(0, 1), between(0.01, 2), between(0.01, 2), K),
    **{f"example {example}": integrated(example) for example in range(1, 6)},
}
x, y, t, variable = np.indices((5, 5, 3, 2)).reshape(4, -1)
SITES = Sites(0.7 * np.column_stack([x, y]), 0.7 * t, variable)


def model_of(basic, seed):
    roots = np.random.default_rng(seed).normal(size=(3, 2, 1 + seed % 2))
    matrices = roots @ roots.swapaxes(1, 2)
    return LCM(["a", 'b "2"'], [basic], [matrices if seed % 3 else matrices[0]], "km", "h")


@pytest.mark.parametrize("name", BASICS)
@settings(max_examples=25)
@given(data=st.data(), seed=st.integers(0, 99))
def test_admissible_models(name, data, seed):
    model = model_of(data.draw(BASICS[name]), seed)
    model.require_dimension(2)
    matrix = model.between(SITES, SITES)
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]

    (dx, dy), tolerance = (SITES.xy - SITES.xy[61]).T, 1e-11 * matrix.max()
    others = [(model, 1, 1), (model_from_text(model_to_text(model)), 1, 1)]
    others += [] if name == "example 5" else [(model.in_units("m", "min"), 1000, 60)]
    for other, metres, minutes in others:
        lagged = other.covariance(metres * dx, minutes * (SITES.t - SITES.t[61]), metres * dy)
        np.testing.assert_allclose(lagged[np.arange(dx.size), variable, variable[61]], matrix[61], atol=tolerance)


@settings(max_examples=15)
@given(BASICS["product-sum"], st.integers(0, 99))
def test_terms_of_a_product_sum_are_exact(basic, seed):
    model = model_of(basic, seed)
    total = sum(B * space.correlation(0.3, -0.2) * time.correlation(0.5) for B, space, time in model.terms(Reach(1, 1)))
    np.testing.assert_allclose(total, model.covariance(0.3, 0.5, -0.2), atol=1e-12 * model.sill.max())


def test_select_reorders_the_variables():
    model = model_of(Gneiting(1, 2), 1)
    np.testing.assert_array_equal(model.select(model.variables[::-1]).sill, model.sill[::-1, ::-1])


SPACE, TIME = m.Exponential(1), 2.1 * m.Spherical(3)
BASIC = ProductSum(SPACE, TIME, K=1 / 2.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ProductSum(SPACE, TIME, K=0.61), r"K = 0.61, .* 0 < K ≤ 0.476.*at least 2.1 and below 3.1"),
        (lambda: ProductSum(SPACE, TIME, K=0), "K = 0, "),
        (lambda: ProductSum(SPACE, TIME, global_sill=2), "at least 2.1 and below 3.1"),
        (lambda: ProductSum(SPACE, TIME, K="0.3"), "K is '0.3'"),
        (lambda: ProductSum(SPACE, TIME, k=1), "k = 1"),
        (lambda: ProductSum(SPACE, TIME, k="100"), "k = '100'"),
        (lambda: ProductSum(SPACE, TIME), "exactly one of"),
        (lambda: Gneiting(1, 1, 1.5), "interaction is 1.5.*at least 0 and at most 1"),
        (lambda: LCM("ab", [BASIC], [np.eye(2)]), "list of distinct names"),
        (lambda: LCM(["a", "b"], [BASIC], [[[1, 2], [2, 1]]]), "least eigenvalue is -1"),
        (lambda: LCM(["a", "b"], [BASIC], [[[1e-18, 2], [2, 1e18]]]), "not positive semidefinite"),
        (lambda: LCM(["a", "b"], [BASIC], [[[1, 0], [0.5, 1]]]), "not symmetric"),
        (lambda: LCM(["a"], [SPACE], [1]), "Basic 1 is .*ProductSum"),
        (lambda: LCM(["a"], [BASIC], [1], "miles"), "'miles'.*m, km"),
        (lambda: LCM(["a"], [ProductSum(m.Cosine(1), TIME, K=0.1)], [1]).require_dimension(2), "on a line only"),
    ],
)
def test_refusals_name_the_value_and_the_range(build, message):
    with pytest.raises(InputError, match=message):
        build()
