"""What each of several stations at one place measured, which their site holds only as a mean."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.samples import Twins


def _cells(data: Data) -> pd.DataFrame:
    """What tells each value from the others. Sites go by their names and depths, since their numbers may change."""
    depth = {"depth": data.xy[data.site, 2]} if data.frame.depth else {}
    return pd.DataFrame({"site": np.array(data.stations)[data.site], **depth, "variable": data.variable, "t": data.t})


def with_twins(merged: Data, read: Data, side: np.ndarray, names: np.ndarray, drop_repeats: bool) -> Data:
    """``merged``, with the values among those ``read`` that stations of these ``names`` (n,) gave at a shared site.

    ``side`` (n,) marks the limits. A station's own repeats are averaged, or else dropped.
    """
    rows = np.flatnonzero(read.shared[read.site] & (side == 0))
    cells = _cells(read)
    table = cells.iloc[rows].assign(value=read.values[rows])
    numbers = {(site, name): k for site, stations in read.members.items() for k, name in enumerate(stations)}
    table["member"] = [numbers.get(pair, -1) for pair in zip(table["site"], names[rows], strict=True)]
    each = table[table["member"] >= 0].groupby([*cells, "member"])["value"].agg(["mean", "nunique"]).reset_index()
    if drop_repeats:
        each = each[each["nunique"] == 1]
    each = each.merge(_cells(merged).reset_index())
    return replace(merged, twins=Twins(each["index"].to_numpy(), each["mean"].to_numpy(), each["member"].to_numpy()))
