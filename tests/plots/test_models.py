from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.covariance.parameters import parameters
from bayes_stlcm.validation.holdout import cross_validate

BASIC = st.ProductSum(st.Exponential(30, sill=2), st.Exponential(6, sill=4), K=0.2)
MODEL = st.LCM(["CO", "NO2"], [BASIC], [[[1, -3], [-3, 25]]])


def test_a_model_over_a_bare_variogram(small_data):
    sample = st.sample_variogram(small_data)
    ax = st.plots.variogram(sample, MODEL, variables=("CO", "NO2"), view="time")
    u, gamma = ax.lines[0].get_data()
    np.testing.assert_allclose(gamma, -3 * 4 * (1 - np.exp(-3 * u / 6)), rtol=2e-3, atol=1e-9)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[1:, 1], sample["gamma"][1:, 0, 0, 1])
    assert st.plots.variograms(sample).shape == (3, 3)


def test_only_a_posterior_has_a_band(bayes_fit, classical_fit):
    fits = {"bayes": bayes_fit, "classical": classical_fit}
    ax = st.plots.variogram(fits)
    assert len(ax.collections) == 2 and [text.get_text() for text in ax.get_legend().texts] == list(fits)
    edge = ax.collections[1].get_paths()[0].vertices
    h = edge[:, 0].max()
    draws = [model.variogram(h, 0)[0, 0] for model in bayes_fit.models(200)]
    np.testing.assert_allclose(np.unique(edge[edge[:, 0] == h, 1]), np.quantile(draws, [0.05, 0.95]))
    assert len(st.plots.variogram_surface(fits).collections) == 5  # the points, two wireframes and a band's two sides


def test_parameters_of_a_model():
    assert st.plots.interaction(MODEL).lines[0].get_xdata() == pytest.approx([0.2 * 4])
    assert st.plots.correlations(MODEL)[0].images[0].get_array()[0, 1] == pytest.approx(-0.6)
    with pytest.raises(st.InputError, match="no integrated basic"):
        st.plots.phi(MODEL)


def test_the_density_of_a_parametric_phi():
    a, density = st.plots.phi(replace(MODEL, basics=[st.Integrated(phi=st.GammaMixing(2, 3))])).lines[0].get_data()
    np.testing.assert_allclose(density, a * stats.gamma.pdf(a, 3, scale=1 / 3))


def test_the_posterior_of_a_free_phi_lies_over_its_prior(classical_fit):
    model = replace(MODEL, basics=[st.Integrated(phi=st.GridMixing([0.3, 1, 3], [1, 1, 1]))])
    rng, groups = np.random.default_rng(0), {}
    for group, counts in (("prior", [1, 1, 1]), ("posterior", [100, 700, 200])):
        draws = {name: np.broadcast_to(value, (1, 50, *np.shape(value))) for name, value in parameters(model).items()}
        draws["phi_1"] = rng.dirichlet(counts, (1, 50))
        dims = {name: ("chain", "draw", *(f"{name}{i}" for i in range(x.ndim - 2))) for name, x in draws.items()}
        groups[group] = xr.Dataset({name: (dims[name], x) for name, x in draws.items()})
    ax = st.plots.phi(st.Fit("bayes", classical_fit.study, model, np.zeros((1, 2)), groups))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [0.1, 0.7, 0.2], atol=0.01)
    prior, posterior = (np.ptp(np.array(bars.get_segments())[..., 1], axis=1) for bars in ax.collections)
    assert (prior > 5 * posterior).all()


def test_series_and_calibration(classical_fit):
    table = cross_validate(classical_fit)
    own = table.query("station == 'S2' and variable == 'CO'")
    np.testing.assert_array_equal(st.plots.series(table, "S2").lines[0].get_ydata(), own["mean"])
    filled, observed = st.plots.series(classical_fit, "S2").lines
    assert len(filled.get_ydata()) == 60 > len(observed.get_ydata()) == len(own)
    inside = table["observed"].between(table["lower"], table["upper"]).mean()
    assert np.interp(0.9, *st.plots.calibration(table).lines[1].get_data()) == pytest.approx(inside)
    with pytest.raises(st.InputError, match="no station"):
        st.plots.series(table, "S99")


def test_K_has_its_interval_from_all_draws_and_lies_over_its_prior(classical_fit):
    rng = np.random.default_rng(0)
    k = {"prior": rng.dirichlet([1, 1, 1], (1, 200)), "posterior": rng.dirichlet([50, 30, 20], (2, 900))}
    groups = {name: xr.Dataset({"k_1": (("chain", "draw", "term"), x)}) for name, x in k.items()}
    ax = st.plots.interaction(st.Fit("bayes", classical_fit.study, MODEL, np.zeros((1, 2)), groups))
    prior, posterior = (x[..., 0] / (x[..., 0] + x[..., 1:].min(axis=-1)) for x in k.values())
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.quantile(posterior, [0.05, 0.95]))
    assert np.ptp(ax.collections[1].get_paths()[0].vertices[:, 0]) == pytest.approx(np.ptp(prior))
    assert [text.get_text() for text in ax.get_legend().texts] == ["prior"]


def test_correlations_of_several_fits_have_a_row_each():
    two = replace(MODEL, basics=[BASIC] * 2, coregionalization=[np.eye(2), [[4, 1], [1, 1]]])
    axes = st.plots.correlations({"one": MODEL, "two": two})
    assert [axes[i, i].images[0].get_array()[0, 1] for i in (0, 1)] == pytest.approx([-0.6, 0.5])
    assert axes[1, 0].get_ylabel() == "two" and not axes[0, 1].axison
    with pytest.raises(st.InputError, match="dict by name"):
        st.plots.correlations([MODEL, two])


def test_a_parametric_phi_has_a_band_without_a_prior_too(classical_fit):
    n = np.linspace(1, 3, 101)
    groups = {"posterior": xr.Dataset({"n_1": (("chain", "draw"), n[None])})}
    model = replace(MODEL, basics=[st.Integrated(phi=st.GammaMixing(2, 3))])
    (line,) = st.plots.phi(st.Fit("bayes", classical_fit.study, model, np.zeros((1, 2)), groups)).lines
    a, density = line.get_data()
    np.testing.assert_allclose(density, np.median(a * stats.gamma.pdf(a, n[:, None] + 1, scale=1 / 3), axis=0))
