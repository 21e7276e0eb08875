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
    assert evaluated(engine, data)[1] == pytest.approx(exact(table), abs=error)


@pytest.mark.parametrize("own_depths", [False, True])
def test_with_its_usual_neighbours_it_has_the_exact_slope_in_the_vertical_range(own_depths):
    table = wells(12, 25, own_times=True, own_depths=own_depths)
    data = st.read_data(table.drop(columns="station"), depth="depth")
    scale = replace(MODEL.basics[1], space=st.Exponential(300, attribute_ranges=[9 * 1.001]))
    moved = replace(MODEL, basics=[MODEL.basics[0], scale, MODEL.basics[2]])
    engine = VecchiaEngine(data, Trend(), MODEL)
    tables, logp, gradient = evaluated(engine, data)
    further, further_logp, _ = evaluated(engine, data, moved)
    assert np.sum(gradient.space * (further.space - tables.space)) == pytest.approx(further_logp - logp, abs=2e-4)
    assert logp == pytest.approx(exact(table), abs=0.06 * len(table))  # no latents stand for the layers

    stretched = table.assign(depth=table["depth"] / 1.001)
    layers = replace(MODEL.basics[2], space=st.Layered(5 * 1.001))
    both = evaluated(engine, data, replace(moved, basics=[*moved.basics[:2], layers]))[1]
    # The score's own sd is about 11.
    assert (both - logp) / 0.001 == pytest.approx((exact(stretched) - exact(table)) / 0.001, abs=5)


def test_an_anisotropy_in_the_plane_is_refused_beside_depth():
    data = st.read_data(wells(4, 5), depth="depth")
    scale = replace(MODEL.basics[1], space=st.Exponential(300, ratio=0.5, attribute_ranges=[9]))
    with pytest.raises(st.InputError, match="anisotropy in the plane, the Vecchia likelihood cannot take depth"):
        VecchiaEngine(data, Trend(), replace(MODEL, basics=[MODEL.basics[0], scale, MODEL.basics[2]]))
