"""The study of De Iaco, Myers, Palma and Posa (2010) from parameter files, on data simulated from its model.

Usage: python benchmarks/cok2st_study.py [SEED]

CO at 10 and NO2 at 22 stations for 720 hours; REMOVEMULT; COK2ST for the next 24 hours on a 34 × 23 grid;
then the cycle of CO is put back, with its amplitude cokriged in space.
"""

import sys
import tempfile
import time
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.covariance.marginals import Constant, Exponential, Nugget, Spherical
from bayes_stlcm.covariance.model_file import read_model
from bayes_stlcm.data.observations import Data
from bayes_stlcm.gslib.cok2st import run_cok2st
from bayes_stlcm.gslib.removemult import run_removemult
from bayes_stlcm.prediction.neighbourhood import local_cokriging
from bayes_stlcm.prediction.simulation import simulate
from bayes_stlcm.readers.sources.geoeas import MISSING, read_geoeas, write_geoeas

MODEL = read_model("puglia_2006").in_units("m", "h")
# The amplitudes' model is the paper's. It prints no means, so these are chosen to keep most values positive.
AMPLITUDES = LCM(
    MODEL.variables,
    [ProductSum(s, Constant(), k=(1, 0, 0)) for s in (Nugget(), Spherical(28000), Exponential(45000))],
    [[[0.003, 0.2], [0.2, 14]], [[0.016, 0.016], [0.016, 6]], [[0.0247, 0.33], [0.33, 15]]],
)
MEANS, MEAN_AMPLITUDES = np.array([2.0, 70.0]), np.array([0.6, 18.0])
PAST, NEXT_DAY = np.arange(7297, 8017), np.arange(8017, 8041)
NODES = np.array([(684000 + 2500 * i, 4455000 + 2500 * j) for j in range(23) for i in range(34)], dtype=float)

REMOVEMULT = "START OF PARAMETERS:\nraw.dat\n1 2 3 4\nadjusted.dat\n2\n" + "".join(
    f"{column}\n-9. 1.0e21\n5\n24\n60\n1\n1\n7297 8017\n" for column in (5, 6)
)
COK2ST = r"""START OF PARAMETERS:
adjusted.dat        \ written by REMOVEMULT
2
2 3 4 7 5           \ CO is the primary
-0.01 1.0e21
0                   \ on a grid
unused.dat
2 3 4 7 0
0
unused.dat
4
0
unused.dbg
maps.dat
34 684000 2500
23 4455000 2500
24 8017 1.0
1 1 1
2 10 6
20000 20000 180
20000 20000 180
0 0 0
2                   \ traditional ordinary cokriging
0 0
3
1
"""


def variogram_entries() -> str:
    """The model in COK2ST's layout."""
    codes, lines = {"nugget": 0, "spherical": 1, "exponential": 2}, []
    for a, b in combinations_with_replacement(range(2), 2):
        lines.append(f"{a + 1} {b + 1}")
        for basic, B in zip(MODEL.basics, MODEL.coregionalization, strict=True):
            nuggets, structures = [], []
            for shift, (s,) in ((0, basic.space.structures), (5, basic.time.structures)):
                sill, code = B[a, b] * s.sill, codes[s.kind]
                nuggets.append(0 if code else sill)
                structures += [f"{code + shift} {sill} 0 0 0", f"3*{s.range}"] if code else ["0 0 0 0 0", "0 0 0"]
            lines += [f"2 {nuggets[0]}", *structures, f"{nuggets[1]} {B[a, b] * basic.global_sill}"]
    return "\n".join(lines) + "\n"


def diurnal(t: np.ndarray) -> np.ndarray:
    """The standardized cycle, eq. 30."""
    return 0.75 * np.cos(2 * np.pi * (t + 2.6) / 12) + 0.32 * np.cos(2 * np.pi * (t + 2.6) / 24)


def write_inputs(folder: Path, seed: int) -> np.ndarray:
    """Write the data, 5 % of them missing, and both parameter files. Returns the true CO, shape (24, nodes)."""
    rng, t = np.random.default_rng(seed), np.concatenate([PAST, NEXT_DAY])
    xy = np.vstack([rng.uniform(NODES[0], NODES[-1], (22, 2)), NODES])
    amplitude = simulate(AMPLITUDES, xy, [0], mean=MEAN_AMPLITUDES, seed=seed + 1).values.reshape(2, -1, 1)
    values = simulate(MODEL, xy, t, mean=MEANS, seed=seed).values.reshape(2, len(xy), -1) + amplitude * diurnal(t)
    seen = np.where(rng.uniform(size=(2, 22, PAST.size)) < 0.05, np.nan, values[:, :22, : PAST.size])
    seen[0, 10:] = np.nan
    code = np.repeat(np.arange(22), PAST.size)
    table = {"code": code + 1, "x": xy[code, 0], "y": xy[code, 1], "t": np.tile(PAST, 22)}
    write_geoeas(
        pd.DataFrame({**table, "NO2": seen[1].ravel(), "CO": seen[0].ravel()}), folder / "raw.dat", "Simulated"
    )
    (folder / "removemult.par").write_text(REMOVEMULT)
    (folder / "cok2st.par").write_text(COK2ST + variogram_entries())
    return values[0, 22:, PAST.size :].T


def cycle_on_grid(adjusted: pd.DataFrame) -> np.ndarray:
    """β(t) · V(s) of CO on the next day, shape (24, nodes), by the four steps of the paper's section 3."""
    day = adjusted[adjusted.t < PAST[24]].replace(MISSING, np.nan)
    cycles = np.stack([day[f"{name} cycle"].to_numpy().reshape(-1, 24) for name in MODEL.variables])
    amplitude = cycles.std(axis=-1, keepdims=True)
    spectrum = np.fft.rfft(np.nanmean(cycles[0] / amplitude[0], axis=0))
    beta = np.fft.irfft(spectrum[:3], 24)  # the periods of 24 and 12 hours
    stations = Data.from_arrays(day[["x", "y"]].to_numpy()[::24], [0], amplitude, MODEL.variables)
    targets = Sites(NODES, np.zeros(len(NODES)), np.zeros(len(NODES), dtype=int))
    return np.outer(beta[(NEXT_DAY - PAST[0]) % 24], local_cokriging(AMPLITUDES, stations, targets, kind="ordinary")[0])


def main(seed: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = write_inputs(folder, seed)
        start = time.perf_counter()
        print(run_removemult(folder / "removemult.par"))
        print(run_cok2st(folder / "cok2st.par"))
        level, variance = read_geoeas(folder / "maps.dat").replace(MISSING, np.nan).to_numpy().T.reshape(2, 24, -1)
        maps = level + cycle_on_grid(read_geoeas(folder / "adjusted.dat"))
        seconds = time.perf_counter() - start
    known = np.isfinite(maps)
    print(f"24 maps of 34 × 23 nodes in {seconds:.1f} s, without the simulation (target: under 20 s)")
    for label, estimate in (("with the cycle", maps), ("without the cycle", level)):
        print(f"RMSE of CO {label}: {np.sqrt(np.mean((estimate - truth)[known] ** 2)):.3f} mg/m³")
    print(f"root mean cokriging variance: {np.sqrt(variance[known].mean()):.3f}; sd of the truth: {truth.std():.3f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 0)
