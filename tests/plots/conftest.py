from dataclasses import replace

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
