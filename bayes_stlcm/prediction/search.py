"""The moving neighbourhood: which data take part in each target's cokriging."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bayes_stlcm.covariance.arrays import require_positive, require_within
from bayes_stlcm.covariance.lcm import Sites
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError, require_memory

FEWER = "Limit the neighbourhood, for example with Search(max_primary=50, max_secondary=50)."
EDGE = 1 + 1e-9  # a datum on the edge of the ellipsoid is inside, whatever the rounding


def require_count(name: str, value: Any, least: int) -> None:
    """Refuse a ``value`` that is no whole number of at least ``least``."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number that is at least {least}.")


def along_axes(dx: np.ndarray, dy: np.ndarray, angle: float, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """Lags along a major axis (``angle`` degrees clockwise from north), and across it divided by ``ratio``."""
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    return sin * dx + cos * dy, (cos * dx - sin * dy) / ratio


@dataclass(frozen=True, kw_only=True)
class Search:
    """A search ellipsoid in space and time, as in GSLib. By default there are no limits.

    A target's own variable is the primary, and all others are secondary. With both radii, the nearest
    data are those with the least (h / radius)² + (u / time_radius)². Otherwise one time step counts as
    much as the median spacing of the stations.

    Attributes
    ----------
    radius, time_radius : float, optional
        Semi-axes, in the units of the data's plane and clock. ``radius`` lies along ``angle``.
    ratio : float
        The semi-axis across ``angle``, over ``radius``.
    angle : float
        In degrees clockwise from north.
    secondary_radius, secondary_time_radius, secondary_ratio : float, optional
        For the secondary data; by default as for the primary.
    min_primary : int
        A target with fewer primary data is missing.
    max_primary, max_secondary : int, optional
        The most data to use; ``max_secondary`` counts all secondary variables together.
    trim : (low, high)
        Only values with low ≤ value < high are used.
    """

    radius: float | None = None
    time_radius: float | None = None
    ratio: float = 1.0
    angle: float = 0.0
    secondary_radius: float | None = None
    secondary_time_radius: float | None = None
    secondary_ratio: float | None = None
    min_primary: int = 1
    max_primary: int | None = None
    max_secondary: int | None = None
    trim: tuple[float, float] = (-np.inf, np.inf)

    def __post_init__(self) -> None:
        for name in ("radius", "time_radius", "ratio", "secondary_radius", "secondary_time_radius", "secondary_ratio"):
            if getattr(self, name) is not None:
                require_positive(f"The search's {name}", getattr(self, name))
        require_within("The search's angle", self.angle, -360, 360)
        require_count("min_primary", self.min_primary, 0)
        if self.max_primary is not None:
            require_count("max_primary", self.max_primary, self.min_primary)
        if self.max_secondary is not None:
            require_count("max_secondary", self.max_secondary, 0)
        trim = np.asarray(self.trim)
        if trim.shape != (2,) or trim.dtype.kind not in "iuf" or not trim[0] < trim[1]:
            raise InputError(f"The trimming limits are {self.trim!r}. Give (low, high) with low below high.")

    def keeps(self, values: np.ndarray) -> np.ndarray:
        """Whether each value lies within the trimming limits."""
        return (values >= self.trim[0]) & (values < self.trim[1])


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The result of a search. Targets with the same neighbours share a set, and so a factorization.

    Attributes
    ----------
    targets : Sites
    search : Search
    sets : ndarray of int, shape (g, k)
        Indices into the data, padded at the end with −1.
    group : ndarray of int, shape (n,)
        Each target's set; −1 if it has too few neighbours.
    left_out : ndarray of int, shape (n,), optional
        The position in its set of a datum that the target may not use; −1 for none.
    """

    targets: Sites
    search: Search
    sets: np.ndarray
    group: np.ndarray
    left_out: np.ndarray | None = None


def find_neighbours(data: Data, targets: Sites, search: Search | None = None, exclude: Any = None) -> Neighbours:
    """Search once, for any number of models.

    Parameters
    ----------
    data : Data
        The trimming limits apply to its values.
    targets : Sites
        n places, times and variables, in the data's plane and clock.
    search : Search, optional
    exclude : array of int, shape (n,), optional
        For each target the index of a datum to leave out, or −1.

    Returns
    -------
    Neighbours
    """
    search, n = search or Search(), targets.t.size
    if not (np.isfinite(targets.xy).all() and np.isfinite(targets.t).all()):
        raise InputError("A target has no finite place or time. Give every target both.")
    exclude = np.full(n, -1) if exclude is None else np.asarray(exclude)
    if exclude.shape != (n,) or exclude.dtype.kind not in "iu" or ((exclude < -1) | (exclude >= len(data))).any():
        raise InputError(f"exclude must hold {n:,} indices of data, from 0 to {len(data) - 1:,}, or −1 for none.")
    usable = search.keeps(data.values)
    if not usable.any():
        raise InputError(
            f"The trimming limits {search.trim[0]:g} and {search.trim[1]:g} leave no data: the values run from "
            f"{data.values.min():g} to {data.values.max():g}. Widen the limits."
        )
    exclude = np.where((exclude >= 0) & usable[exclude], exclude, -1)
    found = _all_data(data, targets, search, usable, exclude)
    return found or _moving(data, targets, search, usable, exclude)


def _all_data(data: Data, targets: Sites, search: Search, usable: np.ndarray, exclude: np.ndarray) -> Neighbours | None:
    """One set per primary variable, if the search takes all the data (or all the primary data)."""
    limits = search.radius, search.time_radius, search.secondary_radius, search.secondary_time_radius
    if any(limit is not None for limit in (*limits, search.max_primary)) or search.max_secondary:
        return None
    counts = np.bincount(data.variable[usable], minlength=len(data.variables))
    leaving = exclude >= 0
    if (counts[data.variable[exclude[leaving]]] < 2).any():
        return None  # a variable would lose its last datum, and the system its constraint
    primary_left_out = leaving & (data.variable[exclude] == targets.variable)
    if search.max_secondary is None:
        member, group = usable[None], np.zeros(targets.t.size, dtype=int)
    else:
        member, group, leaving = (
            usable & (data.variable == np.arange(counts.size)[:, None]),
            targets.variable,
            primary_left_out,
        )
    sets = -np.sort(-np.where(member, np.arange(len(data)), -1))[:, : member.sum(axis=1).max()]
    position = member.sum(axis=1)[group] - member.cumsum(axis=1)[group, exclude]
    group = np.where(counts[targets.variable] - primary_left_out >= search.min_primary, group, -1)
    return Neighbours(targets, search, sets, group, np.where(leaving, position, -1) if leaving.any() else None)


def _moving(data: Data, targets: Sites, search: Search, usable: np.ndarray, exclude: np.ndarray) -> Neighbours:
    primary = search.radius, search.time_radius, search.ratio
    given = search.secondary_radius, search.secondary_time_radius, search.secondary_ratio
    secondary = tuple(axis or default for axis, default in zip(given, primary, strict=True))
    group = np.full(targets.t.size, -1)
    sets: list[np.ndarray] = []
    for a in np.unique(targets.variable):
        rows = np.flatnonzero(targets.variable == a)
        same = data.variable == a
        first, second = (
            _nearest(data, np.flatnonzero(usable & pool), targets.take(rows), exclude[rows], axes, search.angle, most)
            for pool, axes, most in ((same, primary, search.max_primary), (~same, secondary, search.max_secondary))
        )
        enough = (first >= 0).sum(axis=1) >= search.min_primary
        chosen = -np.sort(-np.hstack([first, second, np.full((rows.size, 1), -1)])[enough])
        seen: dict[bytes, int] = {}
        label = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in chosen], dtype=int)
        group[rows[enough]] = sum(map(len, sets)) + label
        sets.append(chosen[np.unique(label, return_index=True)[1]])
    width = max((part.shape[1] for part in sets), default=0)
    padded = [np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=-1) for part in sets]
    return Neighbours(targets, search, np.vstack([np.zeros((0, width), dtype=int), *padded]), group)


def _nearest(
    data: Data, pool: np.ndarray, targets: Sites, exclude: np.ndarray, axes: Any, angle: float, most: int | None
) -> np.ndarray:
    """Up to ``most`` of the data ``pool`` within each target's ellipsoid; shape (n, k), −1 for none."""
    radius, time_radius, ratio = axes
    if most == 0 or pool.size == 0:
        return np.zeros((targets.t.size, 0), dtype=int)
    ellipsoid = radius is not None and time_radius is not None
    unit = np.array([radius, radius, time_radius] if ellipsoid else [data.spacing, data.spacing, data.step])
    bound = unit / [radius or np.inf, radius or np.inf, time_radius or np.inf]
    points, queries = (
        np.column_stack([*along_axes(xy[:, 0] - data.xy[0, 0], xy[:, 1] - data.xy[0, 1], angle, ratio), t - data.t[0]])
        / unit
        for xy, t in ((data.xy[data.site[pool]], data.t[pool]), (targets.xy, targets.t))
    )
    # Under a single radius the nearest data may lie outside, so the search goes on until it has these.
    wanted = np.full(len(queries), pool.size)
    if bound.any() and (most is None or not ellipsoid):
        wanted = KDTree(points * bound).query_ball_point(queries * bound, EDGE, return_length=True)
    if most is not None:
        wanted = np.minimum(wanted, most + (exclude >= 0))
    width = int(wanted.max())
    require_memory(40.0 * len(queries) * width, f"Listing {width:,} neighbours of {len(queries):,} targets", FEWER)
    out = np.full((len(queries), width), -1)
    tree, pending, k = KDTree(points), np.flatnonzero(wanted), width
    while pending.size:
        for rows in np.array_split(pending, 1 + pending.size * k // 500_000):
            index = tree.query(queries[rows], k)[1].reshape(rows.size, k)
            inside = np.linalg.norm((points[index] - queries[rows, None]) * bound, axis=-1) <= EDGE
            order = np.argsort(~inside, axis=1, kind="stable")[:, :width]
            out[rows] = np.take_along_axis(np.where(inside, pool[index], -1), order, axis=1)
        if ellipsoid or k == pool.size:
            break
        pending, k = pending[(out[pending] >= 0).sum(axis=1) < wanted[pending]], min(4 * k, pool.size)
    out[out == exclude[:, None]] = -1
    return out if most is None else np.where((out >= 0).cumsum(axis=1) <= most, out, -1)
