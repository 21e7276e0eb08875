import json
import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayes_stlcm as st
from bayes_stlcm.bayes.priors.given import PLAIN
from bayes_stlcm.bayes.priors.stored import KEYWORDS, NotStorable, describe, restore

COV = np.array([[2, 0.3], [0.3, 1]])
ARGUMENTS = {
    "Dirichlet": {"a": [1, 2, 3]},
    "LKJCorr": {"n": 3, "eta": 2.5},
    "MvNormal": {"mu": [1, 2], "cov": COV},
    "MvStudentT": {"nu": 4, "mu": [1, 2], "scale": COV},
    "TruncatedNormal": {"mu": 20, "sigma": 10, "lower": 1},
    "Wald": {"mu": 2, "lam": 3},
}


def through_a_file(priors):
    return restore(json.loads(json.dumps(describe(priors), allow_nan=False)))


def draws(distribution):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return pm.draw(distribution, 2, random_seed=1, mode=PLAIN)


@pytest.mark.parametrize("name", KEYWORDS)
def test_every_listed_distribution_is_stored_by_its_own_arguments(name):
    keywords = KEYWORDS[name].replace("_", "").split()
    arguments = ARGUMENTS.get(name, {keyword: 1.5 + i for i, keyword in enumerate(keywords)})
    described = describe({"x": getattr(pm, name).dist(**arguments)})["x"]
    assert described["distribution"] == name
    for keyword, value in arguments.items():
        np.testing.assert_allclose(described["arguments"][keyword], value, rtol=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        pm.Gamma.dist(mu=30, sigma=4),
        pm.LogNormal.dist(np.log([3, 70]), 0.01),
        pm.HalfNormal.dist(2, shape=3),
        pm.Truncated.dist(pm.LogNormal.dist(3, 1), upper=50),
        pm.Truncated.dist(pm.Gamma.dist(3, 0.5), 2, 9),
    ],
)
def test_a_restored_distribution_draws_the_same(prior):
    np.testing.assert_allclose(draws(through_a_file({"x": prior})["x"]), draws(prior), rtol=1e-6)


def test_values_stay_values():
    back = through_a_file({"a": 3, "b": np.eye(2), "c": "fixed", "d": None})
    assert back.keys() == {"a", "b", "c"} and back["a"] == 3 and back["c"] == "fixed"
    np.testing.assert_array_equal(back["b"], np.eye(2))


def test_code_and_variables_of_a_model_are_not_stored():
    with pm.Model():
        reach, known = pm.LogNormal("reach"), pm.Data("known", 3.0)
    mixture = pm.Mixture.dist([0.5, 0.5], [pm.Gamma.dist(2, 1), pm.Gamma.dist(9, 1)])
    nested = [pm.Normal.dist(centre) for centre in (reach, known, pm.Normal.dist())]
    for prior in (lambda name: 3, reach, 2 * reach, known, mixture, *nested):
        with pytest.raises(NotStorable, match="prior of range_2") as caught:
            describe({"range_2": prior})
    assert pickle.loads(pickle.dumps(caught.value)).name == "range_2"


@pytest.mark.parametrize(
    "description",
    [{"distribution": "sample", "arguments": {}}, {"distribution": "Normal", "arguments": {"rng": 1}}, {}],
)
def test_only_listed_names_are_restored(description):
    with pytest.raises(st.InputError, match="stored prior of x"):
        restore({"x": description})
