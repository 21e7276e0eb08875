"""Whether a column of numbers is a variable, an attribute of the stations, or neither."""

from typing import Literal

import numpy as np

from bayes_stlcm.data.names import key
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.cells.dates import looks_like_dates
from bayes_stlcm.readers.cells.names import describes_measurements, is_bookkeeping, role_of, usual
from bayes_stlcm.readers.cells.numbers import ABOVE, BELOW, CODE, EMPTY, GARBLED, NUMBER, Numbers, missing_codes
from bayes_stlcm.readers.finding.time_columns import names_a_date
from bayes_stlcm.readers.table import determines, groups

_COUNTERS = ("n", "no", "nr", "num", "x", "obs")


def kind_of(located: Located, name: str, numbers: Numbers) -> Literal["variable", "attribute", "derived", "other"]:
    """Whether a column that no option names is a "variable", an "attribute", "derived" from variables, or "other"."""
    if is_bookkeeping(name):
        return "other"
    if not numbers.is_numeric:
        return "variable" if np.isin(numbers.kind, (EMPTY, CODE)).all() and name not in located.joined else "other"
    garbled = (numbers.kind == GARBLED).any()
    if name in located.joined or role_of(name, "attribute", "x", "y", "lon", "lat"):
        # Beside longitude and latitude, a lone column called x or y is more likely something measured.
        pair = usual(located.table.columns, "x") and usual(located.table.columns, "y")
        if name in located.joined or pair or not role_of(name, "x", "y"):
            return "other" if garbled else "attribute"
    known = np.flatnonzero((numbers.kind == NUMBER) & np.isfinite(located.times.wall))
    # What changes within the first rows of a station needs no further look.
    for some in (known[:2000], known):
        some = some[~missing_codes(numbers.values[some])]
        values, wall, where = numbers.values[some], located.times.wall[some], groups(located.places.spot[some])
        varies = not determines(where, values)
        if varies and not role_of(name, "index") and key(name) not in _COUNTERS:
            break
    if not values.size:
        return "variable"
    if _is_counter(name, values, wall, where):
        return "other"
    # Never changing means little unless many stations were seen more than once.
    if not varies and groups(where, wall).max() + 1 >= 1.5 * (where.max() + 1):
        return "other" if garbled else "attribute"
    if located.places.axes.depth and _is_fixed_in_profiles(located, some, values):
        return "other" if garbled else "attribute"
    if names_a_date(name) and looks_like_dates(numbers.cells, digits=True):
        return "other"
    whole = np.array_equal(values, values.round()) and not np.isin(numbers.kind, (BELOW, ABOVE)).any()
    steady = np.mean(_steps_at_stations(values, where) != 0) < 0.25 if where.size > where.max() + 1 else False
    return "derived" if describes_measurements(name, located.table.columns, whole=whole, steady=steady) else "variable"


def _is_fixed_in_profiles(located: Located, at: np.ndarray, values: np.ndarray) -> bool:
    """Whether the ``values`` in the rows ``at`` never change at a station, which has several depths or times."""
    places = located.places
    station = groups(places.stations, *places.plane.T)[places.spot[at]]
    occasions = groups(places.spot[at], located.times.wall[at]).max() + 1
    return bool(determines(station, values) and occasions >= 1.5 * np.unique(station).size)


def _steps_at_stations(values: np.ndarray, station: np.ndarray) -> np.ndarray:
    """The change from each row to the next of the same station."""
    order = np.argsort(station, kind="stable")
    return np.diff(values[order])[np.diff(station[order]) == 0]


def _is_counter(name: str, values: np.ndarray, time: np.ndarray, station: np.ndarray) -> bool:
    """Whether a column such as t or No, which could also be a variable's name, only counts the times or the rows."""
    if usual([name], "index"):
        order = np.argsort(time)
        return np.ptp(time) > 0 and np.array_equal(np.sign(np.diff(values[order])), np.sign(np.diff(time[order])))
    if key(name) not in _COUNTERS or values.size <= 5:
        return False
    if np.all(np.diff(np.sort(values)) == 1):
        return True
    # It may start again at each station, run backwards, or skip the rows that were taken out.
    steps = _steps_at_stations(values, station)
    return bool(steps.size > 3 and not np.any(values % 1) and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.95)
