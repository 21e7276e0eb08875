"""What is found before any covariance is known."""

from dataclasses import replace

import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.adaptation.marginals import bounds_of, first_warp
from bayes_stlcm.adaptation.report import suspects
from bayes_stlcm.fits.recipe import Recipe

GAUSSIAN = plain.weather(12, 100)
Z, NONE = GAUSSIAN.values, np.zeros(0)


def seen(values, **options):
    return Recipe(**options).study(replace(GAUSSIAN, values=values))


def test_gaussian_data_are_left_as_they_are():
    study = seen(Z)
    assert (
        study.transforms[0].linear and study.exact.all() and not study.fault.any() and study.trend.names == ["constant"]
    )


@pytest.mark.parametrize(("values", "power"), [(np.exp(Z), 0), ((Z + 5) ** 2, 0.5)])
def test_a_first_warp_is_near_the_true_one(values, power):
    warp = seen(values).transforms[0]
    assert warp.power == pytest.approx(power, abs=0.2) and warp.lower == 0
    assert (
        seen(values, transform=None).transforms[0].linear and seen(values, adapt=False).transforms[0].lower == -np.inf
    )


@pytest.mark.parametrize(
    ("values", "unit", "bounds"),
    [
        (Z, "", (-np.inf, np.inf)),
        (1000 + Z, "", (-np.inf, np.inf)),
        (np.maximum(Z, 0), "", (0, np.inf)),
        (np.minimum(90 + 8 * Z, 100).round(), "", (-np.inf, 100)),
        (np.maximum(Z + 2, 1), "", (1, np.inf)),
        (Z - Z.min() + 0.1, "°C", (-np.inf, np.inf)),
    ],
)
def test_bounds(values, unit, bounds):
    assert bounds_of(values, NONE, unit, False) == bounds


@pytest.mark.parametrize(
    ("values", "step"), [(Z, 0), (Z.round(3), 0), (Z.round(1), 0.1), (0.254 * (4 * Z).round(), 0.254)]
)
def test_only_coarse_rounding_counts(values, step):
    warp = seen(values).transforms[0]
    assert warp.resolution == step and warp.reported(np.array(0.47)) == {0: 0.47, 0.1: 0.5, 0.254: 0.508}[step]


def test_given_bounds_win_and_wrong_ones_are_refused():
    study = seen(Z, bounds={"Z": (None, 1)}, adapt=False)
    assert np.array_equal(study.side, Z >= 1) and study.data.values.max() > 1
    for wrong in ({"z": (3, 2)}, {"z": 3}, {"z": (50, 60)}, {"y": (0, 1)}):
        with pytest.raises(st.InputError, match="bounds"):
            seen(Z, bounds=wrong)
    with pytest.raises(st.InputError, match="cannot adapt 'wind'"):
        seen(Z, adapt=["wind"])


def test_a_stuck_sensor_and_a_copied_station_are_listed():
    values = np.where((GAUSSIAN.site == 4) & (GAUSSIAN.t >= 20) & (GAUSSIAN.t < 32), 0.3, Z.round(2))
    values[GAUSSIAN.site == 9] = values[GAUSSIAN.site == 1]
    found = suspects(seen(values))[["station", "start", "end", "reason"]].values.tolist()
    assert found == [["S5", 20, 31, "stuck sensor"], ["S10", 0, 99, "copy of another station"]]


@pytest.mark.parametrize("values", [np.maximum(Z - 0.8, 0), Z.round(), np.maximum(Z, 0.5).round(1)])
def test_dry_spells_and_coarse_readings_are_no_faults(values):
    assert seen(values).fault.max() <= 1


def test_a_trend_is_found_under_a_season_and_a_season_under_a_trend():
    season = 3 * np.sin(2 * np.pi * GAUSSIAN.t / 12)
    assert {"time", "cos(12)"} <= set(seen(Z + season + 0.3 * GAUSSIAN.t).trend.names)
    assert "time" not in seen(Z + season).trend.names


def seasons(values):
    """20 stations for ten years of months; ``values`` takes the season (−1 in winter) and a correlated field."""
    rng = np.random.default_rng(0)
    xy, t = rng.uniform(0, 50, (20, 2)), np.arange(120)
    field = np.linalg.cholesky(np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 30)) @ rng.normal(size=(20, 120))
    data = st.Data.from_arrays(xy, t, values(-np.cos(np.pi * t / 6), field)[None], ["a"])
    return first_warp(data, np.ones(len(data), dtype=bool))


def test_larger_errors_in_winter_are_no_skew():
    assert seasons(lambda season, field: 5 + 10 * season + 1.5 * np.exp(-0.4 * season) * field) is None


def test_a_skewed_amount_with_a_season_keeps_its_warp():
    assert seasons(lambda season, field: np.exp(3 + season + 0.4 * field)).power < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_heavy_tails_on_both_sides_are_no_skew(seed):
    assert seen(300 + Z + np.random.default_rng(seed).standard_t(2.5, Z.size)).transforms[0].linear


def test_a_lone_station_shows_its_skew():
    lone = replace(GAUSSIAN, values=np.exp(Z)).subset(GAUSSIAN.site == 0)
    assert first_warp(lone, np.ones(len(lone), dtype=bool)).power < 0.4


def test_a_skewed_covariate_does_not_warp_what_it_explains():
    traffic = np.random.default_rng(0).lognormal(0, 0.7, Z.size)
    data = replace(GAUSSIAN, values=10 + Z + 5 * traffic, covariates={"traffic": traffic})
    assert Recipe(covariates=["traffic"]).study(data).transforms[0].linear
    assert not Recipe().study(data).transforms[0].linear
