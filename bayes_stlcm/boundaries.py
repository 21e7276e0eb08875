"""Boundaries: polygons that say which places count, and their outlines."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyproj
import shapely

from bayes_stlcm.errors import InputError

OUTLINE_STEPS = 200  # straight pieces across a boundary's width, so that long edges bend when projected


class Geometry(Protocol):
    """A GeoDataFrame, a Shapely geometry or the like."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


BoundarySource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Geometry


@dataclass(frozen=True, eq=False)
class Boundary:
    """Polygons in their own coordinates, and the way there from the model's plane.

    Attributes
    ----------
    polygons : list of list of ndarray, shapes (n, 2)
        Each polygon's outer ring and its holes.
    from_plane : pyproj.Transformer or None
        None where the polygons are in the model's plane.
    """

    polygons: list[list[np.ndarray]]
    from_plane: pyproj.Transformer | None

    @classmethod
    def read(cls, source: BoundarySource, crs: str | None) -> "Boundary":
        """The polygons of a GeoJSON file or dict, or of a geometry, for a plane in the reference system ``crs``."""
        name = ""
        try:
            if isinstance(source, str | os.PathLike):
                name = f" {source}"
                shape = json.loads(Path(source).read_bytes())
            else:
                shape = getattr(source, "__geo_interface__", source)
            polygons = list(_polygons(shape))
            if not polygons:
                raise ValueError("it holds no polygon")
            own = getattr(source, "crs", None) or (shape.get("crs") or {}).get("properties", {}).get("name")
            if own is None and (np.abs(np.concatenate([rings[0] for rings in polygons])) <= [360, 90]).all():
                own = 4326
            return cls(polygons, pyproj.Transformer.from_crs(crs, own, always_xy=True) if crs and own else None)
        except (OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
            raise InputError(f"Cannot read the boundary{name}: {error}. Give GeoJSON polygons.") from error

    def contains(self, xy: np.ndarray) -> np.ndarray:
        """Which of the places ``xy`` (n, 2) in the model's plane lie inside; shape (n,)."""
        x, y = xy[:, 0], xy[:, 1]
        if self.from_plane:
            # The places move, not the polygons, whose edges are straight only in their own system.
            x, y = self.from_plane.transform(x, y)
        system = self.from_plane.target_crs if self.from_plane else None
        inside = np.zeros(len(xy), dtype=bool)
        for shell, *holes in (rings for rings in self.polygons if len(rings[0]) > 2):
            # Longitudes may run past 180°, so each place takes the one within the polygon's own turn.
            west = shell[:, 0].min()
            east = x - 360 * np.floor((x - west) / 360) if system and system.is_geographic else x
            inside |= shapely.intersects_xy(shapely.Polygon(shell, [hole for hole in holes if len(hole) > 2]), east, y)
        return inside

    def outlines(self) -> list[np.ndarray]:
        """Every ring as a closed line (n, 2) in the model's plane."""
        rings = [np.vstack([ring, ring[:1]]) for rings in self.polygons for ring in rings]
        if not self.from_plane:
            return rings
        step = np.ptp(np.concatenate(rings), axis=0).max() / OUTLINE_STEPS or 1.0
        lines = []
        for ring in rings:
            along = np.append(0, np.cumsum(np.hypot(*np.diff(ring, axis=0).T)))
            at = np.union1d(along, np.arange(0, along[-1], step))
            x, y = (np.interp(at, along, axis) for axis in ring.T)
            lines.append(np.column_stack(self.from_plane.transform(x, y, direction="INVERSE")))
        return lines


def _polygons(shape: Mapping[str, Any] | None) -> Iterator[list[np.ndarray]]:
    """Each polygon of a GeoJSON object, as its outer ring and its holes."""
    if shape is None:  # a feature without a geometry
        return
    kind = shape["type"]
    for part in [shape.get("geometry"), *shape.get("features", []), *shape.get("geometries", [])]:
        yield from _polygons(part)
    if kind in ("Polygon", "MultiPolygon"):
        for rings in [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]:
            if len(rings):
                yield [np.asarray(ring, dtype=float)[:, [0, 1]] for ring in rings]


def cut_at_antimeridian(shape: shapely.Geometry) -> shapely.Geometry:
    """A polygon in degrees as parts that do not cross 180°. Each of its edges takes the shorter way round."""
    polygons = [shapely.get_rings(part) for part in shapely.get_parts(shape) if part.geom_type == "Polygon"]
    outlines = [[shapely.get_coordinates(ring) for ring in rings] for rings in polygons]
    if not any(np.abs(np.diff(ring[:, 0])).max() > 180 for rings in outlines for ring in rings):
        return shape
    parts = [
        shapely.difference(_enclosed(shell), shapely.union_all(list(map(_enclosed, holes))))
        for shell, *holes in outlines
    ]
    return shapely.union_all(parts)


def _enclosed(ring: np.ndarray) -> shapely.Geometry:
    """The area within a closed ``ring`` (n, 2) of degrees, between −180° and 180°."""
    lon, lat = np.unwrap(ring[:, 0], period=360), ring[:, 1]
    if abs(lon[-1] - lon[0]) > 180:  # it runs round a pole
        pole = np.copysign(90, lat.mean())
        lon, lat = np.append(lon, [lon[-1], lon[0]]), np.append(lat, [pole, pole])
    globe = shapely.box(-180, -90, 180, 90)
    turns = [shapely.Polygon(np.column_stack([np.round(lon + turn, 7), lat])) for turn in (-360, 0, 360)]
    pieces = shapely.get_parts(shapely.get_parts(shapely.intersection(shapely.make_valid(turns), globe)))
    return shapely.union_all(pieces[shapely.area(pieces) > 0])
