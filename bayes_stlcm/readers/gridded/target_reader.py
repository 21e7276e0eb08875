"""Reading a table of places and times to predict."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.record import CovariateRecord
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.readers.applying.clocks import on_clock
from bayes_stlcm.readers.applying.covariates import classes_of, is_time, read_covariate
from bayes_stlcm.readers.applying.locating import Located, known_stations, sites_by_name
from bayes_stlcm.readers.applying.places import Places
from bayes_stlcm.readers.applying.registry import station_key
from bayes_stlcm.readers.applying.sites import in_plane
from bayes_stlcm.readers.cells.names import usual
from bayes_stlcm.readers.gridded.covariates import (
    at_stations,
    check_ranges,
    completed,
    covariates_at,
    in_unit,
    is_changing,
    recorded_at,
)
from bayes_stlcm.readers.options import Options, Source, TargetOptions
from bayes_stlcm.readers.steps import Reading
from bayes_stlcm.readers.table import Notes, distinct_text, groups, rows


def read_targets(
    source: "Source | Points",
    data: Data,
    *,
    covariates: Sequence[str] = (),
    colocated: Collection[str] = (),
    **options: Unpack[TargetOptions],
) -> Points:
    """Read targets, one per row, in the order given and with any repeats.

    Parameters
    ----------
    source : path, DataFrame, GeoDataFrame, xarray object or Points
        It has the coordinate and time columns of ``data``, or ones with usual names. The name of one of the data's
        stations may stand in for its coordinates and attributes, and for its depth if it has only one.
    data : Data
    covariates : sequence of str
        The covariates that every target must have. An indicator such as "kind=rural" comes from the column ``kind``.
        Where the table lacks one, it comes from the stations' record or from a raster that ``data`` hold.
    colocated : collection of str
        The variables whose measurements at the targets the caller uses. Any others raise a warning.
    **options
        As for ``read_data``.

    Returns
    -------
    Points
        In the plane and clock of ``data``; ``table`` holds the station, coordinate and time columns as given.
    """
    if isinstance(source, Points):
        return source
    chosen, notes = Options.of({**options, "covariates": covariates}), Notes()
    located = Reading(chosen, notes, data).locate(source)
    places = located.places
    lost = np.isnan(located.times.wall)
    if lost.any():
        raise InputError(f"The targets have no time in {rows(places.row[lost])}. Give every target a time.")
    xy = _places(places, data)
    # A table with a row per variable repeats every time; only a repeat within one variable is the repeated hour.
    label = matching("variable", located.table.columns)
    series = groups(places.spot, *([distinct_text(located.table.cells[label])[0]] if label else []))
    t = on_clock(located.times, data.frame.clock, series, chosen.timezone, notes)
    names = [name for name in chosen.covariates if not is_time(name, data.frame.time, list(data.covariates))]
    names = [column for name in names for column in classes_of(name, data.covariates) or [name]]
    values = {name: _listed(name, located, xy, data, chosen, notes) for name in names}
    _complete(values, located, xy, t, data)
    notes.warn()
    _warn_of_measurements(located, xy, t, data, colocated)
    table = located.table.cells[located.keys].reset_index(drop=True)
    table = table.astype(dict.fromkeys(table.select_dtypes("category"), object))
    return Points(xy, t, values, table, _stations(places, data))


def _stations(places: Places, data: Data) -> np.ndarray:
    """The name (n,) of each target's station, with those that share a site spelled as in ``data``."""
    twins = {station_key(name): name for names in data.members.values() for name in names}
    return np.array([twins.get(station_key(name), name) for name in places.stations], dtype=object)[places.spot]


def _places(places: Places, data: Data) -> np.ndarray:
    """The targets (n, 2 or 3) in the model's plane. A station of ``data`` may leave its coordinates empty."""
    xy = np.full((places.spot.size, 2), np.nan)
    given = np.isfinite(places.plane).all(axis=1)[places.spot]
    if given.any():
        placed = places.take(given)
        xy[given] = in_plane(placed, data.frame, data)[placed.spot, :2]
    sites = sites_by_name(data)
    for row in np.flatnonzero(np.isnan(places.plane).all(axis=1)[places.spot]):
        if (name := places.stations[places.spot[row]]) and station_key(name) in sites:
            xy[row] = data.plane[sites[station_key(name)]]
    lost = np.isnan(xy).any(axis=1)
    if lost.any():
        names = sorted(set(places.names[lost]) - {""})
        whose = f" (station {listing(names)})" if names else ""
        raise InputError(
            f"The targets have no coordinates in {rows(places.row[lost])}{whose}. Give every target both its "
            f"{data.frame.x} and its {data.frame.y}, or neither and the name of a station of the data."
        )
    depths = places.xy[:, 2:]
    if (lost := np.isnan(depths).any(axis=1)).any():
        raise InputError(f"The targets have no {data.frame.depth} in {rows(places.row[lost])}. Give every target one.")
    return np.column_stack([xy, depths])


def _listed(name: str, located: Located, xy: np.ndarray, data: Data, options: Options, notes: Notes) -> np.ndarray:
    """A covariate from the targets' own column, else from the data's station of that name or at that place."""
    axes = data.frame.axes
    if axis := matching(name, axes):
        return data.frame.unproject(xy)[:, axes.index(axis)]
    column = matching(name.partition("=")[0], located.table.columns) or matching(name, located.table.columns)
    values = np.full(len(xy), np.nan)
    if column:
        found = read_covariate(located, column, options, notes, data.covariates)
        if column not in found and name not in found:
            raise InputError(f"The targets' {column} holds text, but the data's holds numbers. Give numbers.")
        values = found[name if name in found else column]
        values = in_unit(name, values, located.covariate_unit(column), data.covariate_units.get(name, ""))
    stations = known_stations(data).cells if np.isnan(values).any() else pd.DataFrame()
    if (fixed := matching(name, list(stations.columns))) and not is_changing(data, fixed):
        by_name = stations[fixed].groupby(stations["station"].map(station_key)).first()
        for known in (
            at_stations(data, fixed, xy, np.zeros(len(xy))),
            by_name.reindex(map(station_key, located.places.names)).to_numpy(),
        ):
            values = np.where(np.isnan(values), known, values)
    return values


def _complete(values: dict[str, np.ndarray], located: Located, xy: np.ndarray, t: np.ndarray, data: Data) -> None:
    """Fill the covariates' empty cells from the stations' record or from rasters, or refuse them."""
    lacking = [name for name, column in values.items() if np.isnan(column).any()]
    if not lacking:
        return
    empty = np.any([np.isnan(values[name]) for name in lacking], axis=0)
    for name, found in covariates_at(data, lacking, xy[empty], t[empty]).items():
        column = values[name].copy()
        column[empty] = np.where(np.isnan(column[empty]), found, column[empty])
        values[name] = column
        if np.isnan(column).any():
            source, where = name.partition("=")[0], f"in {rows(located.places.row[np.isnan(column)])}"
            if source in data.rasters:
                raise InputError(f"The raster of {source!r} has no value for the targets {where}. Leave them out.")
            raise InputError(
                f"The mean depends on {source!r}, which the targets lack "
                f"{where if matching(source, located.table.columns) else 'as a column'}. Give it for every target, or "
                f"give its raster: st.load(FIT, covariates={{{source!r}: RASTER}}), or --covariate {source}=RASTER."
            )


def _warn_of_measurements(located: Located, xy: np.ndarray, t: np.ndarray, data: Data, used: Collection[str]) -> None:
    """Say so if the table holds values that ``data`` lack, of variables other than those ``used``."""
    measured = []
    for a, name in enumerate(data.variables):
        given = _rows_with_values(located, name)
        if name in used or not given.any():
            continue
        results = data.joined()[0]
        ours = results.variable == a
        known = CovariateRecord(data.xy, results.site[ours], results.t[ours], {name: results.values[ours]})
        if np.isnan(recorded_at(data, known, name, xy[given], t[given])).any():
            measured.append(name)
    if measured:
        warn_of_input(
            f"The targets hold measurements of {listing(measured)}, which a prediction does not use. To use them, add "
            "their rows to the data's table, and predict from fit.with_data(pd.concat([table, targets])). From a "
            "shell, give both files to stlcm fit."
        )


def _rows_with_values(located: Located, variable: str) -> np.ndarray:
    """Which rows (n,) hold a number for ``variable``, in its own column or in those of a long table."""
    cells = located.table.cells
    free = [column for column in located.table.columns if column not in located.keys]
    label, value = usual(free, "quantity"), usual(free, "value")
    if (column := matching(variable, free)) and not (label and column == value):
        return _has_digits(cells[column])
    if not label or not value:
        return np.zeros(len(cells), dtype=bool)
    codes, names = distinct_text(cells[label])
    return np.array([key(name) == key(variable) for name in names])[codes] & _has_digits(cells[value])


def _has_digits(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return cells.notna().to_numpy()
    codes, texts = distinct_text(cells)
    return np.array([any(map(str.isdigit, text)) for text in texts])[codes]


def targets_for(
    source: "Source | Points | Grid",
    data: Data,
    covariates: Sequence[str],
    colocated: Collection[str] = (),
    exposures: Sequence[str] = (),
) -> Points | Grid:
    """A user's targets, with the ``covariates`` of a fit to ``data``. Any far from the data's raise a warning.

    A table needs the ``exposures`` too.
    """
    if isinstance(source, Grid):
        targets: Points | Grid = _with_used_fixed(completed(source, data), [*covariates, *exposures])
    else:
        targets = completed(read_targets(source, data, covariates=[*covariates, *exposures], colocated=colocated), data)
    check_ranges(targets, data, covariates)
    return targets


def _with_used_fixed(grid: Grid, used: Collection[str]) -> Grid:
    """``grid`` without its claim to be for one kind of site, where the covariates that are ``used`` do not tell."""
    idle = [name for name in grid.fixed if name not in used and not classes_of(name, used)]
    if not idle:
        return grid
    warn_of_input(
        f"The grid fixes {listing(idle)}, on which this prediction does not depend. To map one kind of site, fit with "
        f"covariates={idle} (--covariates {','.join(idle)})."
    )
    return replace(grid, fixed={name: value for name, value in grid.fixed.items() if name not in idle})
