import numpy as np
import pandas as pd
import pytest

import bayes_stlcm as st

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.FitWarning")
STEPS = 150
MODEL = st.LCM(
    ["a", "b"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
        st.ProductSum(st.Exponential(25), st.Exponential(3), k=(0.7, 0.2, 0.1)),
        st.ProductSum(st.Exponential(90), st.Exponential(30), k=(0.7, 0.1, 0.2)),
    ],
    [[[0.1, 0.098], [0.098, 0.1]], [[0.5, 0.45], [0.45, 0.5]], [[1, 0], [0, 1]]],
)


def network(sd, seed=0):
    """24 stations whose levels of a and b are independent, with this sd."""
    rng = np.random.default_rng(seed)
    data = st.simulate(MODEL, rng.uniform(0, 50, (24, 2)), range(STEPS), seed=seed)
    levels = sd * rng.standard_normal((24, 2))[data.site, data.variable]
    x, y = data.xy[data.site].T
    names = np.array(data.variables)[data.variable]
    return pd.DataFrame({"x": x, "y": y, "time": data.t, "variable": names, "value": data.values + levels})


def fitted(table, **options):
    return st.fit(table, sampler="laplace", draws=200, period=0, progress=False, **options)


@pytest.mark.long
def test_a_place_next_door_to_a_station_is_as_uncertain_as_the_levels_make_it():
    table = network(1.0)
    beside = table[table["time"] == 30][["x", "y", "time"]].drop_duplicates().assign(x=lambda t: t["x"] + 0.01)
    # Its error holds its own level, some doubt about the station's, and noise.
    assert 0.95 < fitted(table, adapt=["levels"]).predict(beside)["sd"].mean() < 1.5
    assert fitted(table, adapt=False).predict(beside)["sd"].mean() < 0.95


def test_a_network_without_levels_gets_none():
    assert "level_sd" not in fitted(network(0.0), adapt=["levels"]).idata.posterior


def test_a_rare_variable_borrows_its_levels_from_the_others():
    table = network(0.0)
    table = table[(table["variable"] == "a") | table["x"].isin(table["x"].unique()[:2])]
    level = np.sqrt(np.diag(fitted(table, adapt=["levels"]).model.coregionalization[-1]))
    between = table[table["variable"] == "a"].groupby("x")["value"].mean().std()
    assert level[0] == 0
    assert between / 2 < level[1] < 2 * between
