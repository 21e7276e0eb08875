"""Covariances between any points, interpolated from tables by distance, and by direction or by the lag in depth.

Points are the columns of an array (3, n): two coordinates, in units of the longest lag, and the variable. Times have
a second coordinate of 0, and places with depth have that as a fourth row. A table has the shape (Q, p, p, rows, KNOTS),
for Q covariances. It has a row for each direction; or with depth, for each of the lags ``vertical``.
"""

import numpy as np

from bayes_stlcm.solvers.linalg import kernel

KNOTS, DIRECTIONS = 1024, 49
LEVELS = 300  # the most depths whose lags are looked at
NEXT_KNOT, NEXT_DIRECTION = np.uint32(1), np.uint32(KNOTS)  # unsigned, so that indexing needs no test of the sign


def knots(reach: float, directions: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The lags dx and dy of a table, flat. Each direction starts with lag 0, where nuggets act, and its limit."""
    lengths = reach * np.concatenate([[0, 1e-14], (np.arange(1, KNOTS - 1) / (KNOTS - 3)) ** 2])
    x = np.linspace(1, -1, directions)  # even steps along a diamond, whose angle needs no arctangent
    x, y = np.stack([x, 1 - np.abs(x)]) / np.hypot(x, 1 - np.abs(x))
    return np.outer(x, lengths).ravel(), np.outer(y, lengths).ravel()


def vertical_knots(depths: np.ndarray) -> np.ndarray:
    """The lags in depth of a table's rows: 0, its limit, and lags that occur, which then need no interpolation.

    Of too many, the short ones are kept closest together.
    """
    levels = np.unique(depths)
    levels = levels[np.unique(np.linspace(0, levels.size - 1, LEVELS).round().astype(int))]
    span = levels[-1] - levels[0] or 1.0
    shares = np.unique(np.append(np.round(np.abs(levels[:, None] - levels) / span, 12), 1))[1:]
    if shares.size > DIRECTIONS - 2:
        shares = np.unique(shares[np.searchsorted(shares, np.linspace(0, 1, DIRECTIONS - 2) ** 2)])
    return span * np.concatenate([[0, 1e-14], shares])


@kernel
def _locate(
    point: np.ndarray,
    others: np.ndarray,
    n: int,
    shape: tuple,
    vertical: np.ndarray,
    nugget: bool,
    index: np.ndarray,
    part: np.ndarray,
) -> None:
    """The flat positions in a table of the lags from ``point`` to n ``others``: an index, and two fractions."""
    x, y = point[0], point[1]
    xs, ys, variables = others[0], others[1], others[2]
    along, turn = part[0], part[1]
    first = point[2] * shape[2]  # the first of the pairs of variables that begin with the point's
    zero = np.float32(0 if nugget else 1)  # the knot of lag 0: with the nugget, or its limit without
    directions = shape[3]
    for j in range(n):
        square = np.float32((x - xs[j]) ** 2 + (y - ys[j]) ** 2)
        position = np.float32(1) + np.sqrt(np.sqrt(square)) * np.float32(KNOTS - 3) if square > 0 else zero
        whole = np.floor(position)
        along[j] = position - whole
        index[j] = np.int32((first + variables[j]) * directions * KNOTS + whole)
    for j in range(n if vertical.size else 0):
        dz = abs(point[3] - others[3, j])
        row = min(np.searchsorted(vertical, dz, side="right"), vertical.size - 1) - 1
        turn[j] = (dz - vertical[row]) / (vertical[row + 1] - vertical[row])
        index[j] += np.int32(row) * KNOTS
    for j in range(n if directions > 1 and not vertical.size else 0):
        dx, dy = x - xs[j], y - ys[j]
        length = abs(dx) + abs(dy)
        cosine = (dx if dy >= 0 else -dx) / length if length > 0 else 0.0  # a lag of 0 has no direction
        angle = (1 - cosine) * (directions - 1) / 2
        sector = min(np.floor(angle), directions - 2.0)
        turn[j] = angle - sector
        index[j] += np.int32(sector) * KNOTS


@kernel
def add_covariances(
    table: np.ndarray,
    vertical: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    lower: bool,
    nugget: bool,
    out: np.ndarray,
) -> None:
    """Add to ``out`` (Q, n, k), or to its ``lower`` triangles, the covariances of n points with k."""
    k = second.shape[1]
    flat = table.reshape(len(table), -1)
    index = np.empty(k, np.uint32)
    part = np.empty((2, k))
    for i in range(first.shape[1]):
        n = i + 1 if lower else k
        _locate(first[:, i], second, n, table.shape, vertical, nugget, index, part)
        for q in range(len(out)):
            for j in range(n):
                e = index[j]
                x = part[0, j]
                value = flat[q, e] + x * (flat[q, e + NEXT_KNOT] - flat[q, e])
                if table.shape[3] > 1:
                    value += part[1, j] * (
                        (1 - x) * flat[q, e + NEXT_DIRECTION] + x * flat[q, e + NEXT_DIRECTION + NEXT_KNOT] - value
                    )
                out[q, i, j] += value


@kernel
def pull_covariances(
    d_table: np.ndarray,
    vertical: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    lower: bool,
    nugget: bool,
    d_out: np.ndarray,
) -> None:
    """Add to ``d_table`` the gradient of ``add_covariances``, given that in its result."""
    k = second.shape[1]
    flat = d_table.reshape(len(d_table), -1)
    index = np.empty(k, np.uint32)
    part = np.empty((2, k))
    for i in range(first.shape[1]):
        n = i + 1 if lower else k
        _locate(first[:, i], second, n, d_table.shape, vertical, nugget, index, part)
        for q in range(len(d_out)):
            for j in range(n):
                e = index[j]
                x = part[0, j]
                g = d_out[q, i, j]
                if d_table.shape[3] > 1:
                    turned = g * part[1, j]
                    flat[q, e + NEXT_DIRECTION] += turned - turned * x
                    flat[q, e + NEXT_DIRECTION + NEXT_KNOT] += turned * x
                    g -= turned
                flat[q, e] += g - g * x
                flat[q, e + NEXT_KNOT] += g * x
