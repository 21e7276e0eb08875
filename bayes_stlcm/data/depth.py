"""Depth: a third coordinate that tells a station's sites apart. It is positive downwards, in a unit of its own."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_stlcm.errors import InputError

if TYPE_CHECKING:
    from bayes_stlcm.data.observations import Data


def depth_step(data: "Data") -> float:
    """The median gap between the depths at which a station measures at once; 1 if all are equal.

    Where each station has one depth, their span is cut into as many steps as the network's extent is.
    """
    depth = data.xy[data.site, 2]
    order = np.lexsort([depth, data.t, data.station])
    together = (np.diff(data.station[order]) == 0) & (np.diff(data.t[order]) == 0)
    gaps = np.diff(depth[order])[together]
    if gaps.any():
        return float(np.median(gaps[gaps > 0]))
    return float(np.ptp(data.xy[:, 2])) * data.spacing / data.extent or 1.0


def varies_for_all(data: "Data") -> bool:
    """Whether each variable of ``data`` with depth is measured at several."""
    depth = data.xy[data.site, 2]
    return all(np.unique(depth[data.variable == a]).size > 1 for a in range(len(data.variables)))


def refuse_depth(data: "Data", what: str, cure: str = "") -> None:
    """Refuse ``data`` that have depth, for ``what`` cannot take it."""
    if data.frame.depth is not None:
        cure = cure or "Keep the rows of one depth, and read them without depth= (--depth)."
        raise InputError(f"{what} cannot take depth, and these data have {data.frame.depth!r} as a coordinate. {cure}")
