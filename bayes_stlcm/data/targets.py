"""Where and when to predict: points and grids."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data


@dataclass(frozen=True, eq=False)
class Points:
    """n targets in the model's coordinates.

    Attributes
    ----------
    xy : ndarray, shape (n, 2), or (n, 3) with depth
    t : ndarray, shape (n,)
    covariates : dict of str to ndarray, shape (n,)
    table : DataFrame or None
        The user's station, coordinate and time columns, as given.
    stations : ndarray of str, shape (n,), or None
        The station that each target names, or "". One of several at a place is spelled as in the data.
    """

    xy: np.ndarray
    t: np.ndarray
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    stations: np.ndarray | None = None

    @classmethod
    def of(cls, data: Data) -> "Points":
        """The places and times of the observations in ``data``, one target each."""
        return cls(data.xy[data.site], data.t, data.covariates)


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid in the model's plane, at several times and any depths. ``grid`` makes one.

    Attributes
    ----------
    x, y, t : ndarray, shapes (nx,), (ny,), (nt,)
        Ascending node coordinates, and model times.
    covariates : dict of str to ndarray, shape (1 or nt, ny, nx)
        NaN marks a node that is not predicted.
    fixed : dict of str to str
        The covariates that have one class or number at all nodes, such as ``{"type": "background"}``.
    depths : ndarray, shape (nz,), or None
        Ascending, if the data have depth. The covariates are the same at all of them.
    """

    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    fixed: Mapping[str, str] = field(default_factory=dict)
    depths: np.ndarray | None = None

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The coordinates along each dimension of a map: any "depth", then "y" and "x"."""
        plane = {"y": self.y, "x": self.x}
        return plane if self.depths is None else {"depth": self.depths, **plane}

    @property
    def for_sites(self) -> str:
        """What is ``fixed``, for a title: "type = background"; "" if nothing is."""
        return ", ".join(f"{name} = {value}" for name, value in self.fixed.items())

    @property
    def xy(self) -> np.ndarray:
        """The nodes in the plane, shape (ny * nx, 2), x fastest."""
        return np.column_stack([np.tile(self.x, self.y.size), np.repeat(self.y, self.x.size)])

    @property
    def nodes(self) -> np.ndarray:
        """All of them, in the order of the ``axes``: ``xy``, or with depth (nz * ny * nx, 3)."""
        return np.column_stack([along.ravel() for along in np.meshgrid(*self.axes.values(), indexing="ij")[::-1]])
