"""Maps larger than memory: tiles predicted on a Dask cluster, or in turn, and streamed to Zarr."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
import xarray as xr

from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, behind_links, check_writable, keep_access, scratch_beside
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.parallel import on_cluster
from bayes_stlcm.readers.gridded.covariates import check_ranges, completed
from bayes_stlcm.solvers.problem import Tile

if TYPE_CHECKING:
    from distributed import Client

TILE_VALUES = 30_000_000  # values, draws included, that one task holds


class TileOptions(TypedDict, total=False):
    """The options of ``Fit.predict`` that tiles take."""

    level: float
    thresholds: Mapping[str, float] | None
    draws: int
    seed: int
    noise: bool
    basics: Sequence[int] | None


def _windows(grid: Grid, side: int) -> Iterator[dict[str, slice]]:
    for y in range(0, grid.y.size, side):
        for x in range(0, grid.x.size, side):
            yield {"y": slice(y, min(y + side, grid.y.size)), "x": slice(x, min(x + side, grid.x.size))}


def _part(grid: Grid, window: dict[str, slice]) -> Grid:
    covariates = {name: values[:, window["y"], window["x"]] for name, values in grid.covariates.items()}
    return Grid(grid.x[window["x"]], grid.y[window["y"]], grid.t, covariates, grid.fixed, grid.depths)


def _predict(fit: Fit, task: tuple[Grid, Tile, TileOptions]) -> xr.Dataset:
    return fit.predict(task[0], _tile=task[1], **task[2])


def predict_to_zarr(
    fit: Fit,
    grid: Grid,
    path: PathLike,
    *,
    client: "Client | None" = None,
    tile: int | None = None,
    **options: Unpack[TileOptions],
) -> xr.Dataset:
    """Predict a grid tile by tile into a Zarr store. Needs the ``dask`` extra.

    Draws are joint across tiles. Results depend on the seed and the tile size, not on the workers.

    Parameters
    ----------
    fit : Fit
    grid : Grid
    path : path
        The store. It replaces an earlier one only when it is complete.
    client : dask.distributed.Client, optional
        By default the tiles are predicted here, one after another. Workers need no shared disk.
    tile : int, optional
        Nodes along a tile's side.
    **options
        ``level``, ``thresholds``, ``draws``, ``seed``, ``noise`` and ``basics``, as in ``Fit.predict``.

    Returns
    -------
    xarray.Dataset
        As from ``Fit.predict``, opened lazily.
    """
    try:
        import dask.array
        import zarr
    except ImportError as error:
        raise InputError(
            'Streaming needs Dask and Zarr. In the project\'s folder, run: pip install ".[dask]"'
        ) from error
    path = behind_links(path)
    if not isinstance(grid, Grid) or options.keys() - TileOptions.__optional_keys__ or (tile or 1) < 1:
        raise InputError(
            "Give a grid from st.grid, a positive tile, and of predict's options level, thresholds, draws, seed, "
            "noise, basics."
        )
    if path.exists() and not (path / "zarr.json").exists() and not (path / ".zgroup").exists():
        raise InputError(f"{path} exists and is no Zarr store. Choose another path.")
    check_writable(path.parent, folder=True)
    grid = completed(grid, fit.data)  # here, since workers need not see the rasters' files
    check_ranges(grid, fit.data, fit.study.trend.covariates)
    maps = grid.t.size * (1 if grid.depths is None else grid.depths.size)
    per_node = maps * len(fit.data.variables) * (50 + options.get("draws", 0))
    side = tile or max(8, int(np.sqrt(TILE_VALUES / per_node)))
    corners = np.column_stack([grid.x[[0, -1]], grid.y[[0, -1]]])
    reach = reach_of(np.vstack([fit.data.plane, corners]), np.concatenate([fit.data.t, grid.t]))
    windows, size = list(_windows(grid, side)), min(side, grid.x.size) * min(side, grid.y.size) * maps
    tasks = [(_part(grid, window), Tile(i, size, reach), options) for i, window in enumerate(windows)]

    scratch, missing = scratch_beside(path, ".zarr"), 0
    store: dict[str, Any] = {"consolidated": False, "zarr_format": 2}
    try:
        for i, part in enumerate(on_cluster(_predict, fit, tasks, client)):
            if i == 0:
                _layout(part, grid, dask.array.full).to_zarr(scratch, compute=False, **store)
            gridded = [name for name, array in part.variables.items() if {"y", "x"} <= set(array.dims)]
            part.drop_vars(part.variables.keys() - gridded).to_zarr(scratch, region=windows[i], **store)
            missing += part.attrs["missing"]
        zarr.open_group(scratch).attrs["missing"] = missing
        keep_access(path, scratch)
        earlier = path.rename(scratch.with_suffix(".old")) if path.exists() else None
        scratch.rename(path)
        if earlier:
            shutil.rmtree(earlier)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error}. Choose another path, or free some disk space.") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return xr.open_zarr(path, consolidated=False)


def _layout(first: xr.Dataset, grid: Grid, full: Any) -> xr.Dataset:
    """An empty, lazy map of the whole grid, chunked like the ``first`` tile."""
    whole = first.drop_dims(["y", "x"]).assign_coords(y=grid.y, x=grid.x)
    for name, array in first.variables.items():
        if {"y", "x"} <= set(array.dims):
            shape = array.shape[:-2] + (grid.y.size, grid.x.size)
            whole[name] = array.dims, full(shape, np.nan, chunks=array.shape, dtype=array.dtype)
    return whole.set_coords([name for name in first.coords if name in whole.data_vars])
