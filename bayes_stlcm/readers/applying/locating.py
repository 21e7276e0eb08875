"""Bringing a table, by its layout, to rows that each have one place and one time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.choosing import chosen_rows, conditioned
from bayes_stlcm.readers.applying.depths import for_each_station, units_column, with_depths
from bayes_stlcm.readers.applying.moves import with_moves
from bayes_stlcm.readers.applying.places import Places, axes_of, no_coordinates, read_places
from bayes_stlcm.readers.applying.registry import join_stations, joined_cells, link_by, station_key, with_file_variables
from bayes_stlcm.readers.applying.stacking import stack
from bayes_stlcm.readers.applying.times import Times, read_times
from bayes_stlcm.readers.cells.names import named
from bayes_stlcm.readers.cells.numbers import Numbers, read_numbers
from bayes_stlcm.readers.layout import SIXTIETHS, ZONE, Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, groups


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
    layout : Layout
    made : dict of str to Column
        The roles of the columns that stacking made.
    """

    table: Table
    places: Places
    times: Times
    keys: list[str]
    joined: list[str]
    time_name: str
    survey: bool
    layout: Layout
    made: Mapping[str, Column]
    _numbers: dict[tuple[str, ...], Numbers] = field(default_factory=dict)

    @cached_property
    def free(self) -> list[str]:
        """The columns that say neither where nor when."""
        taken = {*self.keys, self.places.axes.x, self.places.axes.y, self.layout.one("depth")}
        return [name for name in self.table.columns if name not in taken]

    @cached_property
    def roles(self) -> Layout:
        """The layout of the table as it now stands: of its free columns alone, with those that stacking made."""
        columns = {**self.layout.columns, **self.made}
        return replace(self.layout, columns={name: columns[name] for name in self.free if name in columns})

    def covariate_unit(self, name: str) -> str:
        """The unit of a column that is read as a covariate. Once it is scaled, only the layout can tell."""
        column = self.layout.columns.get(name, Column())
        return (column.unit or "") if column.scale else self.table.unit(name)

    def numbers(self, name: str, options: Options, notes: Notes) -> Numbers:
        """A column as numbers. It is read once, however often finding and applying look at it."""
        marks = self.layout.marks
        known_as = (name, *marks, *marks.values())
        if known_as not in self._numbers:
            self._numbers[known_as] = read_numbers(self.table, name, options, notes, marks=marks)
        return self._numbers[known_as]


def table_of_stations(table: Table, given: Table | None, like: Data | None) -> Table | None:
    """The table of ``--stations``, else one that came with the values, else the stations of ``like``."""
    return given or table.stations or (known_stations(like) if like else None)


def locate(
    table: Table, given: Table | None, layout: Layout, options: Options, notes: Notes, like: Data | None
) -> Located:
    """Read the places and times of ``table``. ``given`` is the table of ``--stations``."""
    frame = like.frame if like else None
    if (coordinates := layout.axes()) is None:
        raise InputError(no_coordinates(table, options))
    opened = table.columns
    table, made = stack(table, layout, options, notes)
    table = table.with_facts(*(fact for fact in layout.facts if fact not in ("variable", "unit")))
    station = "station" if "station" in made else layout.one("station")
    naming = layout.station_columns or ([station] if station else [])
    table.require(naming)
    names = joined_cells(table, naming, layout.between) if naming else None
    stations = table_of_stations(table, given, like) if layout.stations else None
    link = None
    if stations and layout.stations:
        if names is None:
            raise InputError('The layout has a table of stations. Give the column of their names the role "station".')
        stations.require(layout.stations.key, "table of stations")
        link = link_by(names, stations, layout.stations.key, files=station in layout.facts)
        if station == "file" and "variable" in layout.facts:
            table = with_file_variables(table, link.listed)
    table = table.with_facts(*layout.facts)
    headers = table.columns
    depth = layout.one("depth")
    if stations and link:
        stations = for_each_station(stations, link, table, depth, coordinates, notes) if depth else stations
        table, names = join_stations(table, link, stations, coordinates, options, notes)
    added = [name for name in table.columns if name not in opened]
    for name in conditioned(options):
        named(name, [*opened, *added], "where")
    if lacking := [name for name, column in layout.columns.items() if column.keep and name not in (*opened, *added)]:
        table.require(lacking)
    if not (chosen := chosen_rows(table, added, layout, options, notes)).all():
        table = replace(table, cells=table.cells[chosen])
        names = None if names is None else names[chosen]
    table.require(coordinates)
    geographic = layout.one("lon") is not None or bool(options.crs and options.crs.is_geographic)
    axes = axes_of(table, *coordinates, geographic, options, frame, layout.columns[coordinates[0]].unit)
    timing = Layout(columns={"time": made["time"]}) if "time" in made else layout
    survey = frame.survey if frame else not timing.time_columns()
    found = {} if survey else timing.time_columns()
    if survey:
        row = table.cells.index.to_numpy()
        times = Times(np.zeros(row.size), np.full(row.size, np.nan), row, dated=False)
    else:
        times = read_times(table, timing, options, notes, zoned=bool(frame and frame.clock.zone))
    if stamps := options.stamps or _stated_stamps(like):
        times = replace(times, stamps=stamps, stated=True)
    table = with_moves(table, times, layout, options, notes)
    placing = [station, *coordinates, *layout.having(*SIXTIETHS), depth, depth and units_column(table, depth)]
    keys = [name for name in headers if name in (*placing, *found.values())]
    parts = [name for role, name in found.items() if role not in ZONE]
    # A row without a time, such as a row of totals, is never used, so its place need not make sense.
    timed = np.isfinite(times.wall)
    places = read_places(table, axes, names, timed, options, notes, layout)
    places = _with_known_places(places, like) if like else places
    if depth or (frame and frame.depth):
        places = with_depths(
            places, table, depth, layout.columns.get(depth or "", Column()), timed, options, notes, like
        )
    joined = table.columns[len(headers) :]
    return Located(table, places, times, keys, joined, parts[0] if len(parts) == 1 else "time", survey, layout, made)


def _stated_stamps(like: Data | None) -> str | None:
    """The option ``stamps`` with which ``like`` was read. It holds for further tables too."""
    return like.layout.get("options", {}).get("stamps") if like and like.layout else None


def _with_known_places(places: Places, like: Data) -> Places:
    """``places`` in which the stations of ``like`` that have no coordinates take its own, if those are of one kind."""
    axes, frame = places.axes, like.frame
    if axes.geographic:
        alike = frame.geographic and (axes.datum.to_string() if axes.datum else None) == frame.datum
    else:
        alike = not frame.geographic and axes.unit in (None, frame.space_unit)
        alike = alike and (axes.crs is None or axes.crs.to_string() == frame.crs)
    lacking = np.flatnonzero(np.isnan(places.points).all(axis=1))
    if not alike or not lacking.size:
        return places
    known, points = like.frame.unproject(like.plane), places.points.copy()
    sites = sites_by_name(like)
    for spot in lacking:
        if (site := sites.get(station_key(places.stations[spot]))) is not None:
            points[spot] = known[site]
    return replace(places, points=points)


def sites_by_name(data: Data) -> dict[str, int]:
    """A site of each station, and of each member of a shared site, by its ``station_key``. It may have any depth."""
    return {
        station_key(name): site
        for site, station in enumerate(data.stations)
        for name in (station, *data.members.get(station, ()))
    }


def known_stations(data: Data) -> Table:
    """The stations of ``data``, with their places in the plane and the covariates that never change at them."""
    xy = data.frame.unproject(data.plane)
    cells = pd.DataFrame({"station": data.stations, data.frame.x: xy[:, 0], data.frame.y: xy[:, 1]})
    station = groups(cells["station"], data.station_of)
    for name, values in data.covariates.items():
        limits = pd.Series(values).groupby(station[data.site]).agg(["min", "max"])
        if name not in (*cells, data.frame.depth) and not (limits["min"] < limits["max"]).any():
            cells[name] = limits["min"].reindex(station).to_numpy()
    # Stations at one place share a site, named after them all.
    members = cells.assign(station=[data.members.get(name, (name,)) for name in data.stations]).explode("station")
    return Table(pd.concat([cells, members]).drop_duplicates("station").reset_index(drop=True))
