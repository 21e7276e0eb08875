"""Reading where each row was measured: station names and coordinates."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import pyproj

from bayes_stlcm.data.frame import Frame, transformer
from bayes_stlcm.data.names import key, listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.numbers import GARBLED, NUMBER, missing_codes, read_numbers, scaled
from bayes_stlcm.readers.cells.units import unit_of
from bayes_stlcm.readers.layout import PACKED, SIXTIETHS, Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, counted, distinct_text, firsts, groups, rows

LENGTHS = {unit_of(name): name for name in ("m", "km", "ft", "us-ft")}
# Datums that a column may name, and whose degrees lie tens or hundreds of metres from those of WGS 84.
_DATUMS = {"nad27": 4267, "ed50": 4230, "osgb36": 4277, "tokyo": 4301, "agd66": 4202, "sad69": 4618}
_DEGREES = re.compile(
    r"([-NSEW]?)\s*(\d+(?:\.\d+)?)\s*°?\s*(?:(?<=[°\s])(\d+(?:\.\d+)?)\s*['′’]\s*(?:(\d+(?:\.\d+)?)\s*(?:\"|″|'')\s*)?)?([NSEW]?)",
    re.ASCII,
)


@dataclass(frozen=True)
class Axes:
    """The two coordinate columns, whether they hold degrees, and what was declared of them.

    Attributes
    ----------
    crs : pyproj.CRS or None
        That of x and y, or the one to project degrees to.
    datum : pyproj.CRS or None
        The system of the degrees, if it is not WGS 84.
    depth, depth_unit : str or None
        As in ``Frame``.
    """

    x: str
    y: str
    geographic: bool
    crs: pyproj.CRS | None = None
    unit: str | None = None
    datum: pyproj.CRS | None = None
    depth: str | None = None
    depth_unit: str | None = None


@dataclass(frozen=True, eq=False)
class Places:
    """Where n rows were measured.

    Attributes
    ----------
    points : ndarray, shape (k, 2), or (k, 3) with depth
        The user's coordinates of k spots, each a station at one position and depth; NaN where unknown.
    stations : ndarray of str, shape (k,)
        The spots' station names; "" where there is none.
    spot : ndarray of int, shape (n,)
    row : ndarray, shape (n,)
        Row numbers, for messages.
    """

    axes: Axes
    points: np.ndarray
    stations: np.ndarray
    spot: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, axes: Axes, xy: np.ndarray, codes: np.ndarray, names: np.ndarray, row: np.ndarray) -> "Places":
        """From the coordinates (n, 2) of the rows, whose stations are ``names[codes]``."""
        spot = groups(codes, xy[:, 0], xy[:, 1])
        first = firsts(spot)
        return cls(axes, xy[first] + 0.0, names[codes[first]], spot, row)

    @property
    def plane(self) -> np.ndarray:
        """The spots without any depth, shape (k, 2)."""
        return self.points[:, :2]

    @property
    def xy(self) -> np.ndarray:
        """The coordinates of the rows, shape (n, 2) or (n, 3)."""
        return self.points[self.spot]

    @property
    def names(self) -> np.ndarray:
        """The station names of the rows, shape (n,)."""
        return self.stations[self.spot]

    def take(self, keep: np.ndarray) -> "Places":
        """The rows picked by a mask."""
        spot = self.spot[keep]
        used = np.bincount(spot, minlength=len(self.points)) > 0
        spot = spot if used.all() else (np.cumsum(used) - 1)[spot]
        return Places(self.axes, self.points[used], self.stations[used], spot, self.row[keep])

    def rows_of(self, spots: np.ndarray) -> str:
        """Name the rows of the spots that a mask marks."""
        return rows(self.row[spots[self.spot]])


def plain(text: str) -> str:
    """A label without case, full-width forms or a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".")


def labels(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Codes, shape (n,), into a column's texts. Labels that differ only in case take their commonest spelling."""
    codes, texts = distinct_text(column)
    counts = np.bincount(codes, minlength=len(texts))
    spelling: dict[str, str] = {}
    for _, text in sorted(zip(-counts, texts, strict=True)):
        spelling.setdefault(plain(text), text)
    merged, names = pd.factorize(np.array([spelling[plain(text)] for text in texts], dtype=object))
    return merged[codes], np.asarray(names, dtype=object)


def axes_of(
    table: Table, x: str, y: str, geographic: bool, options: Options, like: Frame | None, unit: str | None = None
) -> Axes:
    """The axes in the columns ``x`` and ``y``, with the system and the unit that are declared for them."""
    degrees = [crs for crs in (options.crs, table.crs) if crs and crs.is_geographic]
    if like and like.datum:
        degrees.append(pyproj.CRS(like.datum))
    datum = degrees[0] if degrees and pyproj.CRS(degrees[0].srs).to_2d().to_epsg() != 4326 else None
    unit = unit or table.unit(x) or {"xm": "m", "xkm": "km"}.get(key(x), "")
    return Axes(x, y, geographic, options.crs or table.crs, LENGTHS.get(unit_of(unit)), datum)


def no_coordinates(table: Table, options: Options, what: str = "table") -> str:
    """The message for a table in which no coordinates are found."""
    given = [f"--{role} {name}" for role in ("x", "y", "lon", "lat") if (name := getattr(options, role))]
    return (
        f"Found no coordinates{' for ' + ' '.join(given) if given else ''} among the {what}'s columns "
        f"({listing(table.columns, 12)}). Name them with --x and --y or --lon and --lat, or give a table of stations "
        "with --stations."
    )


def read_places(
    table: Table,
    axes: Axes,
    station: pd.Series | None,
    used: np.ndarray,
    options: Options,
    notes: Notes,
    layout: Layout | None = None,
) -> Places:
    """Read the coordinates of the ``used`` rows. A station that gives them on some rows only has them on all."""
    layout = layout or Layout(columns=dict.fromkeys((axes.x, axes.y), Column()))
    xy = np.full((used.size, 2), np.nan, order="F")
    table.require(layout.having(*SIXTIETHS))
    cells = table.cells[[axes.x, axes.y, *layout.having(*SIXTIETHS)]]
    part = replace(table, cells=cells if used.all() else cells[used])
    for i, name in enumerate((axes.x, axes.y)):
        values = read_coordinate(part, name, "degrees" if axes.geographic else "plane", options, notes)
        values = scaled(values, layout.columns[name].scale)
        xy[:, i][used] = _with_sixtieths(values, name, part, layout, options, notes)
    codes, names = (np.zeros(len(xy), dtype=int), np.array([""], dtype=object)) if station is None else labels(station)
    known = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    if station is not None and not known.all():
        given = pd.DataFrame(xy[known], index=codes[known]).reset_index().drop_duplicates()
        fixed = given[names[given["index"]] != ""].drop_duplicates("index", keep=False).set_index("index")
        xy[~known] = fixed.reindex(codes[~known]).to_numpy()
        filled = used & ~known & np.isfinite(xy).all(axis=1)
        if filled.any():
            notes.add(f"Took the coordinates of {rows(table.cells.index[filled])} from the station's other rows.")
    places = Places.of(axes, xy, codes, names, table.cells.index.to_numpy())
    if axes.geographic:
        _check_degrees(places)
        if not axes.datum:
            _shift_datums(table, places, notes)
    return places


def _shift_datums(table: Table, places: Places, notes: Notes) -> None:
    """Move the places whose row names an old datum to WGS 84."""
    for column in [name for name in table.columns if "datum" in key(name)][::-1]:
        codes, texts = distinct_text(table.cells[column].iloc[firsts(places.spot)])
        for i in [i for i, text in enumerate(texts) if key(text) in _DATUMS]:
            shift = transformer(_DATUMS[key(texts[i])], 4326)
            places.points[codes == i] = np.column_stack(shift.transform(*places.points[codes == i].T))
            notes.add(f"Moved {counted(np.sum(codes == i), 'place')} from {texts[i]} to WGS 84, as {column} says.")
        if any(re.match("wgs|nad|etrs", key(text)) or key(text) in _DATUMS for text in texts):
            return


def read_coordinate(
    table: Table, name: str, kind: Literal["plane", "degrees", "depth"], options: Options, notes: Notes
) -> np.ndarray:
    """A column of coordinates, shape (n,); NaN where empty or a code. In the plane, 9999 is no code."""
    geographic = kind == "degrees"
    numbers = read_numbers(table, name, replace(options, missing=()), notes, small=geographic)
    values = np.where(numbers.kind == NUMBER, numbers.values, np.nan)
    bad = numbers.kind == GARBLED
    if geographic and bad.any():
        codes, texts = distinct_text(numbers.cells[bad])
        values[bad] = np.array([_sexagesimal(text) for text in texts])[codes]
        bad &= np.isnan(values)
    bad |= np.abs(values) > 1e15
    if bad.any():
        raise InputError(f"Cannot read {name} as a coordinate: {numbers.cite(bad)}. Give finite decimal numbers.")
    if options.drops_codes and (np.abs(values) >= 999).any():
        code = missing_codes(values) & (np.abs(values) >= 999) & ((kind != "plane") | (values < 0))
        if code.any():
            values[code & (np.abs(values) != np.nanmedian(np.abs(values)))] = np.nan
    return values


def _with_sixtieths(
    values: np.ndarray, name: str, table: Table, layout: Layout, options: Options, notes: Notes
) -> np.ndarray:
    """Decimal degrees of a column whose minutes and seconds follow in its digits or in other columns.

    A minus sign on any part is that of the whole, also in -0.
    """
    column = layout.columns[name]
    parts = [values]
    if column.format in PACKED:
        for _ in range(PACKED.index(column.format) + 1):
            parts[:1] = np.trunc(parts[0] / 100), np.fmod(parts[0], 100)
    for header in layout.having(f"{column.role} minute") + layout.having(f"{column.role} second"):
        parts.append(read_coordinate(table, header, "degrees", options, notes))
    if len(parts) == 1:
        return values
    if (bad := np.any(np.abs(parts[1:]) > 60, axis=0)).any():
        raise InputError(f"{name} has over 60 minutes or seconds in {rows(table.cells.index[bad])}. Check the layout.")
    size = sum(np.abs(part) / 60**i for i, part in enumerate(parts))
    return np.where(np.signbit(parts).any(axis=0), -size, size)


def _sexagesimal(text: str) -> float:
    text = re.sub(r"^\+?(-?\d+):(\d\d):(\d\d(?:\.\d+)?)", "\\1°\\2'\\3″", text)
    match = _DEGREES.fullmatch(text.upper().replace(",", ".").replace("º", "°"))
    if match is None:
        return np.nan
    size = float(match[2]) + float(match[3] or 0) / 60 + float(match[4] or 0) / 3600
    return -size if {match[1], match[5]} & {"-", "S", "W"} else size


def _check_degrees(places: Places) -> None:
    axes, (lon, lat) = places.axes, places.points.T
    bad = (np.abs(lat) > 90) | (lon < -180) | (lon > 360)
    if bad.any():
        swapped = np.all(np.abs(lon[bad]) <= 90) and np.all(np.abs(lat[bad]) <= 360)
        cure = (
            f"They look swapped: correct those rows or, if all are, give --lon {axes.y} --lat {axes.x}."
            if swapped
            else f"If they are projected coordinates, give --x {axes.x} --y {axes.y}."
        )
        raise InputError(
            f"Longitude {lon[bad][0]:g} and latitude {lat[bad][0]:g} are not on the globe ({places.rows_of(bad)}). "
            + cure
        )


def lost_fixes(places: Places) -> np.ndarray:
    """Mark the spots at 0°, 0° if that is far from the others: a receiver gives it when it has no position."""
    null = ~places.plane.any(axis=1)
    others = places.plane[~null & np.isfinite(places.plane).all(axis=1)]
    if not (places.axes.geographic and null.any() and len(others)):
        return np.zeros(null.size, dtype=bool)
    others = np.unique(others[:, 0] + 1j * others[:, 1])
    centre = np.median(others.real) + 1j * np.median(others.imag)
    reach = np.quantile(np.abs(others - centre), 0.7, method="higher")
    return null & (abs(centre) > max(8 * reach, 1.0))


def check_strays(places: Places) -> None:
    """Refuse places far from all others that would lie among them if swapped."""
    sites, site = np.unique(places.points[:, 0] + 1j * places.points[:, 1], return_inverse=True)
    if sites.size < 4:
        return
    centre = np.median(sites.real) + 1j * np.median(sites.imag)
    distance = np.abs(sites - centre)
    reach = np.quantile(distance, 0.7, method="lower")
    among = np.abs(sites.imag + 1j * sites.real - centre) < 3 * reach
    swapped = (distance > (8 if places.axes.geographic else 20) * reach) & among
    if swapped.any():
        which = swapped[site]
        raise InputError(
            f"{places.stations[which][0] or 'A place'} at {places.axes.x} {places.points[which][0, 0]:.10g}, "
            f"{places.axes.y} {places.points[which][0, 1]:.10g} lies far from the others: its coordinates look "
            f"swapped ({places.rows_of(which)}). Correct or remove those rows."
        )
