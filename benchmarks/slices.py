"""The CPU time of quick and default fits to whole slices of real data, and whether they warn.

Usage: python benchmarks/slices.py [--quick] [--seed N] [ROW ...]

Without rows it takes the nine small networks. "noaa", "colorado" and "pacific" are a country's, and take minutes each.
"""

import argparse
import time

import numpy as np
import pandas as pd
from common import DATA, peak_gb
from threadpoolctl import threadpool_limits

import bayes_stlcm as st


def madrid(variables, days=(1, 28), stations=slice(None)):
    """Some days of February 2019, at some of the stations in the order of their number of values."""
    table = pd.read_csv(DATA / "madrid_hourly_2019_02.csv.gz", parse_dates=["time"])
    table = table.loc[table["time"].dt.day.between(*days), ["station", "lon", "lat", "time", *variables]]
    counts = table.groupby("station").count().sum(axis=1)
    return table[table["station"].isin(counts.sort_values(ascending=False, kind="stable").index[stations])]


def veneto():
    table = pd.read_csv(DATA / "veneto_weekly.csv.gz")
    return table[table["station"].isin(table["station"].unique()[::4])].groupby("station").head(300)


def moving_sensor():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": rng.integers(12, 30, 300).cumsum()})
    table = table.eval("x = 3 * sin(time / 310)").eval("y = 3 * sin(time / 437)")
    return table.assign(a=table.eval("30 + 5 * sin(x + time / 3000) * cos(y)") + rng.normal(size=300))


def solutes():
    table = pd.read_csv(DATA / "groundwater.csv.gz")
    return table[table["variable"].isin(["Ethylbenzene", "Toluene", "TPH"])]


CITIES = {
    "two": ("Madrid: two pollutants for five days", lambda: madrid(["no2", "co"], (11, 15))),
    "three": ("three for two weeks", lambda: madrid(["no2", "o3", "pm10"], (15, 28))),
    "four": ("four at nine stations", lambda: madrid(["no2", "o3", "co", "so2"], stations=slice(9))),
    "five": (
        "five at every other station",
        lambda: madrid(["no", "no2", "o3", "pm10", "pm25"], stations=slice(0, None, 2)),
    ),
    "seven": ("all seven for a month", lambda: madrid(["no", "no2", "o3", "pm10", "pm25", "co", "so2"])),
    "veneto": ("Veneto: six weekly variables", veneto),
    "groundwater": ("three solutes in groundwater, with many non-detects", solutes),
    "sensor": ("one simulated moving sensor", moving_sensor),
    "atlanta": (
        "Atlanta, mostly sampled every third day",
        lambda: pd.read_csv(DATA / "atlanta_pm25.csv.gz")[["station", "x", "y", "time", "pm25"]],
    ),
}
COUNTRIES = {
    "noaa": ("NOAA: a year of days", lambda: DATA / "noaa_daily_1993.csv.gz"),
    "colorado": ("Colorado: 914 series × 156 months", lambda: DATA / "colorado_monthly.csv.gz"),
    "pacific": ("the Pacific: 2,261 cells × 399 months", lambda: DATA / "pacific_sst.csv.gz"),
}


def cpu_timed(call, *arguments, **options):
    start = time.process_time()
    return call(*arguments, **options), time.process_time() - start


def cells(data, quick, seed):
    fit, seconds = cpu_timed(st.fit, data, quick=quick, seed=seed, progress=False)
    report = fit.report
    if quick:
        return [f"{seconds:.0f}{', with a warning' * bool(report['warnings'])}"]
    chains = "no chains"
    if "r_hat" in report:
        chains = f"{report['r_hat']:.3f}, {min(report['ess'], report['ess_tail']):.0f}"
    reasons = {"draws": bool(report.get("short")), "exactness": bool(report.get("too_far"))}
    warned = ", ".join(name for name, holds in reasons.items() if holds) or ("yes" if report["warnings"] else "no")
    return [f"{seconds:.0f}", chains, f"{report['shift_error']:.2f}" if "shift_error" in report else "exact", warned]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(CITIES))
    parser.add_argument("--quick", action="store_true", help="leave out the default fits")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        unit = min(cpu_timed(np.linalg.cholesky, np.eye(5000) + 1)[1] for _ in range(3))
    print(f"A Cholesky factorization of 5,000 rows takes {unit:.2f} CPU seconds.\n")
    st.fit(madrid(["no2"], (1, 2), slice(8)), scales=1, progress=False)  # loads the compiled kernels
    print("| Data | Values | Quick, s | Default, s | R-hat, least ESS | Error of its check, sd | Warns |")
    print("| --- " * 7 + "|")
    for name in arguments.rows:
        words, source = (CITIES | COUNTRIES)[name]
        data = st.read_data(source())
        found = cells(data, True, arguments.seed) + ([] if arguments.quick else cells(data, False, arguments.seed))
        print(f"| {words} | {len(data) + len(data.censored):,} | {' | '.join(found)} |", flush=True)
    print(f"\nThe peak memory is {peak_gb():.2f} GB.")
