from dataclasses import replace

import numpy as np
import pytest
from plain_depth import MODEL, covariance, wells
from scipy.stats import multivariate_normal

import bayes_stlcm as st
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.dense.likelihood import DenseEngine
from bayes_stlcm.solvers.vecchia.likelihood import VecchiaEngine


def evaluated(engine, data, model=MODEL):
    tables = engine.lags.tables(model.terms(engine.lags.reach), np.zeros((1, 1)))
    return tables, *engine.given(Observed.exactly(data.values))(tables)


def exact(table):
    return multivariate_normal(cov=covariance(table, table)).logpdf(table["a"])


def test_the_dense_likelihood():
    table = wells(5, 8, own_times=True)
    data = st.read_data(table, depth="depth")
    assert evaluated(DenseEngine(data, Trend(), paired=False), data)[1] == pytest.approx(exact(table), abs=1e-6)


@pytest.mark.parametrize(("own_depths", "error"), [(False, 0.05), (True, 0.3)])
def test_with_all_neighbours_vecchia_is_exact_up_to_its_tables(own_depths, error):
    table = wells(6, 15, own_times=True, own_depths=own_depths)
    data = st.read_data(table.drop(columns="station"), depth="depth")
    engine = VecchiaEngine(data, Trend(), MODEL, neighbours=800)
    tables, logp, gradient = evaluated(engine, data)
    assert logp == pytest.approx(exact(table), abs=error)

    scale = replace(MODEL.basics[1], space=st.Exponential(300, attribute_ranges=[9 * 1.001]))
    layers = replace(MODEL.basics[2], space=st.Layered(5 * 1.001))
    further = evaluated(engine, data, replace(MODEL, basics=[MODEL.basics[0], scale, layers]))[0]
    change = exact(table.assign(depth=table["depth"] / 1.001)) - exact(table)
    assert np.sum(gradient.space * (further.space - tables.space)) == pytest.approx(change, abs=error / 200)


@pytest.mark.parametrize("own_depths", [False, True])
def test_with_its_usual_neighbours_it_loses_little(own_depths):
    """Most of that is the layers', for which no latents stand."""
    table = wells(12, 25, own_times=True, own_depths=own_depths)
    data = st.read_data(table.drop(columns="station"), depth="depth")
    assert 0 < exact(table) - evaluated(VecchiaEngine(data, Trend(), MODEL), data)[1] < 0.06 * len(table)


def test_an_anisotropy_in_the_plane_is_refused_beside_depth():
    data = st.read_data(wells(4, 5), depth="depth")
    scale = replace(MODEL.basics[1], space=st.Exponential(300, ratio=0.5, attribute_ranges=[9]))
    with pytest.raises(st.InputError, match="anisotropy in the plane, the Vecchia likelihood cannot take depth"):
        VecchiaEngine(data, Trend(), replace(MODEL, basics=[MODEL.basics[0], scale, MODEL.basics[2]]))
