from dataclasses import replace

import pandas as pd
import pytest
from matplotlib import pyplot

import bayes_stlcm as st


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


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
