"""Finding the columns of station names and of coordinates."""

import re

import numpy as np

from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.places import Axes, axes_of
from bayes_stlcm.readers.cells.dates import looks_like_dates
from bayes_stlcm.readers.cells.names import having_role, named, role_of, usual
from bayes_stlcm.readers.cells.numbers import read_numbers
from bayes_stlcm.readers.finding.time_columns import time_columns
from bayes_stlcm.readers.layout import Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, distinct_text


def station_column(table: Table, options: Options) -> str | None:
    """The column of station names, if any. An id that only counts the rows is none, nor is the column of times."""
    if options.station:
        return named(options.station, table.columns, "station")
    for name in having_role(table.columns, "station"):
        cells = table.cells[name]
        if key(name) == "id" and len(distinct_text(cells)[1]) == len(cells):
            continue
        if not (looks_like_dates(cells, digits=False) and name in time_columns(table, Options()).values()):
            return name
    return None


def find_axes(table: Table, options: Options, like: Frame | None = None) -> Axes | None:
    """The coordinate columns: those named by options, else those of ``like``, else those with usual names."""
    columns, crs = table.columns, options.crs or table.crs
    if (options.x or options.y) and (options.lon or options.lat):
        raise InputError("Give either --x and --y, or --lon and --lat, not both.")
    pairs = [("x", "y"), ("lon", "lat")] if crs and not crs.is_geographic else [("lon", "lat"), ("x", "y")]
    given = [pair for pair in pairs if any(getattr(options, role) for role in pair)]
    if like and not given and (x := matching(like.x, columns)) and (y := matching(like.y, columns)):
        geographic = crs.is_geographic if crs and key(x) == "x" else like.geographic
        return axes_of(table, x, y, geographic, options, like)
    for pair in given or pairs:
        names = [getattr(options, role) for role in pair]
        x, y = (
            matching(name, columns) if name else usual(columns, role) for name, role in zip(names, pair, strict=True)
        )
        if x and y:
            if x == y:
                raise InputError(f"{x} is named for both coordinates. Give --{pair[0]} and --{pair[1]} a column each.")
            in_degrees = table.unit(x).lower().startswith(("deg", "°"))
            geographic = pair[0] == "lon" or bool(crs and crs.is_geographic) or in_degrees
            return axes_of(table, x, y, geographic, options, like)
    return None


def degrees_by_content(stations: Table, options: Options, notes: Notes) -> tuple[str, str] | None:
    """Longitude and latitude under unknown names: a list's only two columns of fine decimals that fit on the globe."""
    sizes = {}
    for name in stations.columns[:100]:
        values = read_numbers(stations, name, options, Notes(), small=True).values
        known = values[np.isfinite(values)]
        fine = np.abs(10 * known - np.round(10 * known)) > 1e-6
        if 2 * fine.sum() > values.size and np.abs(known).max() <= 360 and not role_of(name, "attribute"):
            sizes[name] = np.abs(known).max()
    if len(sizes) != 2 or min(sizes.values()) > 90:
        return None
    lat, lon = sorted(sizes, key=sizes.__getitem__)
    if sizes[lon] > 90:
        notes.alarm(f"{lon} and {lat} were read as longitude and latitude, by their numbers. If not, give --x and --y.")
    else:
        notes.refuse(
            f"Found no coordinates by name in the table of stations, but {lon} and {lat} look like degrees. "
            f"Give --lon {lon} --lat {lat}, or --lon {lat} --lat {lon}; or --x and --y if they are no degrees."
        )
    return lon, lat


def find_sixtieths(layout: Layout, tables: list[Table], options: Options, notes: Notes) -> Layout:
    """``layout`` with the minutes and seconds that go with whole degrees, as lat_min and lat_sec do with lat_deg."""
    found: dict[str, str] = {}
    for axis in ("lon", "lat"):
        header = layout.one(axis)
        for table in [table for table in tables if header in table.cells][:1]:
            found |= _sixtieths_of(axis, str(header), table, options)
    found = {name: role for name, role in found.items() if name not in layout.columns}
    # A lone column called min is more likely a minimum.
    if not {"lon minute", "lat minute"} <= set(found.values()):
        found = {name: role for name, role in found.items() if key(name).startswith(("lon", "lat"))}
    if found:
        notes.add(f"Read as the minutes or seconds of whole degrees: {listing(found)}.")
    return layout.with_roles(found)


def _sixtieths_of(axis: str, header: str, table: Table, options: Options) -> dict[str, str]:
    """The roles of the columns that carry the axis's name and a part's, or the part's alone in the very next place."""

    def numbers(name: str) -> np.ndarray:
        values = read_numbers(table, name, options, Notes(), small=True).values
        return values[np.isfinite(values)]

    stem = f"{axis}(?:g?itud.?|g)?"
    if any(re.fullmatch(f"{stem}max", key(name)) for name in table.columns):  # the corners of a box
        return {}
    found = {}
    for part, spelling in (("minute", "m|mins?|minut[a-z]*"), ("second", "s|se[ck]s?|se[ckg][ou]nd[a-z]*")):
        following = table.columns[table.columns.index(header) + 1 :][:1]
        names = [name for name in table.columns if re.fullmatch(f"{stem}(?:{spelling})", key(name))]
        names += [name for name in following if re.fullmatch(rf"(?:{spelling})\d?", key(name))]
        if not names:
            break
        # Most rows decide, so that one bad cell is refused later and does not cost every place its minutes.
        units, sixtieths = numbers(header), numbers(names[0])
        if 2 * np.count_nonzero(units % 1) >= units.size or 2 * np.sum(np.abs(sixtieths) > 60) > sixtieths.size:
            break
        header = names[0]
        found[header] = f"{axis} {part}"
    return found
