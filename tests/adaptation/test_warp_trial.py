"""A learned warp does the maps no harm."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.spatial.distance import cdist

import bayes_stlcm as st
from bayes_stlcm.adaptation import warp_trial
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.observation.warps import BoxCox

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
QUICK = {"quick": True, "scales": 1, "progress": False}


def front(seed, far, near):
    """200 known and 400 hidden values of a smooth survey, which runs from ``far`` to ``near`` at a river's mouth."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (600, 2))
    h = cdist(xy, xy) / 14
    z = np.linalg.cholesky((1 + h + h**2 / 3) * np.exp(-h) + 1e-8 * np.eye(600)) @ rng.normal(size=600)
    values = far + 0.4 * z + (near - far) / (1 + np.exp((xy[:, 0] + 12 * z - 18) / 3))
    table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "a": values})
    return table[:200], table[200:]


@pytest.mark.parametrize(("far", "near"), [(34, 12), (3, 43)])
def test_a_smooth_front_is_mapped_better_than_by_inverse_distance_and_with_honest_intervals(far, near):
    known, hidden = front(0, far, near)
    found = st.fit(known, **QUICK).predict(hidden[["x", "y"]]).squeeze("variable")
    weights = cdist(hidden[["x", "y"]], known[["x", "y"]]) ** -4
    plain = weights @ known.a / weights.sum(axis=1)
    assert np.linalg.norm(found["mean"].values - hidden.a) < 0.7 * np.linalg.norm(plain - hidden.a)
    assert hidden.a.between(found["lower"].values, found["upper"].values).mean() > 0.8


def test_a_harmful_warp_is_dropped_on_every_way_to_a_model():
    known, _ = front(0, 3, 43)
    assert Recipe().study(st.read_data(known)).transforms[0].learned < 0.5
    fit = st.fit(known, **QUICK)
    assert fit.study.transforms[0].linear and fit.study.transforms[0].lower == 0
    assert fit.refit(st.read_data(known[:180]), from_here=True).study.transforms[0].linear
    with pm.Model() as model:
        st.build_model(known, scales=1, adapt=True, priors={"sd_1": pm.LogNormal("noise", -3, 2, shape=1)})
    assert "power" not in model.named_vars


@pytest.mark.parametrize(("far", "near"), [(34, 12), (3, 12)])
def test_the_power_stops_where_the_inverse_would_explode(monkeypatch, far, near):
    """The likelihood asks for a power that flattens the front altogether."""
    monkeypatch.setattr(warp_trial, "CLEARLY_WORSE", np.inf)
    known, _ = front(1, far, near)
    warp = st.fit(known, adapt=["warp", "smoothness"], **QUICK).study.transforms[0]
    bottom, top = warp.forward(np.array([warp.bottom, warp.top]))
    slope_below = warp.bottom - warp.inverse(bottom - 1)
    slope_above = warp.inverse(top + 1) - warp.top
    logarithms_slope = (warp.top + warp.shift) / (warp.centre + warp.shift)
    assert 2.5 < max(slope_below, slope_above / logarithms_slope) <= 3


@pytest.mark.parametrize("power", [-4.0, 0.0, 1e-9, 0.5, 9.0])
def test_the_inverse_holds_at_ends_where_the_curve_is_flat(power):
    warp = BoxCox(power, 0.0, 1.0, 1e-5, 1e5)
    z = warp.forward(np.array([1e-5, 0.3, 4.0, 1e5]))
    with np.errstate(all="raise"):
        y = warp.inverse(z)
    assert y[1:3] == pytest.approx([0.3, 4.0]) and 1e-5 <= y[0] < 0.3 and 4 < y[3] <= 1e5
