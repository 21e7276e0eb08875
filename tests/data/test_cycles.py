from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_stlcm as st
from bayes_stlcm.data.cycles import detected_cycles


def hourly(seed):
    xy = np.random.default_rng(seed).uniform(0, 50, (5, 2))
    return st.simulate(st.read_model("puglia_2006"), xy, pd.date_range("2020-01-01", periods=500, freq="h"), seed=seed)


@pytest.mark.parametrize("seed", range(5))
def test_no_cycle_is_found_in_a_smooth_spectrum(seed):
    assert detected_cycles(hourly(seed), 4) == []


def test_a_harmonic_brings_its_slower_ones():
    data = hourly(0)
    assert detected_cycles(replace(data, values=data.values + np.cos(2 * np.pi * data.t / 12)), 4) == [24, 12]
