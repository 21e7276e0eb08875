import numpy as np
import plain
import pymc as pm
import pytest
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.bayes.model.structure import Scales
from bayes_stlcm.bayes.priors.defaults import Priors
from bayes_stlcm.bayes.priors.given import PLAIN, as_correlation
from bayes_stlcm.covariance.parameters import visit


def add_priors(given, p=2):
    """Give a model of p variables its priors, in the enclosing PyMC model."""
    model = st.LCM(list("abcd"[:p]), plain.MODEL.basics[:1] + (st.Gneiting(20.0, 3.0),), [np.eye(p)] * 2)
    pm.modelcontext(None).add_coords({"measurand": range(p), "measurand_2": range(p), "term": range(3)})
    scales = Scales((10, 1), (5, 1), np.zeros(p), np.ones(p), np.ones((1, p)), (True, True))
    priors = Priors(model, scales, given)
    visit(model, priors)
    priors.require_known_names()
    return priors


@pytest.mark.parametrize(("p", "as_matrix"), [(2, True), (3, False), (4, False)])
def test_an_lkj_prior_gives_lkj_matrices(p, as_matrix):
    prior = pm.LKJCorr.dist(n=p, eta=6)
    with pm.Model() as model:
        add_priors({"correlation_2": as_correlation(prior) if as_matrix else prior}, p)
    matrices = pm.draw(model["correlation_2"], 600, random_seed=0, mode=PLAIN)
    np.testing.assert_allclose(np.einsum("nii->ni", matrices), 1)
    assert stats.kstest(matrices[:, -1, -2], stats.beta(5 + p / 2, 5 + p / 2, -1, 2).cdf).pvalue > 0.001


def test_a_named_lkj_variable_is_the_correlation_matrix():
    with pm.Model() as model:
        add_priors({"correlation_2": pm.LKJCorr("own", n=3, eta=2)}, 3)
    matrix = pm.draw(model["correlation_2"], random_seed=0, mode=PLAIN)
    assert np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    assert "partial_2" not in model.named_vars


def test_variables_of_the_enclosing_model_are_used_and_not_copied():
    with pm.Model() as model:
        reach, known, own = pm.LogNormal("reach"), pm.Data("known", 0.3), pm.HalfNormal("sd_1", shape=2)
        given = {"space_range_2": reach, "time_range_2": 2 * reach, "interaction_2": known, "sd_2": reach, "sd_1": own}
        add_priors(given | {"alpha_2": pm.Uniform.dist(known, 2 * known)})
    names = "reach", "space_range_2", "time_range_2", "interaction_2", "sd_2", "alpha_2"
    reach, space, time, interaction, sd, alpha = pm.draw([model[n] for n in names], random_seed=0, mode=PLAIN)
    assert (space, time, interaction, list(sd)) == (reach, 2 * reach, 0.3, [reach, reach])
    assert 0.3 < alpha < 0.6
    assert not {"space_range_2", "time_range_2", "sd_2"} & {rv.name for rv in model.free_RVs}


def test_priors_that_cannot_be_honoured_are_refused():
    with pm.Model():
        foreign = pm.LogNormal("reach")
    for given, words in [
        ({"space_range_2": foreign}, "'reach', a variable of another PyMC model"),
        ({"space_range_2": pm.LogNormal.dist(foreign)}, "another PyMC model"),
        ({"space_range_2": 10 * pm.Beta.dist(2, 2)}, "computed from a distribution"),
        ({"sd_2": pm.HalfNormal.dist(shape=3)}, r"shape \(2,\)"),
        ({"correlation_2": pm.LKJCorr.dist(n=3, eta=2)}, "Give n = 2"),
        ({"correlation_2": pm.LKJCorr.dist(n=2, eta=2), "eta_2": 3}, "Give one of them"),
    ]:
        with pm.Model(), pytest.raises(st.InputError, match=words):
            add_priors(given)
    with pm.Model(), pytest.raises(st.InputError, match="'space_range_2' already"):
        pm.LogNormal("space_range_2")
        add_priors({})
