import re
from pathlib import Path

import numpy as np
import plain
import pymc as pm
import pytest
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.bayes.model.levels import Levels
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


def test_the_variables_behind_k_and_the_correlations_take_priors():
    with pm.Model():
        values = add_priors({"k_contrasts_1": [0, 0], "partial_1": 0.8, "sd_1": [1, 2]}).values
    np.testing.assert_allclose(values["k_1"], 1 / 3)
    np.testing.assert_allclose(values["B_1"], 3 * np.array([[1, 1.2], [1.2, 4]]))
    with pm.Model():
        np.testing.assert_allclose(add_priors({"k_contrasts_1": "fixed"}).values["k_1"], [0.6, 0.3, 0.1])
    with pm.Model() as model:
        assert not add_priors({"k_contrasts_1": pm.Normal.dist(0, 1e-6)}).roles.terms
    np.testing.assert_allclose(pm.draw(model["k_1"], random_seed=0, mode=PLAIN), 1 / 3, rtol=1e-4)


def test_every_name_in_the_manuals_table_is_offered():
    table = Path(__file__).parents[2].joinpath("docs", "models.md").read_text("utf-8").split("## Priors")[1]
    table = table[table.index("| Name") : table.index("`K`, `K_max`")]
    documented = set(re.findall(r"`(\w+_j)`", table)) | set(re.findall(r"^\| `(\w+)`", table, re.M))
    smooth = st.Smoothed(9, 1, ratio=0.5, attribute_ranges=[2])
    basics = [
        st.ProductSum(st.Nugget() + smooth, st.Exponential(3) + st.Cosine(12), K=0.2),
        *(st.ProductSum(st.Exponential(r), st.Exponential(r), K=0.5) for r in (3, 9)),
        st.Integrated(phi=st.GridMixing([1, 2], [1, 1])),
        st.Integrated(example=3),
        st.Gneiting(20.0, 3.0),
        st.ProductSum(st.Layered(4), st.Exponential(3), K=0.5),
    ]
    levels = Levels(np.ones(2), np.ones(2), joint=True)
    model = levels.added_to(st.LCM(["a", "b"], basics, [np.eye(2)] * 7, attributes=["height"]))
    scales = Scales((10, 1), (5, 1), np.zeros(2), np.ones(2), np.ones((1, 2)), (True, True), 1.0, np.ones(1))
    with pm.Model(coords={"measurand": range(2), "measurand_2": range(2), "term": range(3), "attribute": [0]}):
        priors = Priors(model, scales, {}, levels)
        visit(model, priors)
    offered = {re.sub(r"_\d[a-z]?$", "_j", name) for name in priors.offered}
    assert documented - offered == {"coefficient", "power"}  # these belong to the mean and the warps
