"""Reading a table of places and times to predict."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Points
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.clocks import on_clock
from bayes_stlcm.readers.applying.covariates import classes_of, is_time, read_covariate
from bayes_stlcm.readers.applying.locating import Located, known_stations, locate
from bayes_stlcm.readers.applying.registry import station_key
from bayes_stlcm.readers.applying.sites import in_plane
from bayes_stlcm.readers.options import Options, Source, TargetOptions
from bayes_stlcm.readers.table import Notes, distinct_text, groups, rows


def read_targets(
    source: "Source | Points", data: Data, *, covariates: Sequence[str] = (), **options: Unpack[TargetOptions]
) -> Points:
    """Read targets, one per row, in the order given and with any repeats.

    Parameters
    ----------
    source : path, DataFrame, GeoDataFrame, xarray object or Points
        It has the coordinate and time columns of ``data``, or ones with usual names. The name of one of the data's
        stations may stand in for its coordinates and attributes.
    data : Data
    covariates : sequence of str
        The covariates that every target must have. An indicator such as "kind=rural" comes from the column ``kind``.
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
    located = locate(source, chosen, notes, data)
    places = located.places
    lost = np.isnan(located.times.wall)
    if lost.any():
        raise InputError(f"The targets have no time in {rows(places.row[lost])}. Give every target a time.")
    lost = np.isnan(places.xy).any(axis=1)
    if lost.any():
        names = sorted(set(places.names[lost]) - {""})
        whose = f" (station {listing(names)})" if names else ""
        raise InputError(
            f"The targets have no coordinates in {rows(places.row[lost])}{whose}. "
            f"Give every target its {data.frame.x} and {data.frame.y}, or list only stations of the data."
        )
    xy = in_plane(places, data.frame, data)[places.spot]
    # A table with a row per variable repeats every time; only a repeat within one variable is the repeated hour.
    label = matching("variable", located.table.columns)
    series = groups(places.spot, *([distinct_text(located.table.cells[label])[0]] if label else []))
    t = on_clock(located.times, data.frame.clock, series, chosen.timezone, notes)
    names = [name for name in chosen.covariates if not is_time(name, data.frame.time, list(data.covariates))]
    names = [own for name in names for own in classes_of(name, data.covariates) or [name]]
    values = {name: _covariate(name, located, xy, data, chosen, notes) for name in names}
    notes.warn()
    table = located.table.cells[located.keys].reset_index(drop=True)
    return Points(xy, t, values, table.astype(dict.fromkeys(table.select_dtypes("category"), object)))


def _covariate(name: str, located: Located, xy: np.ndarray, data: Data, options: Options, notes: Notes) -> np.ndarray:
    """A covariate from the targets' own column, else from the data's station of that name or at that place."""
    axes = [data.frame.x, data.frame.y]
    if axis := matching(name, axes):
        return data.frame.unproject(xy)[:, axes.index(axis)]
    column = matching(name.partition("=")[0], located.table.columns) or matching(name, located.table.columns)
    values = np.full(len(xy), np.nan)
    if column:
        found = read_covariate(located, column, options, notes, data.covariates)
        if column not in found and name not in found:
            raise InputError(f"The targets' {column} holds text, but the data's holds numbers. Give numbers.")
        values = found[name if name in found else column]
    stations = known_stations(data).cells if np.isnan(values).any() else pd.DataFrame()
    if own := matching(name, list(stations.columns)):
        by_place = pd.Series(stations[own].to_numpy()[: len(data.xy)], index=data.xy[:, 0] + 1j * data.xy[:, 1])
        by_name = stations[own].groupby(stations["station"].map(station_key)).first()
        for known in (
            by_place.reindex(xy[:, 0] + 1j * xy[:, 1]),
            by_name.reindex(map(station_key, located.places.names)),
        ):
            values = np.where(np.isnan(values), known.to_numpy(), values)
    if np.isnan(values).any():
        where = f"in {rows(located.places.row[np.isnan(values)])}" if column else "as a column"
        name = name.partition("=")[0]
        raise InputError(f"The mean depends on {name!r}, which the targets lack {where}. Give it for every target.")
    return values
