import os
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from browser import Browser, chromium
from matplotlib import pyplot

import bayes_stlcm as st
from bayes_stlcm.assessment.assessing import Options, assessment
from bayes_stlcm.assessment.request import request_of
from bayes_stlcm.data.targets import Grid


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def chrome(tmp_path_factory):
    if chromium() is None or os.name != "posix":
        pytest.skip("this needs Chromium on the PATH of a POSIX system")
    running = Browser(tmp_path_factory.mktemp("profile"))
    yield running
    running.close()


@pytest.fixture(scope="session")
def town():
    """Two years of daily PM10 as a table, its fit, and its assessment on a grid, in zones and at the stations.

    The stations' levels have no pattern, but for their type. Station 1 closes in the first autumn, and the last two
    share a place. Nothing assesses the wind.
    """
    rng, count = np.random.default_rng(0), 10
    xy = np.array([(x, y) for x in (4, 20, 36) for y in (4, 20, 36)] + [(36, 36)]) + [0.5, 0]
    stations = pd.DataFrame({"station": [str(i) for i in range(1, count + 1)], "x": xy[:, 0], "y": xy[:, 1]})
    stations["name"] = ['<i id="s">Old</i> & $new^$', "Avenida de la Constitución esquina Esquerdo", *"CDEFGHIJ"]
    stations["type"] = ["traffic", "background"] * 4 + ["traffic"] * 2
    rows = stations.merge(pd.DataFrame({"time": pd.date_range("2020", "2021-12-31")}), how="cross")
    level = np.where(rows["type"] == "traffic", 42, 27)
    rows["pm10 (µg/m³)"] = (level * rng.gamma(9, 1 / 9, len(rows))).round(1)
    rows["wind"] = rng.normal(size=len(rows)).round(2)
    rows = rows[(rng.random(len(rows)) > 0.03) & ((rows["station"] != "1") | (rows["time"] < "2020-10"))]
    basic = st.ProductSum(st.Exponential(3), st.Exponential(2), k=(1, 0, 0))
    model = st.LCM(["pm10", "wind"], [basic], [np.diag([150.0, 1])])
    fit = st.krige(st.read_data(rows, duplicates="mean"), model)
    days = pd.date_range("2020", "2021-12-31")
    grid = st.grid(fit.data, days, shape=(3, 3))
    zones = {"<b id='z'>west</b>": shapely.box(0, 0, 16, 40), "east": shapely.box(16, 0, 40, 40)}
    request = request_of("eu-2008", None, fit.study, "year")
    options = Options(draws=4, progress=False)
    maps, by_zone = assessment(fit, grid, request, zones, None, options)
    targets = stations[["station", "x", "y"]].merge(pd.DataFrame({"time": days}), how="cross")
    places = assessment(fit, targets, request, None, None, options).places
    return SimpleNamespace(rows=rows, fit=fit, maps=maps, zones=by_zone, places=places)


@pytest.fixture(scope="session")
def odd_fit(classical_fit):
    """A fit whose names hold markup, invalid mathtext and a path."""
    names = ('"><b id="v">$\\x{$</b>', "../_NO2")
    stations = tuple(f'<i id="s">{name}</i>' for name in classical_fit.data.stations)
    data = replace(classical_fit.data, variables=names, stations=stations, units={names[1]: "$^$"})
    return st.krige(data, replace(classical_fit.model, variables=names))


@pytest.fixture(scope="session")
def geographic_fit(classical_fit):
    rows = classical_fit.data.select(["NO2"]).to_frame()
    rows = rows.assign(x=17 + rows["x"] / 85, y=40 + rows["y"] / 111).rename(columns={"x": "lon", "y": "lat"})
    return st.krige(st.read_data(rows), classical_fit.model)


@pytest.fixture(scope="session")
def two_times(classical_fit):
    return classical_fit.predict(st.grid(classical_fit.data, ["2006-11-02", "2006-11-03"], shape=(9, 7)))


@pytest.fixture(scope="session")
def winds(two_times):
    """A prediction of a direction of 355°, from 335° to 15°, and of a chance of 0.3."""
    maps = two_times.copy(deep=True)
    for name, values in {"mean": (355, 0.3), "median": (355, 0), "lower": (335, 0), "upper": (15, 1)}.items():
        maps[name][0], maps[name][1] = values
    facts = {"family": ("variable", ["direction", "binary"]), "units": ("variable", ["°", ""])}
    return maps.assign_coords(variable=["wind", "rain"], **facts)


@pytest.fixture(scope="session")
def statistics(two_times):
    """Shaped as a result of ``assess``, for a whole year and a part of one."""
    maps = two_times.isel(variable=[1]).drop_vars("parameter_share")
    facts = {"label": ("variable", ["days above 50 µg/m³"]), "units": ("variable", ["days"])}
    periods = {"time": pd.to_datetime(["2005", "2006"]), "covered": ("time", [1, 0.25])}
    return maps.assign_coords(**facts, **periods).assign_attrs(period="year")


@pytest.fixture(scope="session")
def wells():
    """Six wells with screens at 2, 5 and 9 m, as a table, a fit and maps. The last well has only the deepest."""
    xy = [(0, 0), (100, 10), (200, 100), (0, 200), (120, 190), (200, 0)]
    places = [(x, y, depth) for x, y in xy for depth in (2, 5, 9) if (x, y) != xy[-1] or depth == 9]
    basic = st.ProductSum(st.Exponential(400, attribute_ranges=(6,)), st.Exponential(5), k=(1, 0.3, 0))
    model = st.LCM(["a"], [basic], [np.eye(1)], attributes=["depth"])
    data = st.simulate(model, places, np.arange(6.0), mean=10)
    fit = st.krige(replace(data, frame=replace(data.frame, depth_unit="m")), model)
    grid = Grid(np.linspace(0, 200, 5), np.linspace(0, 200, 3), np.arange(4.0), depths=np.array([2.0, 5, 7, 9]))
    maps = fit.predict(grid, thresholds={"a": 10}, draws=4)
    return SimpleNamespace(rows=data.to_frame(), fit=fit, grid=grid, maps=maps)
