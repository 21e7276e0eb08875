"""Finding the part of a layout that says where and when: stations, coordinates, times and stacked columns."""

import re
from dataclasses import replace

import pandas as pd

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import table_of_stations
from bayes_stlcm.readers.applying.places import no_coordinates
from bayes_stlcm.readers.applying.registry import with_file_variables
from bayes_stlcm.readers.applying.stacking import stacked_columns
from bayes_stlcm.readers.cells.names import having_role, is_bookkeeping, usual
from bayes_stlcm.readers.finding.companions import companions
from bayes_stlcm.readers.finding.date_styles import with_time
from bayes_stlcm.readers.finding.depth_column import find_depth
from bayes_stlcm.readers.finding.links import Match, best_match, link, match_of, split_names, station_columns
from bayes_stlcm.readers.finding.place_columns import degrees_by_content, find_axes, find_sixtieths, station_column
from bayes_stlcm.readers.finding.stacks import find_dates, find_period, with_stack
from bayes_stlcm.readers.finding.time_columns import time_columns
from bayes_stlcm.readers.layout import AXES, PERIODS, SIXTIETHS, STACKED, TIME, ZONE, Column, Join, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.sources.preamble import PLACE, STATION
from bayes_stlcm.readers.table import Notes, Table, determines, distinct_text, groups, sample_texts


def find_keys(
    table: Table, given: Table | None, layout: Layout, options: Options, notes: Notes, like: Data | None
) -> Layout:
    """Complete ``layout`` by the places and the time, where it leaves them out or an option names others.

    ``given`` is the table of ``--stations``. The column names and the stations of ``like`` count as known.
    """
    frame = like.frame if like else None
    stations = table_of_stations(table, given, like)
    layout = _without_overruled(layout, table, given, options, like)
    layout = find_depth(table, given or table.stations, layout, options, frame)
    depth = layout.one("depth")
    station_is_given = bool(options.station)
    options = _with_roles_as_options(options, layout)
    is_open = not layout.having(*STACKED, "variable", "value") and layout.other_columns not in STACKED
    if is_open:
        stated = table.with_facts(*layout.facts)
        is_unplaced = not station_column(stated, options) and not find_axes(stated, options, frame)
        headers = link(pd.Series(table.columns), stations).listed if stations and is_unplaced else {}
        layout = find_period(table, layout, options, notes, headers)
    if layout.axes() is None or station_is_given or (given and not (layout.stations and layout.stations.key)):
        layout = _find_places(table, stations, layout, options, notes, frame)
        layout = find_sixtieths(layout, [table, *([stations] if stations and layout.stations else [])], options, notes)
    if depth and not layout.one("depth"):
        raise InputError(f"{depth} is named as the depth, but gives the station or its place. Name another column.")
    by_date = layout.having("at time") or layout.other_columns == "at time"
    if not layout.time_columns() and not by_date and not (frame and frame.survey):
        layout = _find_time(_unclaimed(table, layout), layout, options, notes, frame)
    return _find_variable_facts(table, stations, layout, options) if is_open else layout


def _without_overruled(
    layout: Layout, table: Table, given: Table | None, options: Options, like: Data | None
) -> Layout:
    """``layout`` without the keys that an option names otherwise, or that belong to an absent table of stations."""
    overruled: list[str] = [*TIME, *ZONE] if options.time else []
    if any(getattr(options, role) for role in AXES):
        overruled += AXES
        if not all(matching(name, layout.having(role)) for role in AXES if (name := getattr(options, role))):
            overruled += SIXTIETHS
    if options.station:
        overruled.append("station")
        layout = replace(layout, stations=None, station_columns=())
    if (layout.stations or like) and given is None and table.stations is None:
        layout = replace(layout, stations=None)
        if not all(name in table.with_facts(*layout.facts).cells for name in layout.axes() or ()):
            # The places will be those of known stations, which are not written as the layout's were.
            layout = layout.with_columns(dict.fromkeys(layout.having(*AXES, *SIXTIETHS), Column("ignore")))
    layout = layout.with_roles(dict.fromkeys(layout.having(*overruled), "ignore"))
    timed = {matching(name, table.columns) for name in options.time}
    return replace(layout, columns={name: column for name, column in layout.columns.items() if name not in timed})


def _with_roles_as_options(options: Options, layout: Layout) -> Options:
    """The options that name the station and the coordinates as the layout does, where it does."""
    return replace(options, **{role: name for role in ("station", *AXES) if (name := layout.one(role))})  # type: ignore[arg-type]


def _unclaimed(table: Table, layout: Layout) -> Table:
    """``table`` with its facts, and without the columns that the layout has given a role other than a place's."""
    claimed = {name for name, column in layout.columns.items() if column.role not in ("station", *AXES)}
    claimed |= stacked_columns(table, layout).keys()
    return table.without(claimed.intersection(table.columns)).with_facts(*layout.facts)


def _find_time(table: Table, layout: Layout, options: Options, notes: Notes, frame: Frame | None) -> Layout:
    found = time_columns(table, _with_roles_as_options(options, layout), frame.time if frame else None)
    if not found:
        is_stacked = layout.having(*STACKED) or layout.other_columns == "at station"
        return layout if is_stacked else find_dates(table, layout, options, notes)
    if not frame and not options.time and list(found) == ["number"] and key(found["number"]) in ("mo", "dy"):
        # Where no place is seen twice, Mo and Dy are elements, not the month and the day.
        place = [name for name in layout.axes() or () if name in table.cells] or layout.having("station")
        if place and not table.cells.duplicated(place).any():
            return layout
    return with_time(layout, table, found, options, notes)


def _find_places(
    whole: Table, stations: Table | None, layout: Layout, options: Options, notes: Notes, frame: Frame | None
) -> Layout:
    stacked = stacked_columns(whole, layout)
    beside = [name for name, column in layout.columns.items() if column.of in stacked and name in whole.cells]
    table = whole.without([*stacked, *beside]).with_facts(*layout.facts)
    station = station_column(table, options)
    if options.stations is None and not find_axes(table, options, frame):
        stated = table.with_facts(*PLACE)
        if not (station and table.stations) and find_axes(stated, options):
            layout = _with_facts(layout, *(name for name in stated.columns if name not in table.cells))
            table = stated
    if station:
        layout = layout.with_roles({station: "station"})
    if options.stations is None and find_axes(table, options, frame):
        return _with_axes(_find_names(table, station, layout, options, frame), table, options, frame)
    if stations is None:
        notes.refuse(no_coordinates(table, options))
        return layout
    placed = find_axes(table, options, frame) is not None
    if not placed and not find_axes(stations, options, frame):
        named = any(getattr(options, role) for role in AXES)
        if named or not (degrees := degrees_by_content(stations, options, notes)):
            notes.refuse(no_coordinates(stations, options, "station table"))
        else:
            options = replace(options, lon=degrees[0], lat=degrees[1])
    if any(column.role == "at station" for column in stacked.values()):
        match = _match_headers([column.station or name for name, column in stacked.items()], stations)
    elif station in layout.facts:
        found = link(pd.Series(table.stated(station), name=station), stations, files=True)
        match = Match((station,), (str(found.keys.name),), found)
    elif station:
        match = best_match(table, station, stations, options)
    else:
        layout, match = _find_stations(table, stations, placed, layout, options, notes)
    columns = match.columns if match.columns != (layout.one("station"),) else ()
    join = Join(match.key, stations.form if options.stations is not None else Join().form)
    layout = replace(layout, stations=join, station_columns=columns, between=match.between)
    return _with_axes(layout, _joined_headers(table, stations), options, frame)


def _with_facts(layout: Layout, *facts: str) -> Layout:
    return replace(layout, facts=tuple(dict.fromkeys([*layout.facts, *facts])))


def _joined_headers(table: Table, stations: Table) -> Table:
    """An empty table with the columns that ``table`` has once it is joined to ``stations``."""
    present = set(map(key, table.columns))
    headers = [*table.columns, *(name for name in stations.columns if key(name) not in present)]
    return Table(pd.DataFrame(columns=headers), table.crs or stations.crs, stations.units | table.units)


def _with_axes(layout: Layout, table: Table, options: Options, frame: Frame | None) -> Layout:
    axes = find_axes(table, options, frame)
    if axes is None:
        return layout
    east, north = ("lon", "lat") if axes.geographic else ("x", "y")
    return layout.with_roles({axes.x: east, axes.y: north})


def _find_names(table: Table, station: str | None, layout: Layout, options: Options, frame: Frame | None) -> Layout:
    """The names of stations whose coordinates are in the table: a column's, or those of files that hold one place."""
    if station:
        columns = station_columns(table, station)
        return replace(layout, station_columns=columns) if len(columns) > 1 else layout
    axes = find_axes(table, options, frame)
    if axes and (len(table.stated("file")) > 1 or table.stated("station")):
        for fact in (*STATION, "file"):
            names = table.with_facts(fact).cells.get(fact)
            if names is not None and determines(names, table.cells[axes.x], table.cells[axes.y]):
                return _with_facts(layout, fact).with_roles({fact: "station"})
    return layout


def _match_headers(names: list[str], stations: Table) -> Match:
    found = link(pd.Series(names, name="station"), stations)
    return Match((), (str(found.keys.name),), found)


def _find_stations(
    table: Table, stations: Table, placed: bool, layout: Layout, options: Options, notes: Notes
) -> tuple[Layout, Match]:
    """Find the stations of a table with no usual station column: in its headers, another column or its files' names."""
    time = list((layout.time_columns() or time_columns(table, options)).values())
    beside = {name for name, companion in companions(table).items() if companion.owner}
    others = [name for name in table.columns if name not in (*time, *beside, layout.one("depth"))]
    if not placed and not layout.having(*PERIODS) and (columns := _station_headers(table, others, stations)):
        spared = {matching(name, others) for name in (*options.covariates, options.variable_column or "")}
        spared |= {usual(others, "quantity"), usual(others, "unit"), matching("type", others)}
        spared |= {name for name in others if name not in columns and _holds_words(table.cells[name])}
        unlisted = [name for name in others if name not in columns and name not in spared and not is_bookkeeping(name)]
        if unlisted:
            notes.loss(f"Left out the columns {listing(unlisted)}, which are not in the table of stations.")
        layout = with_stack(layout.with_roles(dict.fromkeys(unlisted, "ignore")), table, columns)
        return layout, _match_headers([column.station or name for name, column in columns.items()], stations)
    for name in others:
        shared = matching(name, stations.columns) and re.search("id|code|num|no$|nr$", key(name))
        if shared or any(re.search(r"[^\W\d]", text) for text in distinct_text(table.cells[name][:1000])[1]):
            match = match_of(table, [name], stations)
            if 2 * len(match.link.listed) > len(distinct_text(table.cells[name])[1]):
                return layout.with_roles({name: "station"}), match
    for fact in (*STATION, "file", "folder"):
        if table.stated(fact) and fact not in table.cells:
            found = link(pd.Series(table.stated(fact), name=fact), stations, files=True)
            if found.listed:
                notes.add(f"The stations are named {'above the header' if fact in STATION else f'by the {fact}s'}.")
                layout = _with_facts(layout, fact).with_roles({fact: "station"})
                return layout, Match((fact,), (str(found.keys.name),), found)
    for name in others:
        if _numbers_stations(table, name, time, match := match_of(table, [name], stations)):
            notes.add(f"{name} holds the numbers that the table of stations lists, and was read as the station.")
            return layout.with_roles({name: "station"}), match
    if options.stations is None:
        raise InputError(no_coordinates(table, options))
    notes.refuse(
        f"Neither a column, the headers ({listing(others)}) nor a file's name holds the names in the table of "
        "stations. Use the same names in both, or name their column with --station."
    )
    return layout, _match_headers([""], stations)


def _holds_words(column: pd.Series) -> bool:
    texts = sample_texts(column)
    return len(texts) > 1 and all(re.match(r"[^\W\d]", text) for text in texts)


def _station_headers(table: Table, headers: list[str], stations: Table) -> dict[str, Column]:
    """The ``headers`` that name a station, or a station and a variable."""
    plain = {usual(table.columns, role) for role in ("quantity", "unit", "value")}
    if listed := link(pd.Series([name for name in headers if name not in plain]), stations).listed:
        return dict.fromkeys(listed, Column("at station"))
    for key_column in having_role(stations.columns, "station"):
        split = split_names(headers, distinct_text(stations.cells[key_column])[1])
        if len({station for station, _ in split.values()}) > 1:
            return {
                header: Column("at station", station=station, name=variable, unit=table.unit(header) or None)
                for header, (station, variable) in split.items()
            }
    return {}


def _numbers_stations(table: Table, name: str, time: list[str], match: Match) -> bool:
    """Whether a column of numbers holds those of the stations, as some measurements might by chance.

    Nearly all must be listed, and they must tell apart rows of one time, or else be one long number.
    """
    codes, texts = distinct_text(table.cells[name])
    if len(match.link.listed) < 0.8 * len(texts) or not time:
        return False
    if len(texts) == 1:
        return len(texts[0]) > 3
    occasion = groups(*(table.cells[column] for column in time))
    return groups(occasion, codes).max() + 1 >= 1.5 * (occasion.max() + 1)


def _find_variable_facts(table: Table, stations: Table | None, layout: Layout, options: Options) -> Layout:
    """``layout`` with the variable and the unit as columns, if the files state different ones."""
    if stations and layout.stations and layout.one("station") == "file" and not options.variable_name:
        table = with_file_variables(table, link(pd.Series(table.stated("file")), stations, files=True).listed)
    if len(table.stated("variable")) < 2 and len(table.stated("unit")) < 2:
        return layout
    headers = _unclaimed(table, layout).columns
    has_values = bool(layout.having(*STACKED) or usual(headers, "value"))
    has_names = usual(headers, "quantity") or any(c.name for c in stacked_columns(table, layout).values())
    by_file = len(table.stated("variable")) > 1 and has_values and not has_names
    if by_file:
        layout = _with_facts(layout, "variable")
    if not usual(headers, "unit") and len(table.stated("unit")) > (0 if by_file else 1):
        layout = _with_facts(layout, "unit")
    return layout
