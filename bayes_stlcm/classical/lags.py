"""Classes of lags in space, time and depth."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError

MAX_CLASSES = 1000
TIME_CLASSES = 14
DEPTH_CLASSES = 8
PROFILE_SHARE = 0.1  # of time class 0, within which a station's depths count as measured at once


@dataclass(frozen=True)
class LagClasses:
    """Space class 0 is distance 0 and class i is (edges[i − 1], edges[i]]; time class k is (low[k], high[k]].

    The classes of ``depth_edges`` are like those of space, but class 0 also takes the pairs of different stations
    whose depths are within ``depth_tolerance``. A class of places is a class of space with one of depth.
    Two depths of a station are in time class 0 only within ``profile_time``: two visits would pass for a nugget.
    """

    edges: np.ndarray
    time_lags: np.ndarray
    low: np.ndarray
    high: np.ndarray
    direction: float | None
    angle_tolerance: float
    depth_edges: np.ndarray = field(default_factory=lambda: np.zeros(1))
    depth_tolerance: float = 0.0
    profile_time: float = np.inf

    @property
    def size(self) -> int:
        """The number of classes of places."""
        return self.edges.size * self.depth_edges.size

    def place_class(self, dx: np.ndarray, dy: np.ndarray, *dz: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The class of each lag, ``size`` or more if it has none; and its lengths in the plane and in any depth."""
        label, distance = self.space_class(dx, dy)
        if not dz:
            return label, [distance]
        separation = np.abs(dz[0])
        layer = np.searchsorted(self.depth_edges, separation)
        layer[(distance > 0) & (separation <= self.depth_tolerance)] = 0
        return label * self.depth_edges.size + layer, [distance, separation]

    def space_class(self, dx: np.ndarray, dy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The class of each lag, ``edges.size`` if it has none, and its length."""
        distance = np.sqrt(dx * dx + dy * dy)
        label = np.searchsorted(self.edges, distance)
        if self.direction is not None:
            turn = np.abs((np.degrees(np.arctan2(dx, dy)) - self.direction + 90) % 180 - 90)
            label[(turn > self.angle_tolerance + 1e-9) & (distance > 0)] = self.edges.size
        return label, distance


def space_edges_for(data: Data, edges: ArrayLike | None, cutoff: float | None, width: float | None) -> np.ndarray:
    """The edges from 0 up: those given, or classes of equal width."""
    if edges is not None:
        if cutoff is not None or width is not None:
            raise InputError("Give either space_edges, or a cutoff and a width, not both.")
        return _ascending("space_edges", edges)
    for name, value in (("cutoff", cutoff), ("width", width)):
        if value is not None and not 0 < value < np.inf:
            raise InputError(f"The {name} is {value}. Give a positive distance.")
    cutoff = cutoff or (data.extent / 3 if len(data.station_xy) >= 20 else data.extent * (1 + 1e-9))
    width = width or cutoff / 15
    if not 1 - 1e-9 <= cutoff / width <= MAX_CLASSES:
        raise InputError(
            f"A cutoff of {cutoff:g} and a width of {width:g} give {cutoff / width:,.1f} classes. "
            f"Give a width that makes 1 to {MAX_CLASSES} classes."
        )
    return width * np.arange(int(cutoff / width + 1e-9) + 1)


def widening_edges(data: Data) -> np.ndarray:
    """Edges for fitting: narrow near the origin, where a model matters most, and none without pairs."""
    stations = data.station_xy
    xy = stations[:: -(-len(stations) // 1000)]
    distances = np.sort(pdist(xy))
    if distances.size == 0:
        return np.array([0.0, 1.0])
    last = distances.size if len(xy) < 20 else 0.7 * distances.size
    ranks = np.geomspace(min(max(3, len(xy) / 5), last), last, 12)
    edges = np.unique(distances[np.round(ranks).astype(int) - 1]) * (1 + 1e-7)
    if len(xy) < len(stations) and edges[0] > 3 * data.spacing:
        edges = np.concatenate([np.geomspace(1.5 * data.spacing, edges[0], 4)[:-1], edges])
    # On a regular grid, ties differ by rounding alone.
    return np.concatenate([[0.0], edges[np.diff(edges, prepend=0) > 1e-6 * edges]])


def depth_classes(data: Data) -> tuple[np.ndarray, float]:
    """Edges from 0 that widen up to the span of the depths, none without pairs; and the tolerance of class 0.

    That is half the usual least gap in a profile, so that a station's neighbouring depths do not count as one.
    """
    if data.frame.depth is None:
        return np.zeros(1), 0.0
    depths = np.unique(data.xy[:, 2])
    tolerance = _least_gap(data) / 2
    edges = np.geomspace(tolerance, max(np.ptp(depths), tolerance), DEPTH_CLASSES)
    edges = np.append(0.0, edges * (1 + 1e-7))  # equal gaps differ by rounding
    pairs_within = np.searchsorted(depths, depths + edges[:, None], side="right").sum(axis=1)
    return edges[np.diff(pairs_within, prepend=0) > 0], tolerance * (1 + 1e-7)


def _least_gap(data: Data) -> float:
    """The median, over the profiles (a station at a time), of the least gap in each; without any, the depth's step."""
    rows = pd.DataFrame({"station": data.station, "t": data.t, "depth": data.xy[data.site, 2]})
    rows = rows.drop_duplicates().sort_values("depth")
    rows["gap"] = rows.groupby(["station", "t"])["depth"].diff()
    least = rows.dropna().groupby(["station", "t"])["gap"].min()
    return float(least.median()) if len(least) else data.depth_step


def time_unit_of(data: Data) -> float:
    """The shortest time lag worth a class: the step, or for irregular times a typical gap."""
    if data.lattice is not None:
        return data.step
    order = np.lexsort((data.t, data.site, data.variable))
    gaps = np.diff(data.t[order])[(np.diff(data.site[order]) == 0) & (np.diff(data.variable[order]) == 0)]
    if gaps.size > len(data) / 2:
        return max(float(np.median(gaps)) / 2, data.step)
    return max(data.span / np.sqrt(len(data)) / 2, data.step)


def default_time_lags(data: Data) -> np.ndarray:
    """0, 1, 2, 3, … units, then ever further apart, up to a third of the record."""
    unit = time_unit_of(data)
    count = np.ptp(data.t) / unit + 1e-6
    last = int(min(max(count / 3, min(count, 4)), 1000))
    lags = [0]
    while lags[-1] < last:
        left = max(TIME_CLASSES - len(lags), 1)
        lags.append(max(lags[-1] + 1, round(lags[-1] * (last / max(lags[-1], 1)) ** (1 / left))))
    return unit * np.array(lags, dtype=float)


def time_classes(
    data: Data, time_lags: ArrayLike | None, tolerance: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lags from 0 up, and the bounds (low, high] of each one's class."""
    lags = default_time_lags(data) if time_lags is None else _ascending("time_lags", time_lags)
    slack = 1e-6 * data.step
    if tolerance is None and data.lattice is None:
        middles = (lags[1:] + lags[:-1]) / 2
        high = np.append(middles, 2 * lags[-1] - middles[-1] if middles.size else 0) + slack
        return lags, np.append(-slack, high[:-1]), high
    if tolerance is None and np.abs(lags / data.step - np.round(lags / data.step)).max() > 1e-6:
        raise InputError(
            f"The time lags are not all multiples of the time step, {data.step:g}. "
            "Give multiples of it, or a time_tolerance."
        )
    if tolerance is not None and not 0 <= tolerance < np.inf:
        raise InputError(f"The time_tolerance is {tolerance}. Give 0 or a positive time.")
    half = (tolerance or 0) + slack
    return lags, np.maximum(lags - half, -slack), lags + half


def _ascending(name: str, given: ArrayLike) -> np.ndarray:
    """``given`` as floats that start at 0."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not 0 < values.size <= MAX_CLASSES or not np.isfinite(values).all():
        raise InputError(f"{name} must be a list of 1 to {MAX_CLASSES} finite numbers.")
    if values[0] < 0 or (np.diff(values) <= 0).any():
        raise InputError(f"{name} has a negative or repeated value, or is out of order. Give ascending lags from 0.")
    return values if values[0] == 0 else np.append(0.0, values)
