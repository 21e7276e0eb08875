"""Spells, and the stations' own ties."""

from dataclasses import replace

import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.adaptation.elsewhere import with_errors_elsewhere
from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.data.targets import Points
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.choice import choose_solver
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.departures import Departures, StationRecord, _Filter, _FilteredPrecision
from bayes_stlcm.solvers.problem import Ensemble, Targets
from bayes_stlcm.solvers.steps import StepLimit

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
FIELD, PARTS = plain.weather(8, 2000), {"scale", "departures"}
NETWORK = plain.weather(16, 1000)
HIDDEN = (FIELD.site == 1) & (FIELD.t % 50 < 6)


def fill_error(values, parts):
    """The root mean squared error in the hidden runs, the same in sds, and what was learned."""
    shown = replace(FIELD, values=values).subset(~HIDDEN)
    record = StationRecord(plain.WEATHER.terms(Reach(128, 1024)), shown, Observed.exactly(shown.values))
    departures = record.learn(parts)
    targets = Targets(FIELD.xy[FIELD.site[HIDDEN]], FIELD.t[HIDDEN], np.ones((HIDDEN.sum(), 1)))
    study, known_mean = Study.of(shown), Ensemble(plain.WEATHER, np.zeros((1, 1, 1)))
    nothing = Departures(np.tile(np.eye(8), (record.group.max() + 1, 1, 1)), 0, np.ones((2000, 8)), np.zeros(8))
    conditioned = choose_solver(study, plain.WEATHER).condition(known_mean, study.conditions, departures or nothing)
    mean, variance, *_ = plain.moments_of(conditioned, targets)
    error = mean - values[HIDDEN]
    return np.sqrt(np.mean(error**2)), np.sqrt(np.mean(error**2 / variance)), departures


def steady_scale(field=FIELD):
    return Scale.learn(field, np.random.default_rng(0).standard_normal(len(field)), np.ones(len(field), bool))


def scale_elsewhere(field, size):
    study = Study.of(replace(field, values=size * field.values))
    left_out = choose_solver(study, plain.WEATHER).without_station(plain.WEATHER, study.observed)
    return with_errors_elsewhere(steady_scale(field), study, *left_out)


def test_the_models_own_data_show_nothing():
    assert fill_error(FIELD.values, PARTS)[2] is None
    assert not steady_scale().matters


@pytest.mark.parametrize("size", [1, 0.6, 1.5])
def test_errors_away_from_the_stations_are_measured(size):
    scale = scale_elsewhere(NETWORK, size)
    assert scale.elsewhere == pytest.approx(size, rel=0.04) and scale.elsewhere_doubt < 0.1


def test_eight_stations_move_them_a_third_of_the_way():
    assert scale_elsewhere(FIELD, 1.5).elsewhere == pytest.approx(1.5 ** (1 / 3), rel=0.04)


@pytest.mark.parametrize("doubt", [0.3, 0.6])
def test_so_is_their_tail(doubt):
    rng, n = np.random.default_rng(0), len(NETWORK)
    errors = np.exp(doubt * (rng.standard_normal(n) - doubt)) * rng.standard_normal(n)
    study = Study.of(replace(NETWORK, values=errors))
    scale = with_errors_elsewhere(steady_scale(NETWORK), study, np.zeros(n), np.ones(n))
    assert (scale.elsewhere, scale.elsewhere_doubt) == (pytest.approx(1, abs=0.04), pytest.approx(doubt, abs=0.04))


def test_a_tie_that_the_model_lacks_fills_gaps_better():
    values = FIELD.values.reshape(8, -1).copy()
    values[1] = 0.9 * values[np.argmax(np.hypot(*(FIELD.xy - FIELD.xy[1]).T))] + 0.3 * values[1]
    (with_it, standardized, _), without = (
        fill_error(values.ravel(), PARTS),
        fill_error(values.ravel(), PARTS - {"departures"})[0],
    )
    assert with_it < 0.75 * without and 0.6 < standardized < 1.2  # drawn towards the LCM, it errs on the safe side


def test_delays_are_still_accepted_with_a_note():
    recipe = Recipe(adapt=["departures", "delays"])
    assert recipe.notes(Study.of(FIELD)) == ["delays are no longer learned, so adapt can do without them"]


def test_a_record_far_smoother_than_the_model_keeps_valid_ties():
    values = FIELD.values.reshape(8, -1)
    values = np.stack([np.roll(values[0], k % 2) for k in range(8)]) + 0.02 * values
    error, _, departures = fill_error(values.ravel(), PARTS)
    assert np.linalg.eigvalsh(departures.ties.astype(complex)).min() > 0 and error < 0.1


def test_the_filtered_precision_is_the_written_out_one():
    rng, basis = np.random.default_rng(0), CosineBasis(12, 12)
    W, scale = rng.normal(size=(12, 2, 2)) + 1j * rng.normal(size=(12, 2, 2)), rng.uniform(1, 2, (12, 2))
    W[0] = W[0].real
    phase = np.pi * np.outer(np.arange(12) + 0.5, np.arange(12)) / 12
    cos, sin = (wave(phase) * np.sqrt(np.where(np.arange(12), 2, 1) / 12) for wave in (np.cos, np.sin))
    dense = sum(
        np.kron(np.outer(cos[:, k], cos[:, k]), W[k].real) - np.kron(np.outer(sin[:, k], cos[:, k]), W[k].imag)
        for k in range(12)
    )
    x, whitener = rng.normal(size=(12, 1, 2)), dense / scale.reshape(-1, 1)
    found = _FilteredPrecision(_Filter(basis, W), scale, np.zeros((12, 2)), StepLimit()).apply(x)
    np.testing.assert_allclose(found.ravel(), whitener.T @ whitener @ x.ravel(), atol=1e-4)


@pytest.fixture(scope="module")
def stormy():
    field = plain.weather(10, 160)
    data = replace(field, values=field.values * np.where(field.t % 80 < 40, 1, 3))
    return st.fit(data, scales=1, transform=None, draws=20, tune=50, progress=False)


def test_intervals_follow_the_spells_and_forecasts_forget_them(stormy):
    sd = stormy.predict(Points(np.full((160, 2), 25.0), np.arange(160.0)))["sd"].values.reshape(2, 2, 40)
    assert 2.3 < sd[:, 1, 5:-5].mean() / sd[:, 0, 5:-5].mean() < 3.6
    factor, doubt = stormy.scale.at(0, np.array([159.0, 165.0, 2000.0]))
    assert factor[0] > factor[2] == pytest.approx(1, abs=0.2) and doubt[0] < doubt[1] < doubt[2]
    table = st.cross_validate(stormy)
    covered = table["observed"].between(table["lower"], table["upper"]).groupby(table["time"] % 80 < 40).mean()
    assert covered.between(0.84, 0.96).all()


def test_hidden_runs_reach_nothing_that_is_learned(stormy, monkeypatch):
    from bayes_stlcm.validation import holdout

    fold, words = holdout._folds(stormy.data, "run", 4, 8, 0)
    runs = np.diff(np.flatnonzero(np.diff(fold[:160])))
    assert "runs of 8" in words and set(runs % 8) == {0}
    monkeypatch.setattr(holdout, "_folds", lambda *_: (np.where(fold == 0, 0, -1), words))
    learner = replace(stormy, options={**stormy.options, "transform": "auto"})
    changed = [np.exp(stormy.data.values / 4 + wrong * (fold == 0)) for wrong in (0, 2)]
    first, second = (st.cross_validate(learner.with_data(replace(stormy.data, values=y)), "run") for y in changed)
    assert np.array_equal(first[["mean", "lower", "upper"]], second[["mean", "lower", "upper"]])
    assert (first["upper"] - first["mean"] > first["mean"] - first["lower"]).all()  # a warp was learned
