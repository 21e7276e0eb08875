"""From the places of the rows to distinct sites in the model's plane."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial import KDTree

from bayes_stlcm.data.frame import Frame, local_crs, transformer
from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.places import LENGTHS, Axes, Places
from bayes_stlcm.readers.cells.units import unit_of
from bayes_stlcm.readers.table import Notes, firsts, rows

SAME_PLACE = 1e-5
"""Positions of one station closer than this share of the network's extent differ only by rounding."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Distinct sites: ``xy`` (s, 2 or 3) in the model's plane, their ``names``, and the site ``of_spot`` (k,)."""

    xy: np.ndarray
    names: tuple[str, ...]
    of_spot: np.ndarray
    members: dict[str, tuple[str, ...]]  # of each site that stands for several stations


def _distinct(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, ordered by x, then y and then any depth, and the index of each point among them."""
    index = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)[1]
    for depth in xy[:, 2:].T:
        index = np.unique(index + 1j * depth, return_inverse=True)[1]
    return xy[firsts(index)], index


def _unit(crs: pyproj.CRS) -> str | None:
    return LENGTHS.get(unit_of(crs.axis_info[0].unit_name)) if crs.axis_info else None


def in_unit(crs: pyproj.CRS, unit: str | None) -> pyproj.CRS:
    """The projected system ``crs``, with its axes in ``unit``. Plain feet are the system's own, if it has any."""
    own = _unit(crs)
    if unit is None or own is None or own.endswith(unit) and unit != "m" or own == unit:
        return crs
    whole = plain = crs.to_json_dict()
    plain = plain.get("source_crs", plain.get("components", [plain])[0])
    name = {"m": "metre", "km": "kilometre", "ft": "foot", "us-ft": "US survey foot"}[unit]
    for axis in plain["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": unit_of(unit).scale}
    plain.pop("id", None)
    plain["name"] = f"{crs.name}, in {unit}"
    return pyproj.CRS(pyproj.CRS.from_json_dict(whole).to_wkt())


def _system(axes: Axes) -> pyproj.CRS | None:
    if axes.geographic:
        return axes.datum or pyproj.CRS(4326)
    return in_unit(axes.crs, axes.unit) if axes.crs else None


def make_frame(places: Places, notes: Notes) -> Frame:
    """The model's plane for ``places``, and their depth."""
    axes = places.axes
    return replace(_plane_of(axes, _distinct(places.plane)[0], notes), depth=axes.depth, depth_unit=axes.depth_unit)


def _plane_of(axes: Axes, points: np.ndarray, notes: Notes) -> Frame:
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    projected = axes.crs is not None and not axes.crs.is_geographic
    datum = axes.datum.to_string() if axes.datum and axes.geographic else None
    if axes.geographic:
        notes.add(
            f"The stations lie at longitude {west:.4g} to {east:.4g} and latitude {south:.4g} to {north:.4g}"
            f"{f' on {axes.datum.name}' if axes.datum else ''}, "
            f"projected to {axes.crs.name if axes.crs and projected else 'a local plane in km'}."
        )
        if not projected:
            frame = Frame(axes.x, axes.y, geographic=True, crs=local_crs(*points.T), space_unit="km", datum=datum)
            if np.hypot(*frame.project(*points.T).T).max() > 3000:
                notes.add("Some lie over 3,000 km from the centre, where distances are stretched by 4 % or more.")
            return frame
    if axes.crs is not None and projected:
        crs = axes.crs if axes.geographic else in_unit(axes.crs, axes.unit)
        return Frame(
            axes.x, axes.y, geographic=axes.geographic, crs=crs.to_string(), space_unit=_unit(crs), datum=datum
        )
    size = max(east - west, north - south)
    if max(-west, east) <= 180 and size < min(abs(south), abs(north)) and max(-south, north) <= 90:
        notes.add(
            f"{axes.x} and {axes.y} were read as plane coordinates. If degrees, give --lon {axes.x} --lat {axes.y}."
        )
    return Frame(axes.x, axes.y, space_unit=axes.unit)


def in_plane(places: Places, frame: Frame, like: Data | None = None) -> np.ndarray:
    """The spots, shape (k, 2 or 3), in the plane of ``frame``, which is that of ``like`` if given."""
    axes, points, own = places.axes, places.plane.copy(), _system(places.axes)
    both_feet = {axes.unit, frame.space_unit} <= {"ft", "us-ft"}
    if own is None and axes.unit and frame.space_unit and not frame.geographic and not both_feet:
        points *= unit_of(axes.unit).scale / unit_of(frame.space_unit).scale
    if axes.geographic:
        points[:, 0] = np.where(points[:, 0] >= 180, np.round(points[:, 0] - 360, 10), points[:, 0])
    if axes.geographic and frame.crs is None:
        raise InputError(
            f"The places are in degrees, but the data have {frame.x} and {frame.y} in an unknown system. "
            f"Give {frame.x} and {frame.y}, or read the data with --crs."
        )
    if frame.geographic and own is None:
        raise InputError(
            f"The places are in {axes.x} and {axes.y}, but the data are in degrees. Give {frame.x} and {frame.y}, "
            f"or say what {axes.x} and {axes.y} are with --crs, or with --lon and --lat."
        )
    if own is not None and frame.crs is not None and (axes.geographic or own.to_string() != frame.crs):
        try:
            points = np.column_stack(transformer(own, frame.crs).transform(*points.T))
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"Cannot convert the coordinates to {frame.crs} ({error}). Check --crs.") from error
        bad = ~np.isfinite(points).all(axis=1)
        if bad.any():
            raise InputError(f"Cannot project {places.rows_of(bad)} to {frame.crs}. Check the coordinates and --crs.")
        if like is not None:
            # A round trip through another system must not move a target off its station.
            distance, nearest = KDTree(like.plane).query(points)
            same = distance < (1e-6 if frame.space_unit == "km" else 1e-3)
            points[same] = like.plane[nearest[same]]
    return np.column_stack([points, places.points[:, 2:]])


def make_sites(places: Places, xy: np.ndarray, notes: Notes) -> Sites:
    """Number the distinct points of ``xy`` (k, 2 or 3), the spots of ``places``, and name them after its stations."""
    points, site = _distinct(xy)
    plane, position = _distinct(points[:, :2])
    pairs = pd.DataFrame({"name": places.stations, "site": site, "position": position[site]})
    pairs = pairs[pairs["name"] != ""].drop_duplicates().sort_values(["name", "site"])
    moving = pairs[pairs.groupby("name")["position"].transform("nunique") > 1]
    if len(moving):
        spots = pd.DataFrame(plane[moving["position"]], index=moving["name"]).groupby(level=0)
        spread = (spots.max() - spots.min()).max(axis=1)
        still = spread.index[spread < SAME_PLACE * np.ptp(plane, axis=0).max()]
        if len(still):
            notes.add(f"The coordinates of {listing(still)} differ only by rounding, and were made one.")
            own = pd.Index(places.stations).isin(still)
            xy = xy.copy()
            xy[own, :2] = spots.first().loc[places.stations[own]].to_numpy()
            return make_sites(places, xy, notes)
        moves = places.row[firsts(places.spot)][places.stations == spread.index[0]]
        notes.add(
            f"Stations with more than one position: {listing(spread.index)} (the first in {rows(moves)}). "
            "Each position is a site of its own, numbered #1, #2…"
        )
        number = moving.groupby("name")["position"].rank(method="dense").astype(int)
        pairs.loc[moving.index, "name"] = moving["name"] + " #" + number.astype(str)
    names = np.array([f"S{i + 1}" for i in position], dtype=object)
    names[pairs["site"]] = pairs["name"]
    shared = pairs[pairs.duplicated("site", keep=False)]
    members = {}
    if len(shared):
        joined = shared.groupby("site")["name"].agg(" + ".join)
        members = dict(zip(joined, shared.groupby("site")["name"].agg(tuple), strict=True))
        names[joined.index] = joined
        first = places.row[firsts(places.spot)][shared.index]
        notes.add(f"Stations at one place became one site: {listing(dict.fromkeys(joined))} ({rows(first)}).")
    return Sites(points, tuple(names), site, members)
