"""The default fit of a Milan-size network, the same at ten times the length, and 200 posterior maps.

Usage: python benchmarks/milan.py [fit], where "fit" stops after the first.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import against_truth, apart, diagnostics, milan, peak_gb, timed

import bayes_stlcm as st


def fit_record(hours, path):
    data, test = milan(hours)
    fit, seconds = timed(st.fit, data, progress=False)
    print(f"85 series × {hours} hours: {seconds:.0f} s, {peak_gb():.2f} GB; {diagnostics(fit)}")
    if path:
        fit.save(path)
        against_truth(fit, st.krige(data, "milan_1999", mean=[3, 80]), test)
    return seconds, peak_gb()


def draw_maps(path):
    fit = st.load(path)
    grid = st.grid(fit.data, pd.date_range("1999-03-01", periods=24, freq="h"), shape=(100, 100))
    maps, seconds = timed(fit.predict, grid, draws=200)
    print(f"200 maps of 100 × 100 × 24 × 2 values: {seconds:.0f} s, {peak_gb():.2f} GB ({maps.attrs['method']})")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.nc"
        short = apart(fit_record, 672, path)
        if "fit" in sys.argv:
            sys.exit()
        apart(draw_maps, path)
        time, memory = np.divide(apart(fit_record, 6720, None), short)
        print(f"ten times the record takes {time:.2f} × the time and {memory:.2f} × the memory")
