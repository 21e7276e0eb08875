"""The demo: the whole job on a simulated network."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_stlcm as st
from bayes_stlcm.data.observations import Data
from bayes_stlcm.files import write_csv
from bayes_stlcm.plots.folder import write_maps

# The paper's grid, in km. Its stations' places and its means are not published: these are made up.
BOUNDS = (684.0, 4455.0, 766.5, 4510.0)
MEANS, THRESHOLDS, UNITS = [2.0, 75.0], {"CO": 2.5, "NO2": 100.0}, {"CO": "mg/m³", "NO2": "µg/m³"}


def puglia_network(seed: int = 0) -> Data:
    """NO2 at 22 stations and CO at 10 for November 2006, simulated from the published model, 5 % missing."""
    rng = np.random.default_rng(seed)
    stations = rng.uniform(np.add(BOUNDS[:2], 3), np.subtract(BOUNDS[2:], 3), (22, 2)).round(2)
    hours = pd.date_range("2006-11-01", periods=720, freq="h")
    data = st.simulate(st.read_model("puglia_2006"), stations, hours, mean=MEANS, seed=seed)
    data = data.subset(((data.variable == 1) | (data.site < 10)) & (rng.random(len(data)) > 0.05))
    return replace(data, values=data.values.round(3), units=UNITS)


def run_demo(folder: Path) -> None:
    """Simulate, fit and map, and leave the table, the fit and the maps in ``folder``."""
    print("These data are SIMULATED from the model of De Iaco, Myers, Palma and Posa (2010, Computers & Geosciences).")
    data = puglia_network()
    print(data, flush=True)
    write_csv(data.to_frame(), folder / "simulated_stations.csv")
    fitted = st.fit(data, seed=1)
    fitted.save(folder / "fit.nc")
    print(fitted, flush=True)
    grid = st.grid(data, pd.date_range("2006-12-01", periods=24, freq="h"), shape=(34, 23), bounds=BOUNDS)
    written = write_maps(fitted.predict(grid, thresholds=THRESHOLDS), data, folder, caption="Simulated data")
    print(f"Wrote the table, the fit and {len(written)} map files for 1 December 2006 to {folder}. Open NO2_mean.png.")
