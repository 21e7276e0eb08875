"""Finding places on a grid by nothing but the longitude and the latitude of each of its nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

NEWTON_STEPS = 6  # from the nearest node, a smooth grid needs three


def _directions(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) from the Earth's centre, which have no seam at 180° or at a pole."""
    lon, lat = np.radians(np.where(np.isfinite([lon, lat]), [lon, lat], np.nan), dtype=float)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _volume(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.sum(a * np.cross(b, c), axis=-1)


@dataclass(frozen=True, eq=False)
class NodeMesh:
    """The surface that is bilinear between nodes at ``lon`` and ``lat`` (rows, columns), in degrees."""

    lon: np.ndarray
    lat: np.ndarray

    @cached_property
    def _nodes(self) -> np.ndarray:
        return _directions(self.lon, self.lat)

    @cached_property
    def _known(self) -> np.ndarray:
        return np.argwhere(np.isfinite(self._nodes).all(axis=-1))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._nodes[tuple(self._known.T)], balanced_tree=False)

    def position(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractional row and column (n,) of places (n,). One beyond the grid ends up a cell outside it.

        Newton's method finds where the ray towards each place meets the surface.
        """
        rays = _directions(lon, lat)
        nearest = self._known[self._tree.query(np.nan_to_num(rays))[1]]
        at = nearest.astype(float)
        for _ in range(NEWTON_STEPS):
            step = self._step(at, rays)
            at = np.clip(at + np.nan_to_num(step), -1, self.lon.shape)
        outside = np.any((at == -1) | (at == self.lon.shape), axis=1)
        facing = np.sum(rays * self._nodes[tuple(nearest.T)], axis=1) > 0
        settled = facing & np.all(np.abs(step) < 0.01, axis=1)
        at[~settled & ~outside] = -1
        return at[:, 0], at[:, 1]

    def _step(self, at: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """The change (n, 2) of row and column that brings the tangent planes ``at`` onto the ``rays`` (n, 3)."""
        cell = np.clip(np.floor(at), 0, np.subtract(self.lon.shape, 2)).astype(int)
        (i, j), (down, across) = cell.T, (at - cell).T[:, :, None]
        corner = self._nodes[i, j]
        by_row = self._nodes[i + 1, j] - corner
        by_column = self._nodes[i, j + 1] - corner
        twist = self._nodes[i + 1, j + 1] - corner - by_row - by_column
        point = corner + down * by_row + across * by_column + down * across * twist
        by_row = by_row + across * twist
        by_column = by_column + down * twist
        area = _volume(rays, by_row, by_column)[:, None]
        moves = np.column_stack([_volume(rays, by_column, point), _volume(rays, point, by_row)])
        return np.divide(moves, area, out=np.full_like(moves, np.nan), where=area != 0)
