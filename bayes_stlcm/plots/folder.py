"""Writing a grid prediction as pictures and as files for a GIS."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from PIL import Image

from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.data.observations import Data
from bayes_stlcm.files import PathLike, atomic_path, check_writable
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import provenance
from bayes_stlcm.plots.drawing import MapDrawing, MapOptions, Pictures
from bayes_stlcm.plots.fields import masked, require_mappable
from bayes_stlcm.plots.maps import map_size, moments_of, panel_layout, panel_times
from bayes_stlcm.plots.outlines import ZonesShown
from bayes_stlcm.plots.stations import data_of
from bayes_stlcm.plots.style import blank, check_figure_name, image_bytes, plain, save
from bayes_stlcm.prediction.depths import narrowed
from bayes_stlcm.prediction.export import safe_names, write_geotiff, write_netcdf
from bayes_stlcm.prediction.summaries import mask, quantities_of, require_grid

MAPPED = ("mean", "sd", "width", "exceedance")
FRAME_MS = 400


def write_maps(
    maps: xr.Dataset,
    data: Data | Fit | None,
    folder: PathLike,
    *,
    depth: float | None = None,
    boundary: BoundarySource | None = None,
    distance: float | None = None,
    caption: str | None = None,
    breaks: Mapping[str, Sequence[float]] | None = None,
    limit_line: Mapping[str, float] | None = None,
    measured: bool | xr.Dataset = False,
    names: bool | Sequence[str] = False,
    ticks: str | None = None,
    zones: ZonesShown | None = None,
    figure_format: str = "png",
) -> list[Path]:
    """Write each variable's mean, sd, interval width and exceedance as PNG and GeoTIFF.

    ``maps.nc`` holds them all. With several times or depths the PNGs hold panels, and each mean is also a GIF.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` or ``assess`` on a grid.
    data : Data, Fit or None
        The stations to show.
    folder : path
    depth : float, optional
        Write only this one of the grid's depths.
    boundary, distance : optional
        As in ``mask``; they apply to every file, and the pictures show the boundary.
    caption : str, optional
        A heading for the pictures and a comment in the other files, such as "simulated".
    breaks, limit_line : dict, optional
        As in ``map``, for the pictures of the named variables' means.
    measured : bool or xarray.Dataset
        As in ``map``, for the pictures of means and exceedances.
    names, ticks, zones : optional
        As in ``map``, for all the pictures.
    figure_format : {"png", "pdf", "svg", "jpg"}

    Returns
    -------
    list of Path
    """
    require_grid(maps)
    folder = Path(folder)
    check_writable(folder, folder=True)
    check_figure_name(Path(f"map.{figure_format}"))
    maps = mask(narrowed(maps, depth), data_of(data), boundary=boundary, distance=distance)
    maps = maps.assign_attrs({"comment": caption} if caption else {})
    count, rows, columns = panel_layout(maps)
    moments, titles = moments_of(panel_times(maps))
    size = map_size(maps, 3.2, 0.4) if count > 1 else map_size(maps, 5.0, 1.3)
    pictures = Pictures(breaks, limit_line, measured, names, ticks)
    drawings = {}  # all of them first, so that a bad option is refused before any file is written
    for variable, safe in safe_names(maps["variable"].values).items():
        for quantity in (name for name in quantities_of(maps, variable) if name in MAPPED):
            options = MapOptions(data, boundary, zones=zones, **pictures.options(maps, variable, quantity))
            drawings[variable, safe, quantity] = MapDrawing(moments, variable, quantity, options)
    written = [folder / "maps.nc"]
    for (variable, safe, quantity), drawing in drawings.items():
        axes = blank(rows, columns, size)
        drawing.draw(axes, titles, key=True)
        axes[0, 0].figure.suptitle(plain(caption or ""))
        written.append(save(axes, folder / f"{safe}_{quantity}.{figure_format}", provenance(maps)))
        written.append(folder / f"{safe}_{quantity}.tif")
        write_geotiff(maps, written[-1], variable, quantity)
        if quantity == "mean" and count > 1:
            written.append(_animate(maps, folder / f"{safe}_mean.gif", variable, quantity, drawing.options, caption))
    write_netcdf(maps, written[0])
    return written


def write_animation(
    maps: xr.Dataset,
    path: PathLike,
    variable: str | None = None,
    quantity: str = "mean",
    *,
    depth: float | None = None,
    data: Data | Fit | None = None,
    boundary: BoundarySource | None = None,
    limits: tuple[float, float] | None = None,
    caption: str | None = None,
    **options: Any,
) -> Path:
    """Write a GIF with a frame per time, on one colour scale. Arguments as for ``map``; returns the path.

    Without ``depth``, it runs through the times at one depth after another.
    """
    require_mappable(maps)
    maps = masked(narrowed(maps, depth), None, boundary, None)
    return _animate(maps, path, variable, quantity, MapOptions(data, boundary, limits, **options), caption)


def _animate(
    maps: xr.Dataset, path: PathLike, variable: str | None, quantity: str, options: MapOptions, caption: str | None
) -> Path:
    moments, titles = moments_of(maps)
    drawing = MapDrawing(moments, variable, quantity, options)
    axes = blank(size=map_size(maps, 5.0, 1.3))
    drawing.draw(axes, titles[:1], key=True)
    ax, frames = axes[0, 0], []
    ax.figure.suptitle(plain(caption or ""))
    for i, title in enumerate(titles):
        if i > 0:
            for artist in (*ax.images, *ax.collections, *ax.lines, *ax.texts, *ax.artists):
                artist.remove()
            drawing.panel(ax, i, title)
        frames.append(Image.open(io.BytesIO(image_bytes(ax, dpi=80))))
        ax.figure.set_layout_engine("none")  # the first frame's layout stays, so that nothing jitters
    with atomic_path(path) as scratch:
        timing = {"duration": FRAME_MS, "loop": 0}
        rest = (frame.convert("RGB") for frame in frames[1:])
        frames[0].convert("RGB").save(
            scratch, "GIF", save_all=True, append_images=rest, **timing, comment=provenance(maps)
        )
    return Path(path)
