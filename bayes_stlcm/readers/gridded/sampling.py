"""A raster's values at places and times, read a window and a few layers at a time."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bayes_stlcm.errors import warn_of_input
from bayes_stlcm.readers.cells.numbers import missing_codes
from bayes_stlcm.readers.gridded.fields import Field
from bayes_stlcm.readers.gridded.layers import COVERED, Runs

WINDOW = 256  # cells along the side of the largest window
CELLS = 2_000_000  # values that are held at once


def sample(field: Field, xy: np.ndarray, runs: Runs, when: np.ndarray | None, nearest: bool) -> np.ndarray:
    """The values at n places ``xy`` (n, 2), bilinearly or by the ``nearest`` cell; NaN where there is none.

    The result has shape (T, n), for the T times of ``runs``; or (n,), if ``when`` (n,) gives each place its time.
    """
    row, column = field.locate(xy)
    values = np.full((runs.first.size, len(xy)) if when is None else len(xy), np.nan)
    inside = _in_a_cell(row, field.shape[0]) & _in_a_cell(column, field.shape[1])
    row = np.clip(row, 0, field.shape[0] - 1)
    column = np.clip(column, 0, field.shape[1] - 1)
    if nearest:
        row = np.floor(row + 0.5)
        column = np.floor(column + 0.5)
    for places in _by_window(row, column, np.flatnonzero(inside)):
        rows, columns = _around(row[places]), _around(column[places])
        size = (rows.stop - rows.start) * (columns.stop - columns.start)
        times = np.arange(runs.first.size) if when is None else np.unique(when[places])
        for block in _blocks(times, max(size, places.size) if when is None else size):
            layers = _means(field, runs, block, rows, columns)
            if when is None:
                chosen, layer = places, np.arange(block.size)[:, None]
                index = block[:, None], chosen
            else:
                chosen = places[(when[places] >= block[0]) & (when[places] <= block[-1])]
                layer = np.searchsorted(block, when[chosen])
                index = (chosen,)  # type: ignore[assignment]
            values[index] = _bilinear(layers, layer, row[chosen] - rows.start, column[chosen] - columns.start)
    return values


def _in_a_cell(position: np.ndarray, count: int) -> np.ndarray:
    return np.abs(position - (count - 1) / 2) <= count / 2 + 1e-9


def _by_window(row: np.ndarray, column: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """The ``places`` in groups that lie within one window each, so that far-flung stations read little."""
    if not places.size:
        return []
    key = (row[places] - row[places].min()) // WINDOW * 2**24 + (column[places] - column[places].min()) // WINDOW
    order = np.argsort(key, kind="stable")
    return np.split(places[order], np.flatnonzero(np.diff(key[order])) + 1)


def _around(position: np.ndarray) -> slice:
    return slice(int(position.min()), int(np.ceil(position.max())) + 1)


def _blocks(items: np.ndarray, size_of_one: int) -> Iterator[np.ndarray]:
    length = max(CELLS // size_of_one, 1)
    return (items[start : start + length] for start in range(0, items.size, length))


def _means(field: Field, runs: Runs, times: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """The window at these ``times``, shape (times, rows, columns). A cell needs a value in most of a time's layers."""
    shape = rows.stop - rows.start, columns.stop - columns.start
    counts = (runs.stop - runs.first)[times]
    members = np.concatenate([runs.order[runs.first[k] : runs.stop[k]] for k in times])
    layers, position = np.unique(members, return_inverse=True)
    owner = np.repeat(np.arange(times.size), counts)
    summing = sparse.csc_array((np.ones(members.size), (owner, position)), (times.size, layers.size))
    total, found = np.zeros((2, times.size, shape[0] * shape[1]))
    for block in _blocks(np.arange(layers.size), total.shape[1]):
        cells = _without_codes(field.name, field.read(layers[block], rows, columns).reshape(block.size, -1))
        total += summing[:, block] @ np.where(np.isfinite(cells), cells, 0)
        found += summing[:, block] @ np.isfinite(cells)
    enough = (found > 0) & (found >= COVERED * counts[:, None])
    return np.where(enough, total / np.maximum(found, 1), np.nan).reshape(-1, *shape)


def _without_codes(name: str, cells: np.ndarray) -> np.ndarray:
    """``cells`` with NaN for numbers such as -9999 or 1e20 far from the rest, which the file fails to declare."""
    suspect = (cells <= -999) | (cells >= 9.9e19)
    if not suspect.any():
        return cells
    codes = suspect & missing_codes(cells.ravel()).reshape(cells.shape)
    if codes.any():
        warn_of_input(
            f"The raster of {name!r} holds {cells[codes][0]:g}, which was taken as no value. Declare it as its nodata."
        )
    return np.where(codes, np.nan, cells)


def _bilinear(layers: np.ndarray, layer: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """A place in an empty cell is NaN; beside one, the other cells share its weight. The three indices broadcast."""
    total, weight = np.zeros((2, *np.broadcast_shapes(layer.shape, row.shape)))
    for i, row_share in ((np.floor(row), 1 - row % 1), (np.ceil(row), row % 1)):
        for j, column_share in ((np.floor(column), 1 - column % 1), (np.ceil(column), column % 1)):
            corner = layers[layer, i.astype(int), j.astype(int)]
            total += np.where(np.isfinite(corner), corner, 0) * row_share * column_share
            weight += np.isfinite(corner) * row_share * column_share
    filled = np.isfinite(layers[layer, np.round(row).astype(int), np.round(column).astype(int)])
    return np.where(filled, total / np.where(filled, weight, 1), np.nan)
