"""A model with depth, and its covariance in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayes_stlcm as st

MODEL = st.LCM(
    ["a"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(0.6, 0.4, 0)),
        st.ProductSum(st.Exponential(300, attribute_ranges=[9]), st.Exponential(12), k=(0.6, 0.3, 0.1)),
        st.ProductSum(st.Layered(5), st.Exponential(20), k=(1, 0, 0)),
    ],
    [0.05, 1.0, 0.4],
    attributes=["depth"],
)


def covariance(one, other):
    """Between the rows of two tables."""
    across = cdist(one[["x", "y"]], other[["x", "y"]])
    down, lag = (cdist(one[[name]], other[[name]]) for name in ("depth", "time"))
    space, time = np.exp(-3 * np.hypot(across / 300, down / 9)), np.exp(-3 * lag / 12)
    noise = ((across == 0) & (down == 0)) * (0.03 * (lag == 0) + 0.02)
    return noise + 0.6 * space * time + 0.3 * space + 0.1 * time + 0.4 * np.exp(-3 * down / 5 - 3 * lag / 20)


def wells(count, steps, own_times=False, own_depths=False, seed=0):
    """A table of so many wells with four screens each, simulated about a mean of 0."""
    rng = np.random.default_rng(seed)
    well, screen, step = np.indices((count, 4, steps)).reshape(3, -1)
    xy = rng.uniform(0, 400, (count, 2)).round()
    depth = np.array([1.0, 2.5, 4.0, 7.0])[screen] + own_depths * rng.uniform(0, 1, (count, 4, steps)).ravel()
    time = step + own_times * rng.uniform(0, 1, (count, steps))[well, step]
    table = pd.DataFrame({"station": well, "x": xy[well, 0], "y": xy[well, 1], "depth": depth, "time": 1.0 * time})
    return table.assign(a=np.linalg.cholesky(covariance(table, table)) @ rng.standard_normal(len(table)))
