"""What adapting adds on real data, for gaps and new stations.

Usage: python benchmarks/adapting.py [--gaps] [SET ...]

Every fourth station, the last day, and a tenth of the rest in runs are hidden at once. Each row is scored on the
same sample of them. The fits are quick ones, whose predictions are as good as the default's. With --gaps, only the
adapted fit's gaps are scored.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import DATA, aqi36, every_fourth, real, repeat

import bayes_stlcm as st
from bayes_stlcm.fits.conditioning import conditioned
from bayes_stlcm.validation.holdout import predicted_columns
from bayes_stlcm.validation.scoring import scored_table

QUICK = {"quick": True, "seed": 1, "progress": False}
LATER = {
    "+ scale": ["scale"],
    "+ ties (default)": ["scale", "departures"],
}
SCORED_TIMES = 40  # at the new stations


def table(name):
    if name == "aqi36":
        return st.read_data(aqi36("pm25").query("time < '2014-08-01'"))
    if name == "noaa":
        return real("noaa_year").select(["Tmax"])
    if name == "veneto":
        return real("veneto").select(["tmax"])
    if name == "rain":
        rain = pd.read_csv(DATA / "noaa_rain_1993.csv.gz").query("'1993-04-01' <= time < '1993-08-01'")
        return st.read_data(rain.assign(rain=25.4 * rain["rain"]))
    if name == "groundwater":
        return st.read_data(DATA / "groundwater.csv.gz", variables=["Ethylbenzene", "Toluene"])
    return real(name)


def split(data):
    """Masks of the joined results: those shown, and those of each task."""
    rng, day = np.random.default_rng(0), 24 if data.frame.clock.unit == "h" else 1
    times, step = np.unique(data.t, return_inverse=True)
    new = np.isin(np.array(data.stations)[data.site], every_fourth(data)[1].stations)
    ahead, series, length = (
        ~new & (step >= times.size - day),
        data.site * len(data.variables) + data.variable,
        24 if day > 1 else 3,
    )
    run = (step + rng.integers(length, size=series.max() + 1)[series]) // length
    gaps = ~new & ~ahead & (rng.random((series.max() + 1, run.max() + 1)) < 0.1)[series, run]
    sampled = np.isin(step, rng.permutation(times.size - day)[:SCORED_TIMES])
    return ~(new | ahead | gaps), {"gaps": gaps, "new stations": new & sampled}


def simple(shown, test):
    """The absolute errors of inverse squared distance at the same time, and of the series' last value."""
    errors = np.full((2, len(test)), np.nan)
    for i, (xy, t, a, y) in enumerate(zip(test.xy[test.site], test.t, test.variable, test.values, strict=True)):
        if i % (1 + len(test) // 1500) == 0:
            own = np.flatnonzero(shown.variable == a)
            squares = ((shown.xy - xy) ** 2).sum(axis=1)[shown.site[own]]
            now, before = (shown.t[own] == t) & (squares > 0), own[(squares == 0) & (shown.t[own] < t)]
            errors[0, i] = np.average(shown.values[own[now]], weights=1 / squares[now]) - y if now.any() else np.nan
            errors[1, i] = shown.values[before[shown.t[before].argmax()]] - y if before.size else np.nan
    return np.abs(errors)


def rows(name):
    warnings.simplefilter("ignore")
    whole, side = table(name).joined()
    seen, tasks = split(whole)
    shown, size = (
        whole.subset(seen).censor(side[seen]),
        pd.Series(whole.values).groupby(whole.variable).std().to_numpy(),
    )
    default = st.fit(shown, **QUICK)
    fits = {}
    if "--gaps" not in sys.argv:
        fits = {"classical": st.fit(shown, "classical"), "adapt=False": st.fit(shown, adapt=False, **QUICK)}
    for label, parts in {"measurements": ["warp"], **LATER}.items():
        fits[label] = conditioned(replace(default, parts=frozenset(parts)))
    lines = [f"## {name}: {default.suspects['count'].sum()} of {len(shown):,} values suspect"]
    for task, held in tasks.items():
        if "--gaps" in sys.argv and task != "gaps":
            continue
        test, cells = whole.subset(held), []
        for label, fit in fits.items():
            if task == "gaps" or label != "+ ties (default)":  # these change nothing elsewhere
                own = np.flatnonzero(held)[:: 1 if task != "gaps" else 1 + held.sum() // 1500]
                part = whole.subset(own)
                found = scored_table(part, side[own], predicted_columns(fit, part, side[own], 0.9, 0)[0], 0.9)
                crps = (found["crps"] / size[part.variable]).mean()
                covered = 100 * st.scores(found.assign(variable="")).iloc[0][["coverage_50", "coverage", "coverage_99"]]
                cells.append(f"{label} {100 * crps:.2f} ({', '.join(f'{share:.1f}' for share in covered)})")
        errors = simple(whole.subset(seen), test) / size[test.variable]
        cells += [
            f"{label} {100 * np.nanmean(own):.2f}"
            for label, own in zip(("inverse distance", "persistence"), errors, strict=True)
            if np.isfinite(own).any()
        ]
        lines.append(f"{task}: {'; '.join(cells)}")
    print(*lines, sep="\n", flush=True)


if __name__ == "__main__":
    print("CRPS in % of each variable's sd, with the coverage at 50, 90 and 99 %; a number's CRPS is its error.")
    repeat(
        rows,
        [word for word in sys.argv[1:] if word != "--gaps"]
        or ["madrid", "aqi36", "germany", "noaa", "veneto", "rain", "groundwater"],
    )
