from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plain_depth import MODEL, covariance, wells

import bayes_stlcm as st
from bayes_stlcm.adaptation.screening import copies
from bayes_stlcm.adaptation.update import updated
from bayes_stlcm.classical.inverse_distance import weighted_means
from bayes_stlcm.covariance.model_file import model_to_text
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.choice import choose_solver

TABLE = wells(6, 20)
DATA = st.read_data(TABLE, depth="depth")
KNOWN = st.krige(DATA, MODEL, mean=0)


def conditional(targets):
    weights = np.linalg.solve(covariance(TABLE, TABLE), covariance(TABLE, targets))
    return weights.T @ TABLE["a"].values, covariance(targets, targets) - covariance(targets, TABLE) @ weights


def test_a_large_block_of_maps_and_its_draws():
    """With over 600 nodes, the draws come from waves."""
    maps = KNOWN.predict(st.grid(DATA, [8], shape=(15, 15), depths=[2.5, 3, 9]), draws=300).squeeze()
    corner = maps.isel(x=[0, 14], y=[7]).stack(node=["depth", "y", "x"])
    mean, expected = conditional(
        pd.DataFrame({name: corner[name].values for name in ("x", "y", "depth")}).assign(time=8)
    )
    np.testing.assert_allclose(corner["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(corner["sd"] ** 2, np.diag(expected), atol=1e-6)
    sd = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((np.cov(corner["draws"].T) - expected) / np.outer(sd, sd), 0, atol=0.25)


def test_a_station_is_left_out_with_all_its_depths_in_folds_too():
    at_once = st.cross_validate(KNOWN)
    held = TABLE["station"] == 2
    weights = np.linalg.solve(covariance(TABLE[~held], TABLE[~held]), covariance(TABLE[~held], TABLE[held]))
    for table in (at_once, st.cross_validate(KNOWN, folds=6)):
        found = TABLE[held].drop(columns="station").merge(table)
        np.testing.assert_allclose(found["mean"], weights.T @ TABLE["a"][~held], atol=1e-6)


def test_inverse_distance_takes_the_other_stations_at_that_depth():
    values = 10 * DATA.xy[DATA.site, 2] + 100 * (DATA.station == 0)
    first = np.flatnonzero(DATA.station == 0)
    np.testing.assert_allclose(weighted_means(DATA, values, first), values[first] - 100, atol=0.5)


def test_a_filled_record_keeps_the_depths_apart():
    gap = (TABLE["station"] == 1) & (TABLE["depth"] == 4) & (TABLE["time"] == 9)
    wide = st.krige(st.read_data(TABLE[~gap], depth="depth"), MODEL, mean=0).fill(layout="wide")
    weights = np.linalg.solve(covariance(TABLE[~gap], TABLE[~gap]), covariance(TABLE[~gap], TABLE[gap]))
    assert len(wide) == len(TABLE)
    assert wide.loc[wide["a_filled"], ["depth", "a"]].values.ravel() == pytest.approx([4, *TABLE["a"][~gap] @ weights])


def test_a_step_in_a_profile_keeps_its_weight_in_the_likelihood():
    """The water below 3 m is saltier at every station on some days, which is no wild value."""
    table = wells(6, 40)
    table["a"] += 6 * (table["depth"] > 3) * (table["time"] % 8 == 3)
    study = Study.of(st.read_data(table, depth="depth"))
    found = updated(study, choose_solver(study, MODEL), MODEL, np.zeros((1, 1)), {"faults"})
    assert not found.pseudo.fault.any()
    assert np.mean(found.pseudo.variance > 0.01) < 0.005


def test_equal_depths_of_a_mixed_column_are_no_copies():
    mixed = TABLE.assign(a=TABLE.groupby(["station", "time"])["a"].transform("first"))
    data = st.read_data(mixed, depth="depth")
    assert not copies(data, np.ones(len(data), dtype=bool)).any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: st.fit(DATA, basics="integrated"), "integrated basics cannot take depth"),
        (lambda: st.fit(DATA, support={"a": 2}), "means over time cannot take depth"),
        (lambda: st.krige(DATA, st.LCM(["a"], MODEL.basics[:1], [1])), "no vertical ranges"),
        (lambda: st.fit(DATA.subset(DATA.xy[DATA.site, 2] == 4)), "All values have depth = 4"),
        (lambda: KNOWN.predict(TABLE[["x", "y", "depth", "time"]], kind="ordinary"), "neighbourhood has no depth"),
        (lambda: KNOWN.predict(replace(st.grid(DATA, [3]), depths=None)), "targets have 2"),
        (lambda: st.design(KNOWN, add=1), "st.design cannot take depth"),
        (lambda: st.trends(KNOWN), "st.trends cannot take depth"),
        (lambda: KNOWN.with_data(st.read_data(TABLE.query("depth == 1").drop(columns="depth"))), "only one has depth"),
    ],
)
def test_what_cannot_take_depth_is_refused_by_name(call, words):
    with pytest.raises(st.InputError, match=words):
        call()


def test_a_model_file_of_format_3_keeps_opening():
    model = st.read_model(Path(__file__).parents[1] / "covariance" / "format_3.toml")
    assert (model.basics, model.attributes) == (MODEL.basics, ("depth",))
    assert model_to_text(model).startswith("format = 3\n")


def test_the_table_of_scales_has_the_vertical_ranges():
    fit = st.load(Path(__file__).parent / "format_4" / "wells.nc")
    ranges = fit.scales().xs("depth range", level="quantity")
    posterior = fit.idata.posterior
    medians = [posterior["attribute_ranges_2"].median().item(), posterior["depth_range_3"].median().item()]
    np.testing.assert_allclose(ranges["median"], medians, rtol=1e-3)
    assert np.all((ranges["lower"] < [9, 5]) & (ranges["upper"] > [9, 5]))
