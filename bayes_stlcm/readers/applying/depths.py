"""Reading the depth of each row, where depth is asked for as a third coordinate."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching, split_unit
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.record import nearby
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.places import Places, read_coordinate
from bayes_stlcm.readers.applying.registry import Link, doubled, station_key
from bayes_stlcm.readers.cells.names import words
from bayes_stlcm.readers.cells.numbers import scaled
from bayes_stlcm.readers.cells.units import in_one_unit, unit_of
from bayes_stlcm.readers.layout import Column
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, determines, distinct_text, firsts, groups, rows

SAME_DEPTH = 1e-6
"""Depths closer than this share of the greatest differ only by rounding, as after single precision."""
_LENGTHS = {unit_of(name): name for name in ("m", "cm", "mm", "km", "ft", "in")}


def _length_in(text: str) -> str | None:
    """The unit of length among the words of ``text``, as in "depth_cm" or "m below ground". "in" must come last."""
    parts = words(re.sub(r"[()\[\]]", " ", text))
    units = [unit_of(word) for word in parts if word != "in" or word == parts[-1]]
    return next((_LENGTHS[unit] for unit in units if unit in _LENGTHS), None)


def same_but_for_unit(name: str, columns: list[str]) -> str | None:
    """The column that ``name`` matches; else one such as "depth_m" for "depth_cm"."""

    def bare(header: str) -> list[str]:
        return [word for word in words(header) if unit_of(word) not in _LENGTHS]

    return matching(name, columns) or next((header for header in columns if bare(header) == bare(name) != []), None)


def units_column(table: Table, header: str) -> str | None:
    """The column that states the unit of each depth, as when several files differ in it."""
    return matching(f"{split_unit(header)[0]} unit", table.columns)


def with_depths(
    places: Places,
    table: Table,
    header: str | None,
    column: Column,
    used: np.ndarray,
    options: Options,
    notes: Notes,
    like: Data | None,
) -> Places:
    """``places`` with a spot for each depth of the ``used`` rows (n,), in the unit of ``like`` if that is given.

    Without a ``header``, each row must name a station of ``like`` that has one depth.
    """
    depths, unit = np.full(used.size, np.nan), like.frame.depth_unit if like else None
    if header:
        part = table if used.all() else replace(table, cells=table.cells[used])
        depths[used], unit = _read(part, header, column, unit, options, notes)
    depths = _as_those_of(like, depths, places) if like else _with_those_of_other_rows(depths, places, used, notes)
    if like and not header and np.isnan(depths[used]).any():
        raise InputError(
            f"The data have {like.frame.depth!r} as a coordinate, which the table lacks. It has: "
            f"{listing(table.columns, 12)}. Add that column, or name another with depth= (--depth)."
        )
    name = like.frame.depth if like else column.name or split_unit(str(header))[0]
    spot = groups(places.spot, depths)
    first = firsts(spot)
    earlier = places.spot[first]
    points = np.column_stack([places.points[earlier], depths[first] + 0.0])
    return Places(replace(places.axes, depth=name, depth_unit=unit), points, places.stations[earlier], spot, places.row)


def _read(
    table: Table, header: str, column: Column, wanted: str | None, options: Options, notes: Notes
) -> tuple[np.ndarray, str | None]:
    """A column's depths (n,) and their unit: the ``wanted`` one, if both are known."""
    table.require([header])
    depths = read_coordinate(table, header, "depth", options, notes)
    codes, texts = distinct_text(table.cells[header])
    declared = np.array([text in column.missing for text in texts])[codes]
    declared |= np.isin(depths, [code for code in column.missing if not isinstance(code, str)])
    depths = scaled(np.where(declared, np.nan, depths), column.scale)
    written = (table.unit(header) or _length_in(header) or "") if abs(column.scale or 1) == 1 else ""
    unit = column.unit or written
    unit = _length_in(unit) or unit
    if not column.unit and (beside := units_column(table, header)):
        known = np.isfinite(depths)
        depths[known], stated = in_one_unit(depths[known], table.cells[beside][known], "", header, notes)
        unit = _length_in(stated) or stated or unit
        depths = _rounded(depths)
    if not (unit and wanted) or unit_of(unit) == unit_of(wanted):
        return depths, wanted or unit or None
    if unit_of(unit).kind != unit_of(wanted).kind:
        raise InputError(f"{header} is in {unit}, but the data's depths are in {wanted}. Convert it.")
    notes.add(f"{header}: converted from {unit} to {wanted}.")
    return _rounded(depths * unit_of(unit).scale / unit_of(wanted).scale), wanted


def _rounded(depths: np.ndarray) -> np.ndarray:
    """Converted depths without their error of rounding, so that 35 cm and 0.35 m are one."""
    return np.round(depths, 9)


def _only_depths(names: np.ndarray, depths: np.ndarray) -> pd.Series:
    """By its ``station_key``, the depth of each station that has one alone; NaN for one with several."""
    known = np.isfinite(depths) & (names != "")
    ends = pd.Series(depths[known]).groupby(names[known]).agg(["min", "max"])
    return ends["min"].where(ends["min"] == ends["max"]).groupby(station_key).first()


def _with_those_of_other_rows(depths: np.ndarray, places: Places, used: np.ndarray, notes: Notes) -> np.ndarray:
    """Where every station has one depth, one that gives it on some rows only has it on all."""
    lacking = used & np.isnan(depths)
    if not lacking.any() or (only := _only_depths(places.names, depths)).isna().any():
        return depths
    depths = np.where(lacking, only.reindex(map(station_key, places.stations)).to_numpy()[places.spot], depths)
    if (filled := lacking & np.isfinite(depths)).any():
        notes.add(f"Took the depth of {rows(places.row[filled])} from the station's other rows.")
    return depths


def _as_those_of(like: Data, depths: np.ndarray, places: Places) -> np.ndarray:
    """``depths`` (n,) moved onto those of ``like`` within rounding. A station with one depth there needs none here."""
    if np.isnan(depths).any():
        members = [like.members.get(station, ()) + (station,) for station in like.stations]
        names = np.array([name for own in members for name in own], dtype=object)
        only = _only_depths(names, np.repeat(like.xy[:, 2], list(map(len, members))))
        theirs = only.reindex(map(station_key, places.stations)).to_numpy()[places.spot]
        depths = np.where(np.isnan(depths), theirs, depths)
    levels = np.unique(like.xy[:, 2])
    level = nearby(levels[:, None], np.nan_to_num(depths)[:, None], SAME_DEPTH * np.abs(levels).max())
    return np.where(np.isfinite(depths) & (level < levels.size), levels.take(level, mode="clip"), depths)


def for_each_station(
    stations: Table, link: Link, table: Table, header: str, axes: tuple[str, str], notes: Notes
) -> Table:
    """The table of ``stations`` as far as it can be joined by name alone to rows whose depth is in ``header``."""
    if header not in table.cells:
        if header in stations.cells and (twice := doubled(link, stations, [header])).any():
            raise InputError(
                f"The table of stations gives {listing(sorted(distinct_text(link.keys[twice])[1]))} more than one "
                f"{header} ({rows(stations.cells.index[twice])}). Give each screen a name of its own, or give the "
                "table of values a column of depths."
            )
        return stations
    if (own := same_but_for_unit(header, stations.columns)) is None:
        return stations
    varying = [
        name for name in stations.columns if name not in axes and not determines(link.keys, stations.cells[name])
    ]
    if lost := [name for name in varying if name != own]:
        notes.loss(f"Left out {listing(lost)}: in the table of stations, a station's depths differ in that.")
    return stations.without(varying)


def with_depth_as_covariate(data: Data) -> Data:
    """``data`` in which any depth is also a covariate, for the mean to depend on."""
    if data.frame.depth is None:
        return data
    whole, side = data.joined()
    return replace(whole, covariates={**whole.covariates, data.frame.depth: data.xy[whole.site, 2]}).censor(side)


def far_depths(depths: np.ndarray, data: Data) -> str | None:
    """Words for ``depths`` beyond those of ``data`` by over half their span, or all under a tenth of the least."""
    low, high = data.xy[:, 2].min(), data.xy[:, 2].max()
    beyond = low < high and np.any(np.abs(depths - (low + high) / 2) > high - low)
    if not (beyond or 0 < depths.max(initial=0) < low / 10):
        return None
    unit = f" {data.frame.depth_unit}" if data.frame.depth_unit else ""
    return (
        f"depths, {depths.min():.4g} to {depths.max():.4g}, lie far outside the data's, {low:.4g} to {high:.4g}{unit}. "
        "Check their unit, and that they are positive downwards"
    )
