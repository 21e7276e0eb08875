"""What smoothness, attributes as coordinates and bent effects gain at new stations, and what useless attributes cost.

Usage: python benchmarks/terrain.py [colorado] [atlanta] [pacific] [useless]

Every fourth station of a real network is hidden, and quick fits are made with and without the three parts.
"""

import sys

import numpy as np
import pandas as pd
from common import DATA, held_out, repeat

import bayes_stlcm as st
from bayes_stlcm.adaptation.parts import PARTS

WITHOUT = [part for part in PARTS if part not in ("smoothness", "attributes", "bends")]
NETWORKS, USELESS = 9, [f"useless_{k}" for k in range(12)]
MODEL = st.LCM(
    ["a"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 1, 0)),
        st.ProductSum(st.Exponential(120), st.Exponential(8), k=(1, 0, 0)),
    ],
    [2.25, 25],
)


def real(name):
    """The table, its variable and its covariates."""
    if name == "colorado":
        return pd.read_csv(DATA / "colorado_monthly.csv.gz"), "tmin", ["elevation"]
    if name == "atlanta":
        return pd.read_csv(DATA / "atlanta_pm25.csv.gz"), "pm25", ["ctm", "elevation", "forestcover", "tmp", "wind"]
    cells = pd.read_csv(DATA / "pacific_sst.csv.gz").query("200 < lon < 240 and -12 < lat < 12")
    cells["station"] = np.random.default_rng(0).permutation(len(cells))
    return cells.melt(["station", "lon", "lat"], var_name="time", value_name="sst"), "sst", []


def scores(data, hidden, **options):
    """The RMSE and the coverage at the ``hidden`` values."""
    fit = st.fit(data.subset(~hidden), quick=True, progress=False, **options)
    errors, covered = held_out(fit, data.subset(hidden))
    return np.sqrt(np.mean(errors**2)), covered.mean()


def useless(seed):
    """The RMSE at 40 stations from 20 others, with a dozen random attributes over that without any."""
    rng = np.random.default_rng(seed)
    table = st.simulate(MODEL, rng.uniform(0, 60, (60, 2)), range(100), seed=seed).to_frame()
    table[USELESS] = rng.normal(size=(60, len(USELESS)))[pd.factorize(table["station"])[0]]
    data = st.read_data(table, covariates=USELESS)
    return scores(data, data.site >= 20, covariates=USELESS)[0] / scores(data, data.site >= 20)[0]


if __name__ == "__main__":
    for name in sys.argv[1:] or ("colorado", "atlanta", "pacific", "useless"):
        if name == "useless":
            ratios = np.array(repeat(useless, range(NETWORKS)))
            print(f"useless: RMSE × {ratios.mean():.4f} ± {ratios.std(ddof=1) / np.sqrt(NETWORKS):.4f}")
            continue
        table, variable, covariates = real(name)
        table = table.dropna(subset=variable)
        data = st.read_data(table, variables=[variable], covariates=covariates or None)
        held = np.sort(table["station"].unique())[1::4].astype(str)
        hidden = np.isin(data.stations, held)[data.site]
        for label, adapt in (("default", True), ("without the three parts", WITHOUT)):
            error, coverage = scores(data, hidden, covariates=covariates, adapt=adapt)
            print(f"{name}, {label}: RMSE {error:.4g}, coverage {coverage:.1%}", flush=True)
