"""Targets as places that each have a series of times."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.prediction.dataset import depth_coordinate
from bayes_stlcm.readers.cells.names import usual
from bayes_stlcm.readers.table import groups


class Places(ABC):
    """The places ``xy`` (m, 2), or (m, 3) with depth, and the distinct, ascending times ``t`` (T,) of some targets."""

    xy: np.ndarray
    t: np.ndarray

    @abstractmethod
    def points(self, run: slice) -> tuple[Points, np.ndarray, np.ndarray]:
        """The n targets at a run of the places; and for each (n,) its time, and its place within the run."""

    @property
    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """The dimensions along which a result holds the places."""

    @abstractmethod
    def coordinates(self, data: Data) -> dict[str, Any]:
        """The coordinates along them."""


def _degrees(plane: np.ndarray, sizes: dict[str, int], data: Data) -> dict[str, Any]:
    """The longitude and latitude of points (n, 2) that lie along these dimensions, if the data have such."""
    if not data.frame.geographic:
        return {}
    degrees = data.frame.unproject(plane).T.reshape(2, *sizes.values())
    return {name: (tuple(sizes), values) for name, values in zip(("lon", "lat"), degrees, strict=True)}


@dataclass(eq=False)
class Nodes(Places):
    """A grid's nodes: x fastest, then y, then any depth."""

    grid: Grid

    def __post_init__(self) -> None:
        self.xy, self.t = self.grid.nodes, np.sort(self.grid.t)

    def points(self, run: slice) -> tuple[Points, np.ndarray, np.ndarray]:
        xy, count = self.xy[run], self.t.size
        time, place = np.indices((count, len(xy))).reshape(2, -1)
        layer = np.argsort(self.grid.t)[time]
        in_plane = np.arange(run.start, run.stop) % (self.grid.y.size * self.grid.x.size)
        covariates = {}
        for name, layers in self.grid.covariates.items():
            values = layers.reshape(len(layers), -1)[:, in_plane]
            covariates[name] = np.broadcast_to(values, (count, len(xy)))[layer, place]
        return Points(xy[place], self.t[time], covariates), time, place

    @property
    def sizes(self) -> dict[str, int]:
        return {name: along.size for name, along in self.grid.axes.items()}

    def coordinates(self, data: Data) -> dict[str, Any]:
        grid = self.grid
        degrees = _degrees(grid.xy, {"y": grid.y.size, "x": grid.x.size}, data)
        return {"y": grid.y, "x": grid.x, **degrees, **depth_coordinate("depth", grid.depths, data.frame)}


@dataclass(eq=False)
class Listed(Places):
    """A table's places, in the order of their first rows.

    A place and time that is repeated counts once, unless the rows name different stations. Their times are among those
    of any ``axis``, but for rounding.
    """

    targets: Points
    axis: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._place = groups(*self.targets.xy.T)
        if self.targets.stations is not None:
            self._place = groups(self._place, self.targets.stations)
        self._first = np.unique(self._place, return_index=True)[1]
        self.xy = self.targets.xy[self._first]
        self.t, self._time = np.unique(self.targets.t, return_inverse=True)
        if self.axis is not None:
            self.t = self.axis
            self._time = np.searchsorted((self.t[1:] + self.t[:-1]) / 2, self.targets.t)

    @property
    def names(self) -> np.ndarray:
        """The station (m,) that each place names, or ""."""
        stations = self.targets.stations
        return np.full(len(self.xy), "") if stations is None else stations[self._first]

    @cached_property
    def _rows(self) -> np.ndarray:
        """One for each place and time, ordered by place."""
        return np.unique(self._place * self.t.size + self._time, return_index=True)[1]

    def points(self, run: slice) -> tuple[Points, np.ndarray, np.ndarray]:
        rows = self._rows[slice(*np.searchsorted(self._place[self._rows], [run.start, run.stop]))]
        covariates = {name: values[rows] for name, values in self.targets.covariates.items()}
        stations = None if self.targets.stations is None else self.targets.stations[rows]
        points = Points(self.targets.xy[rows], self.targets.t[rows], covariates, stations=stations)
        return points, self._time[rows], self._place[rows] - run.start

    @property
    def sizes(self) -> dict[str, int]:
        return {"place": len(self.xy)}

    def coordinates(self, data: Data) -> dict[str, Any]:
        found = {"x": ("place", self.xy[:, 0]), "y": ("place", self.xy[:, 1])}
        found |= _degrees(self.xy[:, :2], self.sizes, data) | depth_coordinate("place", self.xy[:, -1], data.frame)
        table = self.targets.table
        if table is not None and (column := usual(list(table.columns), "station")):
            found["station"] = "place", table[column].fillna("").to_numpy(str)[self._first]
        return found


def places_of(targets: Grid | Points, data: Data) -> Places:
    """Refused unless they have the coordinates of the ``data``."""
    places = Nodes(targets) if isinstance(targets, Grid) else Listed(targets)
    data.frame.require_axes(places.xy.shape[1])
    return places
