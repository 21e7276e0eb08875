"""What all figures share: colours, axes, plain text and saving."""

import io
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patheffects import AbstractPathEffect, withStroke
from numpy.typing import ArrayLike

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, atomic_path
from bayes_stlcm.prediction.dataset import check_level

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
LIMIT = "#C1121F"  # of a limit line, which no colour scale here holds
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "D", "P")
PANEL = (4.2, 3.3)  # inches
DRAWS = 200  # models behind a posterior band

SeveralAxes: TypeAlias = np.ndarray | Sequence[Axes] | Sequence[Sequence[Axes]]
Tables: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]
Look: TypeAlias = dict[str, Any]  # keywords for Matplotlib
Thing = TypeVar("Thing")


def colour(index: int) -> str:
    """The colour of the fit at this place in a list."""
    return COLOURS[index % len(COLOURS)]


def halo(width: float = 2.5) -> list[AbstractPathEffect]:
    """A white edge that keeps text or a line legible on any colour."""
    return [withStroke(linewidth=width, foreground="white")]


def plain(text: object) -> str:
    """``text`` such that Matplotlib neither parses it as mathematics nor hides it from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def unit_label(name: object, unit: str | None) -> str:
    """A name with its unit, if it has one."""
    return f"{name} ({unit})" if unit and unit != "1" else str(name)


def with_unit(name: object, unit: str | None) -> str:
    """An axis label for Matplotlib."""
    return plain(unit_label(name, unit))


def key_below(ax: Axes, columns: int, entries: Sequence[Artist] | None = None) -> None:
    """A legend under the axis' label, where it hides nothing; by default of all that has a label."""
    lines = ax.get_xlabel().count("\n") + 1
    place: Look = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3 + 1.4 * lines}
    ax.legend(handles=entries, fontsize="small", ncols=columns, frameon=False, **place)


def tick_dates(ax: Axes, zone: tzinfo | None) -> None:
    """Label the axis across with short dates in this time zone."""
    locator = AutoDateLocator(tz=zone)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=zone))


def limit_label(limit: float, unit: str | None) -> str:
    """What a key calls a limit line."""
    return plain(f"limit, {limit:g} {unit}" if unit and unit != "1" else f"limit, {limit:g}")


def named(things: Mapping[str, Thing] | Thing | None) -> dict[str, Thing]:
    """``things`` by name, where one fit, model or table may come without a name."""
    if isinstance(things, Mapping):
        return {str(name): thing for name, thing in things.items()}
    return {} if things is None else {str(getattr(things, "method", "model")): things}


def band(draws: ArrayLike, level: float) -> np.ndarray:
    """The lower end, median and upper end of ``draws`` (n, ...), shape (3, ...)."""
    check_level(level)
    return np.quantile(np.asarray(draws), [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)


def blank(rows: int = 1, columns: int = 1, size: tuple[float, float] = PANEL) -> np.ndarray:
    """Axes of shape (rows, columns) on a figure that pyplot does not know, for writing to a file."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure.subplots(rows, columns, squeeze=False)


def several_axes(
    ax: Axes | SeveralAxes | None,
    rows: int,
    columns: int,
    size: tuple[float, float] = PANEL,
    projection: str | None = None,
) -> np.ndarray:
    """The user's axes, or new ones that pyplot and notebooks will show; shape (rows, columns)."""
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return figure.subplots(rows, columns, squeeze=False, subplot_kw={"projection": projection})
    given = np.asarray(ax, dtype=object)
    if given.size != rows * columns:
        raise InputError(f"This plot needs {rows} × {columns} axes, and got {given.size}. Give that many, or none.")
    return given.reshape(rows, columns)


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.6, 4.2)) -> Axes:
    """The user's axes, or a new one."""
    return several_axes(ax, 1, 1, size)[0, 0]


def image_bytes(axes: Axes | SeveralAxes, kind: str = "png", dpi: int = 110, comment: str = "") -> bytes:
    """The figure that holds ``axes``, encoded, with any ``comment`` in its metadata."""
    buffer = io.BytesIO()
    fields = {
        "png": {"metadata": {"Comment": comment}},
        "pdf": {"metadata": {"Subject": comment}},
        "svg": {"metadata": {"Description": comment}},
    }
    commented = fields.get(kind, {"pil_kwargs": {"comment": comment}}) if comment else {}
    np.asarray(axes).flat[0].figure.savefig(buffer, format=kind, dpi=dpi, **commented)
    return buffer.getvalue()


def check_figure_name(path: Path) -> None:
    """Refuse a name whose suffix is no format for figures."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"Cannot write a figure as {path.name}. End its name in .png, .pdf, .svg or .jpg.")


def save(axes: Axes | SeveralAxes, path: PathLike, comment: str = "") -> Path:
    """Write the figure that holds ``axes`` atomically, in the format that the suffix names."""
    path = Path(path)
    check_figure_name(path)
    with atomic_path(path) as scratch:
        scratch.write_bytes(image_bytes(axes, path.suffix[1:].lower(), dpi=150, comment=comment))
    return path


def first_to_last(size: int, most: int) -> np.ndarray:
    """The indices of those of ``size`` things that are shown: all, or the ``most``, evenly from first to last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)
