"""Attributes as coordinates, against a covariance written from the formula."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import bayes_stlcm as st
from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import wave_field
from bayes_stlcm.covariance.lcm import Sites
from bayes_stlcm.covariance.model_file import model_from_text, model_to_text
from bayes_stlcm.solvers.choice import choose_solver

SPACE = st.Smoothed(40, 4, attribute_ranges=[900], ratio=0.5, angle=90)
MODEL = st.LCM(
    ["a"],
    [st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)), st.ProductSum(SPACE, st.Exponential(6), k=(0.6, 0.3, 0.1))],
    [0.1, 2.0],
    attributes=["height"],
)
COLUMNS = ["x", "y", "height", "time"]


def covariance(first, second):
    dx, dy, dz, u = (first[name].to_numpy()[:, None] - second[name].to_numpy() for name in COLUMNS)
    r2 = (dx / 40) ** 2 + (dy / 20) ** 2 + (dz / 900) ** 2
    space, time = np.exp(-3 * (np.sqrt(r2 + 0.01) - 0.1) / (np.sqrt(1.01) - 0.1)), np.exp(-np.abs(u) / 2)
    return 2 * (0.6 * space * time + 0.3 * space + 0.1 * time) + 0.1 * (r2 == 0) * (u == 0)


def table(stations, times, seed):
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame(rng.uniform(0, [30, 30, 1000], (stations, 3)), columns=COLUMNS[:3])
    d = sites.reset_index(names="station").merge(pd.DataFrame({"time": np.arange(times, dtype=float)}), how="cross")
    return d.assign(a=np.linalg.cholesky(covariance(d, d)) @ rng.normal(size=len(d)))


def conditional(known, targets):
    weights = np.linalg.solve(covariance(known, known), covariance(known, targets))
    return weights.T @ known.a, covariance(targets, targets) - covariance(targets, known) @ weights


def kriged(known):
    return st.krige(known, MODEL, mean=0, variables=["a"], covariates=["height"])


KNOWN, TARGETS = table(12, 8, 0), table(4, 2, 1)[COLUMNS]
LAYOUTS = {"regular": KNOWN, "irregular": KNOWN.assign(time=KNOWN.time + KNOWN.station / 17.3)}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("options", [{}, {"search": st.Search(max_primary=96), "kind": "simple"}])
def test_cokriging_is_exact(layout, options):
    found = kriged(LAYOUTS[layout]).predict(TARGETS, **options).sel(variable="a")
    mean, errors = conditional(LAYOUTS[layout], TARGETS)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(errors), atol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_draws_have_the_conditional_covariance(layout):
    found = kriged(LAYOUTS[layout]).predict(TARGETS, draws=300).sel(variable="a")
    mean, errors = conditional(LAYOUTS[layout], TARGETS)
    draws = found["draws"].transpose("draw", ...).values
    white = np.linalg.solve(np.linalg.cholesky(errors), (draws - mean).T)
    np.testing.assert_allclose(white @ white.T / 300, np.eye(len(TARGETS)), atol=0.27)


def test_a_target_at_a_station_is_that_station_whatever_its_attribute():
    found = kriged(KNOWN).predict(KNOWN[COLUMNS][:3].assign(height=500.0)).sel(variable="a")
    np.testing.assert_allclose(found["mean"], KNOWN.a[:3], atol=1e-6)


def test_a_grid_takes_its_attribute_from_the_raster():
    fit, heights = kriged(KNOWN), np.linspace(0, 1000, 12).reshape(4, 3)
    grid = st.grid(fit.data, [3.0], shape=(3, 4), covariates={"height": heights})
    nodes = pd.DataFrame(grid.xy, columns=["x", "y"]).assign(height=heights.ravel(), time=3.0)
    np.testing.assert_allclose(fit.predict(grid)["mean"].values.ravel(), conditional(KNOWN, nodes)[0], atol=1e-6)


@pytest.mark.parametrize(("engine", "tolerance"), [("dense", 1e-8), ("spectral", 1.0)])
def test_likelihoods_see_the_attribute(engine, tolerance):
    study = kriged(KNOWN).study
    chosen = choose_solver(study, MODEL, engine).engine
    tables = chosen.lags.tables(MODEL.terms(chosen.lags.reach), np.zeros((2, 1)))
    expected = multivariate_normal(cov=covariance(KNOWN, KNOWN)).logpdf(KNOWN.a)
    assert chosen.given(study.observed)(tables)[0] == pytest.approx(expected, abs=tolerance)


def test_random_waves_have_the_covariance():
    sites = Sites(TARGETS[COLUMNS[:3]].to_numpy(), TARGETS.time.to_numpy(), np.zeros(len(TARGETS), dtype=int))
    rng = np.random.default_rng(0)
    draws = np.array([wave_field(MODEL.terms(Reach(64, 8)), sites, rng) for _ in range(500)])
    white = np.linalg.solve(np.linalg.cholesky(covariance(TARGETS, TARGETS)), draws.T)
    np.testing.assert_allclose(white @ white.T / 500, np.eye(len(TARGETS)), atol=0.21)


@pytest.mark.parametrize("kind", [st.Exponential, st.Gaussian, st.Matern, lambda *r, **k: st.Smoothed(*r, 3, **k)])
def test_frequencies_give_the_correlation_in_four_dimensions(kind):
    structure, lag = kind(10, attribute_ranges=[100, 1], ratio=0.5, angle=30), np.array([1.0, -2.0, 20.0, 0.3])
    frequencies = structure.frequencies(np.random.default_rng(0), 100_000)
    assert np.cos(frequencies @ lag).mean() == pytest.approx(structure.at(*lag), abs=0.008)


def test_a_model_file_of_format_2_keeps_opening():
    model = st.read_model(Path(__file__).parent / "format_2.toml")
    assert model.attributes == ("height",)
    assert model.basics == MODEL.basics
    assert model_from_text(model_to_text(model)).basics == MODEL.basics


def test_only_models_that_need_format_2_are_written_in_it():
    assert model_to_text(MODEL).startswith("format = 2\n")
    assert model_to_text(st.read_model("milan_1999")).startswith("format = 1\n")


def test_a_saved_fit_keeps_its_attributes(tmp_path):
    kriged(KNOWN).save(tmp_path / "fit.nc")
    found = st.load(tmp_path / "fit.nc").predict(TARGETS).sel(variable="a")
    np.testing.assert_allclose(found["mean"], conditional(KNOWN, TARGETS)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: replace(MODEL, attributes=()), "names 0 attributes"),
        (lambda: st.Exponential(1, attribute_ranges=[0]), "attribute_ranges"),
        (lambda: st.ProductSum(SPACE, SPACE, k=(1, 0, 0)), "in space only"),
        (lambda: st.krige(KNOWN, MODEL, variables=["a"]), "not among the covariates"),
        (lambda: kriged(KNOWN.assign(height=KNOWN.height + KNOWN.time)).predict(TARGETS), "does not change"),
        (lambda: st.fit(KNOWN, model=MODEL, covariates=["height"], engine="vecchia"), "Vecchia likelihood cannot"),
        (lambda: st.fit(KNOWN, "classical", model=MODEL, covariates=["height"], refine=True), "refinement cannot"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(st.InputError, match=words):
        call()
