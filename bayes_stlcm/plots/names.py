"""Names beside points, each on the side where it covers least."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation

from bayes_stlcm.plots.style import Look, halo, plain

# From a point towards its name, the best first.
SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (1.4, 0), (-1.4, 0), (0, 1.4), (0, -1.4)])
GAP = 3.5  # points


def draw_names(ax: Axes, names: Sequence[str], xy: np.ndarray, marks: np.ndarray) -> None:
    """Name the places ``xy`` (n, 2), clear of each other and of the ``marks`` (m, 2) as far as there is room."""
    size = 7 if len(names) <= 30 else 5.5
    look: Look = {
        "textcoords": "offset points",
        "fontsize": size,
        "path_effects": halo(1.8),
        "in_layout": False,
        "zorder": 6,
    }
    labels = [
        ax.annotate(plain(name), tuple(place), (GAP, GAP), ha="center", va="center", **look)
        for name, place in zip(names, xy, strict=True)
    ]
    ax.add_artist(Arrangement(labels, marks))


class Arrangement(Artist):
    """Moves names just before they are drawn, since only then is the map's size on the page known."""

    def __init__(self, labels: list[Annotation], marks: np.ndarray) -> None:
        super().__init__()
        self.labels = labels
        self.marks = marks
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        assert self.axes is not None
        point = self.axes.figure.dpi / 72  # in pixels
        marks = self.axes.transData.transform(self.marks)
        taken = np.hstack([marks - GAP * point, marks + GAP * point])
        for label in self.labels:
            half = np.array(label.get_window_extent(renderer).size) / 2
            offsets = SIDES * GAP * point + np.sign(SIDES) * half
            centres = self.axes.transData.transform(label.xy) + offsets
            boxes = np.hstack([centres - half, centres + half])
            outside = 4 * half.prod() - _overlap(boxes, np.array([self.axes.bbox.extents]))
            best = np.argmin(np.round(_overlap(boxes, taken) + 2 * outside))
            label.xyann = tuple(offsets[best] / point)
            taken = np.vstack([taken, boxes[best]])


def _overlap(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The area (n,) that each of the ``boxes`` (n, 4) shares with the ``others`` (m, 4)."""
    sides = np.minimum(boxes[:, None, 2:], others[:, 2:]) - np.maximum(boxes[:, None, :2], others[:, :2])
    return sides.clip(0).prod(axis=2).sum(axis=1)
