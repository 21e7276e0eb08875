"""Where the model's places lie on a raster. A position is stated by the file and checked, or it is refused."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pyproj
import xarray as xr

from bayes_stlcm.data.frame import Frame, transformer
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.readers.applying.places import LENGTHS
from bayes_stlcm.readers.cells.names import usual
from bayes_stlcm.readers.cells.units import unit_of
from bayes_stlcm.readers.gridded.nodes import NodeMesh
from bayes_stlcm.readers.sources.cf import loaded, part_of, stated, without_fill
from bayes_stlcm.readers.sources.cf_mappings import UnusableMapping, crs_of, is_rotated, named_mapping

Locate: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From places (n, 2) in the model's plane to their fractional row and column (n,). Cells' centres are whole."""
WGS84 = pyproj.CRS(4326)
CHECKED = 9  # rows, and as many columns, at which a mapping is compared with the file's longitudes and latitudes
EXACT, HALF_A_CELL = 0.01, 0.5  # of a cell: a miss that does not matter, and one that rounding cannot explain


@dataclass(frozen=True, eq=False)
class Axes:
    """A coordinate for each column (``x``) and each row (``y``), in ``crs`` if that is known."""

    name: str
    x: np.ndarray
    y: np.ndarray
    crs: pyproj.CRS | None

    def position(self, xy: np.ndarray, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The fractional row and column (n,) of places (n, 2) in the plane of ``frame``."""
        east, north = in_source(self.name, xy, frame, self.crs, (self.x.min() + self.x.max()) / 2)
        return _along(self.name, self.y, north), _along(self.name, self.x, east)


def plane_of(name: str, dataset: xr.Dataset, field: str, frame: Frame) -> tuple[tuple[str, str], Locate]:
    """The dimensions of a field's rows and columns, and the way to its cells."""
    variable = dataset.variables[field]
    lines = {
        str(other): v
        for other, v in dataset.variables.items()
        if v.ndim == 1 and v.size > 1 and v.dims[0] in variable.dims and v.dtype.kind in "iuf"
    }
    axis_names = _axis_names(lines, frame)
    dims = tuple(str(lines[axis].dims[0]) for axis in axis_names[::-1])
    degrees = _node_degrees(dataset, field, dims)
    if not axis_names and degrees is None:
        raise InputError(
            f"The covariate {name!r} has the dimensions {listing(variable.dims)}. Give numbers along coordinates x and "
            "y, or lon and lat, with at least two nodes on each."
        )
    dims = dims or tuple(map(str, degrees[0].dims))  # type: ignore[index]
    if degrees is None or (axis_names and frame.crs is None):
        try:
            axes = _axes(name, dataset, field, axis_names, frame)
        except UnusableMapping as error:
            raise InputError(
                f"The covariate {name!r} cannot be placed: {error}. Give it a CF grid mapping, an attribute such as "
                'crs = "EPSG:3035", or the lon and lat of each cell.'
            ) from error
    elif (checked := _checked_axes(name, dataset, field, axis_names, degrees, frame)) is None:
        return (dims[0], dims[1]), _by_nodes(name, degrees, frame)
    else:
        axes = checked
    return (dims[0], dims[1]), lambda xy: axes.position(xy, frame)


def _with_part(variables: dict[str, xr.Variable], part: str) -> str | None:
    """The variable that its attributes give this part; else one with the usual name, and no other part."""
    declared = [name for name, variable in variables.items() if part_of(variable) == part]
    undeclared = [name for name, variable in variables.items() if part_of(variable) is None]
    return usual(declared, part) or next(iter(declared), None) or usual(undeclared, part)


def _axis_names(lines: dict[str, xr.Variable], frame: Frame) -> tuple[str, ...]:
    """The coordinates of the columns and of the rows, among the one-dimensional ``lines``; () if there are none."""
    marked = {stated(line, "axis").upper(): name for name, line in lines.items()}
    for east, north in (
        (_with_part(lines, "lon"), _with_part(lines, "lat")),
        (matching(frame.x, list(lines)), matching(frame.y, list(lines))),
        (_with_part(lines, "x"), _with_part(lines, "y")),
        (marked.get("X"), marked.get("Y")),
    ):
        if east and north and lines[east].dims != lines[north].dims:
            return east, north
    return ()


def _node_degrees(dataset: xr.Dataset, field: str, dims: tuple[str, ...]) -> tuple[xr.Variable, xr.Variable] | None:
    """The longitude and the latitude of each node, unread, along ``dims`` if those are known."""
    sheets = {}
    for name, variable in dataset.variables.items():
        if name == field or not set(variable.dims) <= set(dataset.variables[field].dims):
            continue
        plane = dims or variable.dims[-2:]
        if len(plane) == 2 and all(variable.sizes.get(dim, 0) > 1 for dim in plane) and variable.dtype.kind in "iuf":
            # Weather models repeat them for each time.
            sheets[str(name)] = variable.isel({dim: 0 for dim in variable.dims if dim not in plane}).transpose(*plane)
    lon, lat = _with_part(sheets, "lon"), _with_part(sheets, "lat")
    if lon is None or lat is None or set(sheets[lon].dims) != set(sheets[lat].dims):
        return None
    return sheets[lon], sheets[lat].transpose(*sheets[lon].dims)


def _axes(
    name: str, dataset: xr.Dataset, field: str, axis_names: tuple[str, ...], frame: Frame, *, is_checked: bool = False
) -> Axes:
    """The axes in the system that the file states; else in the data's coordinates, unless they cannot be.

    That assumption is warned of where it is doubtful, unless it ``is_checked`` against the cells' degrees.
    """
    variable, east = dataset.variables[field], dataset.variables[axis_names[0]]
    x, y = (dataset.variables[axis].to_numpy().astype(float) for axis in axis_names)
    unit = stated(east, "units")
    if _with_part({axis_names[0]: east}, "lon"):
        return Axes(name, _unwrapped(x), y, _system_of_degrees(dataset, variable, axis_names))
    length = LENGTHS.get(unit_of(unit))
    crs = crs_of(dataset, variable, axis_names, unit) if frame.crs else None
    if crs and crs.is_geographic:
        if length:
            raise UnusableMapping(f"its grid mapping is for degrees, and its axes are in {unit}")
        return Axes(name, _unwrapped(x), y, crs)
    if crs:
        scale = 1.0 if length or unit in ("", "1") else _satellite_height(crs, unit)
        return Axes(name, scale * x, scale * y, crs)
    if stated(east, "standard_name") == "grid_longitude":
        raise UnusableMapping("it has a rotated pole, and no grid mapping that relates it to the data's coordinates")
    if frame.geographic:
        if length or part_of(east) or not fit_the_globe(x, y):
            raise UnusableMapping("the data are in degrees, and its axes are projected in a system that is not stated")
        if not (matching(frame.x, axis_names[:1]) or unit.startswith("deg") or is_checked):
            warn_of_input(
                f"The axes of the covariate {name!r}, {listing(axis_names)}, have no unit or reference system, and "
                "were taken as longitude and latitude. If they are, name them lon and lat."
            )
        return Axes(name, _unwrapped(x), y, None)
    if frame.crs and not is_checked and (lost := named_mapping(variable, axis_names)):
        warn_of_input(
            f"The covariate {name!r} lacks its grid mapping, {lost}, and is taken to be in the data's coordinates. "
            "Give the whole Dataset or its file."
        )
    scale = 1.0
    if length and frame.space_unit and "ft" not in length:
        scale = unit_of(length).scale / unit_of(frame.space_unit).scale
    return Axes(name, scale * x, scale * y, None)


def _system_of_degrees(dataset: xr.Dataset, variable: xr.Variable, axis_names: tuple[str, ...]) -> pyproj.CRS:
    """That of axes of longitude and latitude: WGS 84, unless a mapping gives them another datum or pole."""
    try:
        crs = crs_of(dataset, variable, axis_names, "")
    except UnusableMapping:
        if any(stated(v, "grid_mapping_name").startswith("rotated") for v in dataset.variables.values()):
            raise
        return WGS84
    is_true = stated(dataset.variables[axis_names[0]], "standard_name") == "longitude"
    return crs if crs and crs.is_geographic and not (is_true and is_rotated(crs)) else WGS84


def _satellite_height(crs: pyproj.CRS, unit: str) -> float:
    """The metres in a radian: CF gives a geostationary view in angles, and PROJ takes those times the height."""
    height = crs.to_cf().get("perspective_point_height")
    if not (height and unit.startswith("rad")):
        raise UnusableMapping(f"its axes are in {unit!r}, which is no known length")
    return float(height)


def fit_the_globe(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether these coordinates could be longitudes and latitudes."""
    return bool(np.abs(x).max() <= 360 and np.abs(y).max() <= 90)


def _unwrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes that run on where they pass from 359 to 0, or from 180 to −180."""
    steps = np.diff(lon)
    return lon if np.all(steps > 0) or np.all(steps < 0) else np.unwrap(lon, period=360)


def _checked_axes(
    name: str,
    dataset: xr.Dataset,
    field: str,
    axis_names: tuple[str, ...],
    degrees: tuple[xr.Variable, xr.Variable],
    frame: Frame,
) -> Axes | None:
    """The axes, if their mapping puts the nodes where the file's longitudes and latitudes do."""
    try:
        axes = _axes(name, dataset, field, axis_names, frame, is_checked=True) if axis_names else None
    except UnusableMapping:
        return None
    if axes is None:
        return None
    crs = axes.crs or pyproj.CRS(frame.datum or 4326 if frame.geographic else frame.crs)
    placed = replace(axes, crs=crs)
    # Each node comes with its neighbour. An error of the mapping is the same at both, and one of rounding is not.
    rows, columns = (np.linspace(0, size - 2, CHECKED).astype(int)[:, None] + [0, 1] for size in degrees[0].shape)
    lon, lat = (_degrees(name, sheet[rows.ravel(), columns.ravel()]) for sheet in degrees)
    known = np.isfinite(lon + lat)
    if not known.any():
        return axes if axes.crs else None
    index = np.array(np.meshgrid(rows.ravel(), columns.ravel(), indexing="ij"))
    misses = []
    base = crs.source_crs if is_rotated(crs) else crs.geodetic_crs
    for datum in filter(None, (WGS84, base)):  # files give their degrees on either
        found = placed.position(np.column_stack([lon.ravel(), lat.ravel()]), Frame(crs=datum.srs))
        error = np.where(known, np.reshape(found, index.shape) - index, 0)
        rounding = np.abs(error[:, ::2, ::2] - error[:, 1::2, 1::2]).mean()
        misses.append(np.abs(error).mean())
        if misses[-1] <= min(EXACT + 2 * rounding, HALF_A_CELL / 2):
            return axes
    if axes.crs and not min(misses) < HALF_A_CELL:
        warn_of_input(
            f"The grid mapping of the covariate {name!r} disagrees with the longitudes and latitudes of its cells. "
            "Those were used. Check the file."
        )
    return None


def _degrees(name: str, sheet: xr.Variable) -> np.ndarray:
    values = without_fill(loaded(sheet, f"the covariate {name!r}")).to_numpy().astype(float)
    return np.where(np.abs(values) <= 720, values, np.nan)  # cells beyond the Earth's limb hold a code


def _by_nodes(name: str, degrees: tuple[xr.Variable, xr.Variable], frame: Frame) -> Locate:
    mesh = NodeMesh(*(_degrees(name, sheet) for sheet in degrees))
    if not np.isfinite(mesh.lon + mesh.lat).any():
        raise InputError(f"The longitudes and latitudes of the covariate {name!r} are empty. Fill or remove them.")
    return lambda xy: mesh.position(*in_source(name, xy, frame, WGS84, 0.0))


def in_source(name: str, xy: np.ndarray, frame: Frame, crs: pyproj.CRS | None, centre: float) -> np.ndarray:
    """The places, shape (2, n), in the source's coordinates; longitudes lie within 180° of its ``centre``."""
    if crs is None or frame.crs is None:
        if crs is not None and crs.is_geographic and np.abs(xy).max() > 360:
            raise InputError(
                f"The covariate {name!r} is in degrees, and the data's reference system is not known. "
                "Read the data with --crs."
            )
        where = frame.unproject(xy).T.astype(float)
    else:
        try:
            where = np.array(transformer(frame.crs, crs).transform(*xy.T))
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"Cannot reproject the covariate {name!r} ({error}). Warp it to {frame.crs}.") from error
    if crs.is_geographic if crs else frame.geographic:
        with np.errstate(invalid="ignore"):
            where[0] -= 360 * np.round((where[0] - centre) / 360)
    return where


def _along(name: str, axis: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Fractional indices of ``at`` along a monotonic ``axis``, extended by one cell at either end."""
    sign = 1.0 if axis[0] < axis[-1] else -1.0
    axis = sign * axis.astype(float)
    if not (np.diff(axis) > 0).all():
        raise InputError(f"The coordinates of the covariate {name!r} are not in order. Sort them, each value once.")
    padded = np.r_[2 * axis[0] - axis[1], axis, 2 * axis[-1] - axis[-2]]
    return np.interp(sign * at, padded, np.arange(-1.0, axis.size + 1))
