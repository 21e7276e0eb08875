"""What the numbers of the demo, the manual's pages and the notebooks must be. ``manual.py`` calls ``check``.

Every fit, prediction and assessment that a page leaves behind must be sound. A page with a function of its name here
must also find what it simulated, or what its text says; the function's parameters name the page's own variables.
"""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

import bayes_stlcm as st
from bayes_stlcm.cli import demo as planted
from bayes_stlcm.fits.skill import CLEARLY_WORSE


def check(page, variables):
    """Of the ``variables`` that the page of this file name has left."""
    for name, value in list(variables.items()):
        for found in value.values() if isinstance(value, dict) and name[0] != "_" else [value]:
            if isinstance(found, st.Fit):
                ratios = found.report.get("error_ratios", {})
                assert max(ratios.values(), default=0) <= CLEARLY_WORSE, f"{name} loses to inverse distance: {ratios}"
            elif isinstance(found, xr.Dataset) and {"mean", "median", "sd", "lower", "upper"} <= set(found):
                sound(name, found.compute())
    if expected := PAGES.get(page):
        expected(*(variables[name] for name in inspect.signature(expected).parameters))


def within(what, values, low, high):
    values = np.asarray(values, dtype=float)
    inside = values.size and np.all((low <= values) & (values <= high))
    assert inside, f"{what}: {values.min():.4g} to {values.max():.4g}, and not within {low:.4g} to {high:.4g}"


def sound(name, found):
    """A mean lies within an sd of the median in any distribution, and draws fill their intervals."""
    assert "warning" not in found.attrs, f"{name}: {found.attrs['warning']}"
    if "family" in found.coords:
        found = found.where(found["family"] != "direction")
    assert found["mean"].notnull().any(), f"{name} is empty"
    assert not ((found["lower"] > found["median"]) | (found["median"] > found["upper"])).any(), f"{name} is unordered"
    # An assessment's mean may be exact, while its sd is that of a few draws, which often miss a count's long tail.
    reach = 3 * found["sd"] + 1 if "period" in found.attrs else found["sd"] + 1e-6
    assert not (abs(found["mean"] - found["median"]) > reach).any(), f"{name} has a mean far out"
    if "draws" in found and found.sizes["draw"] >= 50:
        outside = (found["draws"] < found["lower"]) | (found["draws"] > found["upper"])
        share = outside.where(found["sd"] > 0).mean()
        within(f"the share of {name}'s draws outside its intervals", share, 0, 1.04 - found.attrs["level"])


def covers(held_out, low=0.84, high=0.96):
    within("the coverage of 90 % intervals", st.scores(held_out)["coverage"], low, high)


def true_no2():
    """The demo's NO2, hours by stations, before its gaps and faults."""
    return planted.concentrations(1)["NO2"]


def finds_the_faults(fit):
    assert list(fit.suspects["station"]) == [planted.BAD] * 2, fit.suspects
    assert list(fit.suspects["start"]) == [pd.Timestamp(planted.STUCK.start), pd.Timestamp(planted.SPIKE)]


def fills_the_gaps(filled):
    gaps = filled[(filled["variable"] == "NO2") & ~filled["observed"]]
    true = true_no2().stack()[pd.MultiIndex.from_frame(gaps[["time", "station"]])].to_numpy()
    within("the share of true values inside", np.mean((gaps["lower"] <= true) & (true <= gaps["upper"])), 0.8, 0.98)
    within("the gaps' error in logs", np.sqrt(np.mean(np.log(gaps["median"] / true) ** 2)), 0.1, 0.35)


def demo(folder, printed):
    """What it ``printed``, and its saved fit and maps, beside the values that were simulated."""
    fit, true = st.load(Path(folder, "fit.nc")), true_no2()
    assert not fit.report["warnings"], fit.report["warnings"]
    assert "warning" not in printed.lower() and "stuck sensor" in printed and "spike" in printed, printed
    assert "SIMULATED" in printed and "SIMULATED" in Path(folder, "simulated_stations.csv").read_text("utf-8")
    files = {path.name for path in Path(folder).iterdir()}
    assert {"overview.png", "map.html", "maps.nc", "NO2_mean.png", "CO_sd.tif"} <= files, files
    assert fit.data.values.min() > 0 and len(fit.data.censored) > 100
    within("the powers of lognormal values", fit.summary().filter(like="power", axis=0)["mean"], -0.2, 0.2)
    finds_the_faults(fit)
    fills_the_gaps(fit.fill())
    targets = true.stack().index.to_frame(index=False)
    found = st.assess(fit, targets, {"mean": "mean(NO2)", "hours": "count(NO2 > 100)"}, period="all", draws=100)
    sound("the stations' assessment", found)
    means, true = found["mean"].squeeze("time"), true[found["station"].values]
    within("the stations' means over the true ones", means.sel(variable="mean") / true.mean().to_numpy(), 0.95, 1.05)
    within("the errors of their hours", means.sel(variable="hours") - (true > 100).sum().to_numpy(), -8, 8)
    with xr.open_dataset(Path(folder, "maps.nc")) as maps:
        evening = maps["NO2_mean"].isel(time=0).mean() / true.loc["2006-11-30 20:00"].mean()
        within("the evening's map over the stations' mean", evening, 0.8, 1.25)


def readme(fit, found):
    finds_the_faults(fit)
    true, means = true_no2(), found["mean"].mean(["time", "y", "x"])
    within("the map's mean over the stations'", means.sel(variable="mean") / true.mean().mean(), 0.85, 1.15)
    within("the map's hours over the stations'", means.sel(variable="hours") / (true > 100).sum().mean(), 0.6, 1.5)


def tutorial(data, fit, held_out):
    """The figures that the page prints."""
    assert (len(data), len(data.censored)) == (5070, 526)
    finds_the_faults(fit)
    scores = st.scores(held_out).loc[["CO", "NO2"]]
    page = Path(__file__).parents[1].joinpath("docs", "tutorial.md").read_text("utf-8")
    mae, coverage = np.array(re.findall(r"^(?:CO|NO2) +([\d.]+) +([\d.]+)$", page, re.M), dtype=float).T
    within("the MAEs over the page's", scores["mae"] / mae, 0.95, 1.05)
    within("the coverages less the page's", scores["coverage"] - coverage, -0.025, 0.025)


def assessment(maps, stations, districts):
    true = true_no2().loc["2006-11-29", stations["station"].values]
    hours = stations.sel(variable="hours", time="2006-11-29")
    complete = hours["measured"].values == 1
    within("a whole record's error", (hours["mean"].values - (true > 100).sum().to_numpy())[complete], 0, 0)
    within("the day's map", maps["mean"].sel(variable="mean", time="2006-11-29").mean() / true.mean().mean(), 0.8, 1.25)
    within("the districts' shares", districts["mean"], 0, 1)


def filling(filled, period_mean):
    fills_the_gaps(filled)
    within("the stations' means over the true ones", period_mean.mean(axis=1) / true_no2().mean(), 0.95, 1.05)


def forecasting(ahead, table):
    last = ahead["median"].sel(variable="NO2")[0] / true_no2()["Market"].iloc[-1]
    within("the next hour over the last", last, 0.6, 1.5)
    crps = table.query("variable == 'NO2'").groupby("method")["crps"].mean()
    within("the CRPS over the simple forecasts'", crps["fit"] / crps.drop("fit"), 0.3, 1)


def non_detects(filled):
    below = filled[filled["flag"] == "below a detection limit"]
    assert len(below) == 526
    within("the non-detects' intervals", below[["lower", "upper"]], 0, planted.CO_LIMIT)


def counts(maps, table):
    day = table[table["time"] == "2021-01-20"]
    rate = maps["mean"].sel(variable="cases").mean() / (day["cases"] / day["people"]).mean()
    within("the map's rate over the stations'", rate, 0.6, 1.5)
    within("the chances of an alarm", maps["mean"].sel(variable="alarm"), 0, 1)


def daily_means(found, dust):
    true = dust.query("station == 'S1'")["value"].to_numpy()[:24]
    hours = found.sel(variable="PM10")
    within("the hours' mean less the day's", hours["mean"].mean() - true.mean(), -0.3, 0.3)
    within("the hours' errors in sds", np.sqrt((((hours["mean"] - true) / hours["sd"]) ** 2).mean()), 0.5, 1.6)


def design(ranked):
    assert len(ranked) == 3 and ranked["gain"].is_monotonic_decreasing, ranked
    within("the gains", ranked["gain"], 0.001, 0.2)


def pymc(fit, shorter, replicates):
    within("the reach, surveyed as 45 ± 3", fit.idata.posterior["reach"].mean(), 41, 49)
    within("the reach, surveyed as 25 ± 3", shorter.idata.posterior["reach"].mean(), 21, 29)
    spread = replicates.posterior_predictive["y"].std("observation").mean() / replicates.observed_data["y"].std()
    within("the replicates' sd over the data's", spread, 0.8, 1.3)


def rain(maps, daily, table):
    assert maps["lower"].min() >= 0
    total = table[table["time"].between("2021-03-08", "2021-03-14")].groupby("station")["value"].sum().mean()
    within("the week's rain over the gauges'", daily["draws"].sum("time").mean() / total, 0.7, 1.4)


def rare_events(held_out):
    covers(held_out, 0.87, 0.93)
    within("the coverage of 99 % intervals", st.scores(held_out)["coverage_99"], 0.98, 0.997)
    expected, seen = held_out["exceedance"].sum(), (held_out["observed"] > 55).sum()
    within("the exceedances seen, in sds from those expected", (seen - expected) / np.sqrt(expected), -3, 3)


def rasters(later, daily, height):
    place = {"lon": 10.0, "lat": 48.5}
    true = 15 + 0.8 * daily.sel(time="2024-01-20").interp(place) - 0.012 * height.interp(place)
    found = later.predict(pd.DataFrame(place | {"time": ["2024-01-20"]}))
    within("the error at a new place", found["mean"].item() - true.item(), -1, 1)


def survey(fit, samples):
    hidden = samples.pivot(index=["x", "y"], columns="variable", values="value").reset_index()
    hidden = hidden[hidden.index % 3 > 0]
    found = fit.predict(hidden[["x", "y"]]).sel(variable="lead")
    errors = (found["mean"] - hidden["lead"].to_numpy()) / found["sd"]
    within("the hidden lead's errors in sds", np.sqrt((errors**2).mean()), 0.6, 1.5)


def depth(fit, truth):
    found = fit.predict(truth[["x", "y", "depth", "time"]]).sel(variable="nitrate")
    errors = (found["mean"] - truth["value"].to_numpy()) / found["sd"]
    within("the errors at an unsampled depth in sds", np.sqrt((errors**2).mean()), 0.6, 1.5)
    within("the vertical range", fit.scales().loc[(2, "all", "depth range"), "median"], 6, 24)


def classical(result):
    true = st.read_model("puglia_2006")
    ratios = np.diag(result.model.variogram(15, 3)) / np.diag(true.variogram(15, 3))
    within("the fitted variograms over the true ones", ratios, 0.8, 1.25)


def map_page(maps, hourly):
    no2 = maps.sel(variable="NO2")
    within("the chances less a Gaussian's", no2["exceedance"] - ndtr((no2["mean"] - 110) / no2["sd"]), -1e-6, 1e-6)
    within("the town's mean", hourly["mean"].sel(variable="NO2"), no2["mean"].min().item(), no2["mean"].max().item())


def cross_validated(held_out):
    covers(held_out, 0.8, 0.97)


def cluster(fit, grid, maps, held_out):
    within("the tiles less the whole map", maps["mean"] - fit.predict(grid)["mean"], -1e-4, 1e-4)
    within("the cluster's folds less these", held_out["mean"] - st.cross_validate(fit, folds=4)["mean"], -1e-9, 1e-9)


def data_page(data):
    assert sorted(data.values) == [30.2, 38.0, 41.5, 47.9, 52.1] and list(data.censored.limit) == [2]


def holds_the_truth(table, least):
    """At least this share of the 90 % intervals hold it; and it is never further out than an interval is wide."""
    true, lower, upper = table["truth"], table["lower"], table["upper"]
    within("the share of intervals that hold the truth", true.between(lower, upper).mean(), least, 1)
    within("the truth's place in its interval", (true - lower) / (upper - lower), -1, 2)


def publishing(fit, paper, side_by_side, wider):
    rows = ["K[1]", "K[2]", "space_sill[1]", "time_sill[1]", "B_1[O3, O3]", "B_2[O3, temperature]"]
    published = side_by_side.loc[rows[:5], ("paper", "mean")]
    within("the paper's figures over those printed", published / [0.00257, 0.10494, 206, 185, 0.98635], 0.999, 1.001)
    holds_the_truth(side_by_side.loc[rows, "bayes"].assign(truth=side_by_side["paper", "mean"]), 0.6)
    holds_the_truth(fit.scales().assign(truth=st.krige(fit.data, paper).scales()["median"]), 0.7)
    within("the medians under a wider prior", wider.scales()["median"] / fit.scales()["median"], 0.8, 1.25)


def posterior_inference(scales, parameters):
    holds_the_truth(scales, 0.7)
    holds_the_truth(parameters.filter(regex=r"^(K\[|B_)", axis=0), 0.7)
    ranges = scales[scales.index.get_level_values("quantity").str.endswith("range")]
    widths = ranges["upper"] / ranges["lower"]
    assert widths.idxmax() == (2, "all", "space range"), widths
    within("the time ranges' upper ends over their lower", widths.xs("time range", level="quantity"), 1, 2.5)


def graphical_fit(distances, scales, comparison):
    within("the graphical fit's distance from the sample", distances["graphical"], 0, min(0.12, distances["truth"]))
    holds_the_truth(scales, 0.7)
    crps = comparison["crps"].unstack()
    within("the Bayesian fit's CRPS over the graphical fit's", crps["bayes"] / crps["graphical"], 0.95, 1.05)


def integrated_models(fits, parameters, free, comparison):
    holds_the_truth(parameters["year"].assign(truth=parameters["truth", "mean"]), 0.55)
    for name, (low, high) in {"week": (0.6, 1.5), "year": (0, 0.25)}.items():
        posterior, prior = (np.log1p(fits[name].idata[group]["n_1"]).std() for group in ("posterior", "prior"))
        within(f"the sd of φ's shape after a {name}, over the prior's", posterior / prior, low, high)
    within("the free weights at both ends", free.summary().loc[["phi_1[0]", "phi_1[6]"], "upper"], 0, 0.1)
    within("the fits' CRPS over the truth's", comparison["crps"] / comparison["crps"].iloc[-1], 0.97, 1.03)


def changes(effect, trends, shifts):
    within("the effects, simulated as −5", effect["effect"], -6, -4)
    untouched = trends[~trends["station"].isin(["A", "B", "L", "all"])]
    within("the slopes, simulated as −1", untouched["slope"], -1.4, -0.6)
    shifts = shifts.sort_values("station")
    assert list(shifts["station"]) == ["A", "B", "L"] and set(shifts["kind"]) == {"step"}, shifts
    within("the steps less those simulated", shifts["size"] - [-5, -5, 8], -1, 1)
    late = shifts["start"] - pd.to_datetime(["2023-01-01", "2023-01-01", "2021-07-01"])
    within("the steps' days after the true ones", late.dt.days, -21, 21)


def what_changed(table, trends, zone, lockdown, shifts):
    """What the notebook's text says, and the same from plain means."""
    days = table.pivot(index="time", columns="station", values="NO2 (µg/m³)")
    years = days.groupby(days.index.year).mean().mean(axis=1)
    assert years.idxmax() == 2017 and years.idxmin() == 2020, years
    network, stations = trends.iloc[-1], trends.iloc[:-1]
    within("the network's slope less a line's", network["slope"] - np.polyfit(years.index, years, 1)[0], -0.15, 0.15)
    within("the network's slope", network["slope"], -1.25, -0.8)
    within("its upper end, said to be near 0", network["upper"], -0.4, 0.4)
    assert (stations["lower"] < 0).all() and 5 <= (stations["upper"] < 0).sum() <= 19, stations

    within("the zone's effect in percent", zone["percent"], -16, -9)
    within("its upper end, said to be near 0", zone["percent_upper"], -5, 4)
    within(
        "the zone's mean less the plain one",
        zone["measured"] - days.loc["2018-11-30":"2019-11-29", 35].mean(),
        -0.3,
        0.3,
    )

    within("the lockdown's effect in percent", lockdown["percent"].iloc[-1], -60, -47)
    assert (lockdown["upper"] < 0).all(), lockdown
    plain = days.loc["2020-03-15":"2020-04-30"].mean().mean()
    within("the lockdown's mean less the plain one", lockdown["measured"].iloc[-1] - plain, -0.3, 0.3)

    pardo = shifts[shifts["station"] == "58"].iloc[0]
    assert pardo["kind"] == "step" and pardo["upper"] < 0 and shifts["station"].nunique() <= 4, shifts
    within("El Pardo's step, in days from June 2012", (pardo["start"] - pd.Timestamp("2012-06-01")).days, -31, 31)


PAGES = {
    "README.md": readme,
    "tutorial.md": tutorial,
    "assessment.md": assessment,
    "filling.md": filling,
    "forecasting.md": forecasting,
    "non-detects.md": non_detects,
    "counts.md": counts,
    "daily-means.md": daily_means,
    "design.md": design,
    "pymc.md": pymc,
    "rain.md": rain,
    "rare-events.md": rare_events,
    "rasters.md": rasters,
    "survey.md": survey,
    "depth.md": depth,
    "classical.md": classical,
    "maps.md": map_page,
    "cluster.md": cluster,
    "validation.md": cross_validated,
    "publishing.md": publishing,
    "changes.md": changes,
    "1_posterior_inference.ipynb": posterior_inference,
    "3_graphical_fit.ipynb": graphical_fit,
    "4_integrated_models.ipynb": integrated_models,
    "5_real_data.ipynb": cross_validated,
    "9_what_changed.ipynb": what_changed,
    "data.md": data_page,
}
