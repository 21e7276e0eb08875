import gc
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import bayes_stlcm as st

os.environ.setdefault("MPLBACKEND", "Agg")
# For the workers, which start later and each have a core: more threads for BLAS would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000, 20, 100)  # PyTensor's graphs would otherwise set off a collection at every turn
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which the repository does not hold."""
    folder = Path(os.environ.get("STLCM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent: set STLCM_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def small_data():
    """Two variables at 8 stations (CO at 6 of them) for 60 hours, with 10 % missing."""
    rng = np.random.default_rng(0)
    hours = pd.date_range("2006-11-01", periods=60, freq="h")
    data = st.simulate(st.read_model("puglia_2006"), rng.uniform(0, 40, (8, 2)), hours, mean=[3, 100], seed=1)
    return data.subset(((data.variable == 1) | (data.site < 6)) & (rng.random(len(data)) > 0.1))


@pytest.fixture(scope="session")
def classical_fit(small_data):
    return st.fit(small_data, method="classical", procedure="marginal", scales=1)


@pytest.fixture(scope="session")
def bayes_fit(small_data):
    with pytest.warns(st.FitWarning, match="effective sample size"):
        return st.fit(small_data, draws=150, tune=150, seed=1, progress=False)


@pytest.fixture(scope="session")
def gstat():
    """Skips unless R has gstat and spacetime."""
    check = ["Rscript", "-e", "library(gstat); library(spacetime)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("R with gstat and spacetime is not installed")
