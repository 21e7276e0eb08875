"""The demo: the whole job on a simulated network, with the flaws of a real one."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.files import write_text
from bayes_stlcm.plots.style import blank, save

STATIONS = {  # longitude and latitude; the first six also measure CO
    "Market": (17.58, 40.55),
    "Harbour": (17.36, 40.46),
    "Airfield": (17.86, 40.63),
    "School": (17.63, 40.59),
    "Quarry": (17.42, 40.68),
    "Vineyard": (17.79, 40.42),
    "Hospital": (17.53, 40.51),
    "Depot": (17.66, 40.50),
    "Park": (17.48, 40.59),
    "Hilltop": (17.66, 40.71),
    "Farm": (17.55, 40.40),
    "Mill": (17.77, 40.55),
}
HOURS = pd.date_range("2006-11-17", "2006-11-30 23:00", freq="h")
UNITS, THRESHOLDS, CO_LIMIT = {"CO": "mg/m³", "NO2": "µg/m³"}, {"CO": 2.5, "NO2": 100.0}, 0.5
BAD, STUCK, SPIKE = "Depot", slice("2006-11-22 06:00", "2006-11-23 11:00"), "2006-11-27 03:00"
TITLE = "Hourly air quality, November 2006\nSIMULATED by stlcm demo: neither the stations nor the values are real\n\n"


def concentrations(seed: int) -> dict[str, pd.DataFrame]:
    """For each pollutant, hours by stations: lognormal, with rush hours."""
    noise = st.ProductSum(st.Nugget(), st.Nugget(), k=(0.85, 0.1, 0.05))
    air = st.ProductSum(st.Exponential(50), st.Exponential(24), k=(0.55, 0.2, 0.25))
    model = st.LCM(list(UNITS), [noise, air], [np.diag([0.02, 0.015]), [[0.3, 0.22], [0.22, 0.27]]], "km", "h")
    km = np.array(list(STATIONS.values())) * (84.5, 111.0)
    data = st.simulate(model, km, HOURS, mean=np.log([0.65, 42]), seed=seed)
    table = data.to_frame().assign(station=np.array(list(STATIONS))[data.site])
    table["value"] = np.exp(table["value"] + 0.3 * np.cos(2 * np.pi * (table["time"].dt.hour - 8) / 12))
    return {
        name: table[table["variable"] == name].pivot(index="time", columns="station", values="value") for name in UNITS
    }


def agency_table(seed: int = 1) -> pd.DataFrame:
    """The network as an agency would publish it: with gaps, non-detects, flags, and one sensor that nobody flagged."""
    rng, true, parts = np.random.default_rng(seed), concentrations(seed), []
    true["NO2"].loc[STUCK, BAD], true["NO2"].loc[SPIKE, BAD] = 57.3, 612.0
    for name, stations in (("CO", list(STATIONS)[:6]), ("NO2", list(STATIONS))):
        for station in stations:
            values = true[name][station].to_numpy()
            written = [f"{value:.{2 if name == 'CO' else 1}f}" for value in values]
            text = np.where((values < CO_LIMIT) & (name == "CO"), f"<{CO_LIMIT}", written)
            invalid, down = rng.random(HOURS.size) < 0.01, np.zeros(HOURS.size, dtype=bool)
            start = rng.integers(HOURS.size - 60)
            down[start : start + rng.integers(4, 48)] = station != BAD
            rows = {
                "Station": station,
                "Longitude": STATIONS[station][0],
                "Latitude": STATIONS[station][1],
                "Date": HOURS.strftime("%d/%m/%Y"),
                "Hour": HOURS.strftime("%H:%M"),
                "Pollutant": name,
                "Value": np.char.replace(np.where(invalid, "0", text), ".", ","),
                "Unit": UNITS[name],
                "Flag": np.where(invalid, "calibration", "valid"),
            }
            parts.append(pd.DataFrame(rows)[~down])
    return pd.concat(parts, ignore_index=True)


def write_agency_file(path: Path) -> None:
    """``agency_table`` under a title, with semicolons and decimal commas."""
    write_text(TITLE + agency_table().to_csv(sep=";", decimal=",", index=False, lineterminator="\n"), path)


def overview(fitted: "st.Fit", maps: xr.Dataset, path: Path) -> None:
    """NO2 in the last evening's rush hour, beside the record of the bad sensor."""
    axes = blank(1, 3, (4.6, 3.6)).ravel()
    for ax, quantity in zip(axes, ("mean", "exceedance"), strict=False):
        st.plots.map(maps, "NO2", quantity, time="2006-11-30 20:00", data=fitted.data, ax=ax)
    st.plots.series(fitted, BAD, "NO2", ax=axes[2]).legend(loc="upper left", fontsize="small")
    axes[0].figure.suptitle("Simulated data")
    save(axes, path)


def run_demo(folder: Path) -> None:
    """Simulate, fit and map, and leave the table, the fit and the maps in ``folder``."""
    print("These data are SIMULATED: an invented network with gaps, non-detects and one bad sensor.\n")
    write_agency_file(folder / "simulated_stations.csv")
    data = st.read_data(folder / "simulated_stations.csv")
    print(data, flush=True)
    fitted = st.fit(data, seed=1)
    fitted.save(folder / "fit.nc")
    print("\nWhat the fit found:", *fitted.report["adapted"], *fitted.report["warnings"], sep="\n  ")
    print(f"\nSet aside as faults:\n{fitted.suspects.to_string(index=False)}", flush=True)
    grid = st.grid(data, pd.date_range("2006-11-30 20:00", periods=4, freq="4h"), resolution=0.8)
    maps = fitted.predict(grid, thresholds=THRESHOLDS)
    st.plots.write_maps(maps, data, folder, caption="Simulated data")
    st.plots.interactive(maps, fitted, caption="Simulated data").save(folder / "map.html")
    overview(fitted, maps, folder / "overview.png")
    print(f"\nWrote the table, the fit, and maps of the last evening and the night ahead to {folder}.")
    print(f"Open {folder / 'overview.png'} and {folder / 'map.html'}.")
