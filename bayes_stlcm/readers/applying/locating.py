"""Bringing every layout to rows that each have one place and one time."""

import re
from dataclasses import dataclass, replace
from os import PathLike

import numpy as np
import pandas as pd

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.places import Places, find_axes, no_coordinates, read_places, station_column
from bayes_stlcm.readers.applying.registry import (
    Link,
    best_link,
    join_stations,
    link,
    rest_of_names,
    split_names,
    station_names,
)
from bayes_stlcm.readers.applying.stacking import by_date, by_period, by_station_and_variable, melt
from bayes_stlcm.readers.applying.times import Times, read_times
from bayes_stlcm.readers.cells.names import having_role, is_bookkeeping, usual
from bayes_stlcm.readers.finding.companions import companions
from bayes_stlcm.readers.finding.time_columns import time_columns
from bayes_stlcm.readers.options import Options, Source
from bayes_stlcm.readers.sources.loading import load
from bayes_stlcm.readers.sources.preamble import PLACE, STATION
from bayes_stlcm.readers.table import FILE_ROWS, Notes, Table, determines, distinct_text


@dataclass(frozen=True, eq=False)
class Located:
    """A table whose rows have been given their places and times.

    Attributes
    ----------
    keys : list of str
        The table's own station, coordinate and time columns, in its order.
    joined : list of str
        The columns that came from a table of stations.
    time_name : str
    survey : bool
        Whether there is no time column, so that every time is 0.
    """

    table: Table
    places: Places
    times: Times
    keys: list[str]
    joined: list[str]
    time_name: str
    survey: bool


def locate(source: Source, options: Options, notes: Notes, like: Data | None = None) -> Located:
    """Read the places and times of ``source``. The column names and the stations of ``like`` count as known."""
    frame, stations = like.frame if like else None, None
    if options.stations is not None:
        same_file = isinstance(options.stations, str | PathLike) and str(options.stations) == str(source)
        sheet = "stations" if same_file else None
        stations = load(
            options.stations, replace(options, sheet=sheet), notes if same_file else Notes(), of_stations=True
        )
        stations = replace(stations, cells=stations.cells.set_axis(stations.cells.index % FILE_ROWS))
    table = load(source, options, notes)
    placed = find_axes(table, options, frame) is not None
    if stations and not placed and not find_axes(stations, options, frame):
        raise no_coordinates(stations, options, "station table")
    if not placed and stations is None:
        table, stations = _own_stations(table, options, like)
        placed = stations is None
    station = station_column(table, options)
    headers = link(pd.Series(table.columns), stations).listed if stations and not station and not placed else {}
    table = by_period(table, options, notes, set(headers))
    found_by = None
    if stations and station is None:
        table, found_by = _find_stations(table, stations, placed, options, notes)
        station = str(found_by.names.name)
    found = time_columns(table, options, frame.time if frame else None)
    if not found and not (frame and frame.survey):
        table = by_date(table, options, notes)
        found = time_columns(table, options)
    if len(table.stated("variable")) > 1 and usual(table.columns, "value") and not usual(table.columns, "quantity"):
        table = table.with_facts("variable", *([] if usual(table.columns, "unit") else ["unit"]))
        notes.add("The variables are named by the files, or above their headers.")
    elif len(table.stated("unit")) > 1 and not usual(table.columns, "unit"):
        table = table.with_facts("unit")
    own, names = table.columns, station_names(table, station) if station else _file_names(table, options, frame)
    if stations and station:
        found_by = found_by or best_link(table, station, stations, options)
        table, names = join_stations(table, found_by, stations, options, notes)
    axes = find_axes(table, options, frame)
    if axes is None:
        raise no_coordinates(table, options)
    if frame:
        survey = frame.survey
    else:
        # Where no place is seen twice, Mo and Dy are elements, not the month and the day.
        element = not options.time and list(found) == ["number"] and key(found["number"]) in ("mo", "dy")
        survey = not found or (element and not table.cells.duplicated([axes.x, axes.y]).any())
    found, row = {} if survey else found, table.cells.index.to_numpy()
    if survey:
        times = Times(np.zeros(row.size), np.full(row.size, np.nan), row, dated=False)
    else:
        times = read_times(table, found, options, notes, zoned=bool(frame and frame.clock.zone))
    keys = [name for name in own if name in (station, axes.x, axes.y, *found.values())]
    time_name = next(iter(found.values())) if len(found.keys() - {"utc", "utc hour", "zone"}) == 1 else "time"
    # A row without a time, such as a row of totals, is never used, so its place need not make sense.
    places = read_places(table, axes, names, np.isfinite(times.wall), options, notes)
    return Located(table, places, times, keys, table.columns[len(own) :], time_name, survey)


def known_stations(data: Data) -> Table:
    """The stations of ``data``, with their coordinates and the covariates that never change at them."""
    xy = data.frame.unproject(data.xy)
    cells = pd.DataFrame({"station": data.stations, data.frame.x: xy[:, 0], data.frame.y: xy[:, 1]})
    for name, values in data.covariates.items():
        limits = pd.Series(values).groupby(data.site).agg(["min", "max"])
        if name not in cells and not (limits["min"] < limits["max"]).any():
            cells[name] = limits["min"]
    # Stations at one place share a site, named after them all.
    members = cells.assign(station=[data.members.get(name, (name,)) for name in data.stations]).explode("station")
    return Table(pd.concat([cells, members]).drop_duplicates("station").reset_index(drop=True))


def _own_stations(table: Table, options: Options, like: Data | None) -> tuple[Table, Table | None]:
    """The places of a table with no coordinates: in lines above its header, or else in a table of stations."""
    table, stations = _coordinate_rows(table, options)
    stations = stations or (table.stations if station_column(table, options) else None)
    if stations is None and find_axes(stated := table.with_facts(*PLACE), options):
        return stated, None
    stations = stations or table.stations or (known_stations(like) if like else None)
    if stations is None:
        raise no_coordinates(table, options)
    return table, stations


def _file_names(table: Table, options: Options, frame: Frame | None) -> pd.Series | None:
    """Names for the rows of files that each hold one place."""
    axes = find_axes(table, options, frame)
    if not axes or not (len(table.stated("file")) > 1 or table.stated("station")):
        return None
    for fact in (*STATION, "file"):
        names = table.with_facts(fact).cells.get(fact)
        if names is not None and determines(names, table.cells[axes.x], table.cells[axes.y]):
            return names
    return None


def _find_stations(table: Table, stations: Table, placed: bool, options: Options, notes: Notes) -> tuple[Table, Link]:
    """Find the stations of a table with no usual station column: in its headers, another column or its files' names."""
    time = time_columns(table, options).values()
    plain = {usual(table.columns, role) for role in ("quantity", "unit", "value")}
    beside = {name for name, own in companions(table).items() if own.owner}
    others = [name for name in table.columns if name not in time and name not in beside]
    columns = [] if placed else list(link(pd.Series([name for name in others if name not in plain]), stations).listed)
    if columns:
        wanted = {matching(name, others) for name in (*options.covariates, options.variable_column or "")}
        wanted |= {usual(others, "quantity"), usual(others, "unit"), matching("type", others)}
        table = _without_unlisted(table, [name for name in others if name not in (*columns, *wanted)], notes)
        notes.add("The table has a column per station; --variable-name names what they measure.")
        table = melt(table, columns, "station", options)
        return table, link(table.cells["station"], stations)
    for column in having_role(stations.columns, "station") if not placed else ():
        split = split_names(others, distinct_text(stations.cells[column])[1])
        if len({station for station, _ in split.values()}) > 1:
            notes.add("The table has a column for each station and variable.")
            table = _without_unlisted(table, [name for name in others if name not in split], notes)
            table = by_station_and_variable(table, split, options)
            return table, link(table.cells["station"], stations)
    for name in others:
        shared = matching(name, stations.columns) and re.search("id|code|num|no$|nr$", key(name))
        if shared or any(re.search(r"[^\W\d]", text) for text in distinct_text(table.cells[name][:1000])[1]):
            texts = distinct_text(table.cells[name])[1]
            found = link(table.cells[name], stations)
            if 2 * len(found.listed) > len(texts):
                return table, found
    for fact in (*STATION, "file", "folder"):
        if table.stated(fact) and fact not in table.cells:
            found = link(pd.Series(table.stated(fact), name=fact), stations, files=True)
            if found.listed:
                found = found._replace(names=(named := table.with_facts(fact)).cells[fact])
                notes.add(f"The stations are named {'above the header' if fact in STATION else f'by the {fact}s'}.")
                rest = rest_of_names(found.listed) if fact == "file" and not options.variable_name else {}
                if named.facts is not None and len(set(rest.values())) > 1 and all(rest.values()):
                    variable = named.facts.get("variable", pd.Series(None, named.facts.index, dtype=object))
                    variable = variable.where(variable.notna(), named.facts["file"].map(rest))
                    named = replace(named, facts=named.facts.assign(variable=variable))
                return named, found
    if options.stations is None:
        raise no_coordinates(table, options)
    raise InputError(
        f"Neither a column, the headers ({listing(others)}) nor a file's name holds the names in the table of "
        "stations. Use the same names in both, or name their column with --station."
    )


def _without_unlisted(table: Table, columns: list[str], notes: Notes) -> Table:
    """``table`` without ``columns`` that name no station. Flags and counters stay."""
    unlisted = [name for name in columns if not is_bookkeeping(name)]
    if unlisted:
        notes.loss(f"Left out the columns {listing(unlisted)}, which are not in the table of stations.")
    return table.without(unlisted)


def _coordinate_rows(table: Table, options: Options) -> tuple[Table, Table | None]:
    """Split off rows such as "lon" and "lat" under the header of a table with a column per station."""
    head = table.cells.iloc[:8]
    codes, texts = distinct_text(head.iloc[:, 0])
    names = np.array(texts, dtype=object)[codes]
    roles = ("x", "y", "lon", "lat", "attribute")
    picked = [i for i, name in enumerate(names) if any(usual([name], role) for role in roles)]
    if len({key(name) for name in names[picked]}) < max(len(picked), 2):
        return table, None
    cells = head.iloc[picked, 1:].astype(object).T.set_axis(names[picked], axis=1).dropna(how="all")
    stations = Table(cells.rename_axis("station").reset_index(), comma=table.comma)
    if find_axes(stations, options) is None:
        return table, None
    return replace(table, cells=table.cells.drop(index=head.index[picked])), stations
