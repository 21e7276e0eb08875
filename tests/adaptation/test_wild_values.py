"""Tails, suspects and witnesses, under the known model."""

from dataclasses import replace

import numpy as np
import plain
import pytest

from bayes_stlcm.adaptation.update import updated
from bayes_stlcm.adaptation.wild_values import with_witnesses
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.observation.spells import folds_of
from bayes_stlcm.solvers.choice import choose_solver

FIELD = plain.weather(10, 110)
NEAREST = np.argsort(np.hypot(*(FIELD.xy - FIELD.xy[0]).T))[:2]


def judged(values):
    study = Recipe(transform=None, adapt=["faults"], period=0).study(replace(FIELD, values=values))
    solver = choose_solver(study, plain.WEATHER)
    for parts in ({"faults"}, {"faults", "tails"}, {"faults"}):
        study = updated(study, solver, plain.WEATHER, np.zeros((1, 1)), parts)
    return with_witnesses(study)


def test_gaussian_values_stay_exact():
    study = judged(FIELD.values)
    assert not study.observation.families[0].tail and not study.observed.own_noise.any()


def test_wild_noise_loses_its_weight_by_degrees():
    rng = np.random.default_rng(0)
    wild = 2.5 * rng.standard_normal(len(FIELD)) * (rng.random(len(FIELD)) < 0.06)
    study = judged(FIELD.values + wild)
    assert 0.03 < sum(study.observation.families[0].tail.chances) < 0.15 and study.fault.sum() <= 1
    noise = [np.median(study.observed.own_noise[(low <= abs(wild)) & (abs(wild) <= low + 1)]) for low in (0, 1.5, 4)]
    assert 0 == noise[0] < noise[1] < noise[2]


def test_bursts_that_last_are_the_fields_and_keep_their_weight_in_maps():
    rng = np.random.default_rng(0)
    bursts = np.repeat(rng.random(len(FIELD) // 5) < 0.06, 5)
    study = judged(FIELD.values + 1.8 * bursts * rng.standard_normal(len(FIELD)))
    assert not study.observation.families[0].tail
    assert not study.conditions.observed.own_noise[study.fault == 0].any()


@pytest.mark.parametrize("height", [12, 40, 3000])
def test_a_peak_is_real_at_any_height_if_two_instruments_see_it(height):
    alone, shared = (np.isin(FIELD.site, sites) & (FIELD.t == 50) for sites in (NEAREST[:1], NEAREST))
    assert np.array_equal(judged(FIELD.values + height * alone).fault > 0, alone)
    study = judged(FIELD.values + height * shared)
    assert not study.fault.any()
    np.testing.assert_array_equal(study.conditions.observed.values[shared], study.data.values[shared])
    assert (study.observed.own_noise[shared] > 10).all()  # and yet it does not set the parameters


def test_the_groups_of_stations_do_not_depend_on_their_order_or_on_north():
    xy, order = FIELD.xy, np.random.default_rng(0).permutation(10)
    turned = replace(FIELD, xy=xy[order] @ [[0.6, 0.8], [-0.8, 0.6]] + 1e3)
    assert np.array_equal(folds_of(turned), folds_of(FIELD)[order])
