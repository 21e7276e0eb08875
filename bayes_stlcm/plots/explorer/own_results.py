"""The statistics of the stations and of the zones themselves, worded as in the report."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.plots.assessment.listed import OUTSIDE, Listed, at_stations, descriptions, in_zones
from bayes_stlcm.plots.numerals import percent
from bayes_stlcm.plots.outlines import ZonesShown
from bayes_stlcm.prediction.depths import at_depth, depths_in
from bayes_stlcm.prediction.summaries import time_labels


def of_stations(places: xr.Dataset | bool, maps: xr.Dataset, data: Data | None) -> dict[str, dict[str, Any]]:
    """By statistic, columns with a row for each station and period of the ``maps``.

    ``bySite`` lists each site's rows, ``step`` is a row's time, ``shown`` has what colours it for each quantity, and
    ``words`` are the names and texts beside the pointer.
    """
    if not isinstance(places, xr.Dataset) or data is None:
        return {}
    found = {}
    for whole in at_stations(places, data):
        step = pd.Index(time_labels(maps)).get_indexer(whole.rows["period"])
        if (step < 0).all():
            raise InputError("The stations' statistics are of other periods than the map's. Assess both alike.")
        listed = replace(whole, rows=whole.rows[step >= 0])
        rows = listed.rows
        shown = {"mean": rows["official"].fillna(rows["mean"]), "exceedance": rows.get("exceedance", np.nan)}
        by_site = rows.groupby("site").indices
        found[listed.name] = {
            "bySite": [by_site[site].tolist() if site in by_site else [] for site in range(len(data.xy))],
            "step": step[step >= 0].astype(np.int32),
            "shown": {name: np.where(rows["silent"], np.nan, values) for name, values in shown.items()},
            "words": [[name, list(texts)] for name, texts in _words(listed, data)],
            **{name: rows[name].to_numpy(float) for name in ("official", "mean", "lower", "upper")},
        }
    return found


def of_zones(zones: ZonesShown | None, maps: xr.Dataset) -> dict[str, list[list[list[str]]]]:
    """By statistic, a text for each depth, zone and period; nothing unless ``zones`` are results of the same ones."""
    if not isinstance(zones, xr.Dataset) or time_labels(zones) != time_labels(maps):
        return {}
    if not set(depths_in(maps)) <= set(depths_in(zones)):
        return {}
    levels = [_zone_texts(at_depth(zones, depth)) for depth in depths_in(maps)] or [_zone_texts(zones)]
    return {name: [texts[name] for texts in levels] for name in levels[0]}


def _zone_texts(zones: xr.Dataset) -> dict[str, list[list[str]]]:
    texts = {listed.name: [text and listed.amount(text) for text in listed.estimates()] for listed in in_zones(zones)}
    return {name: np.reshape(own, (zones.sizes["zone"], -1)).tolist() for name, own in texts.items()}


def _words(listed: Listed, data: Data) -> list[tuple[str, Any]]:
    rows = listed.rows
    official = [text and listed.amount(text) for text in listed.officials()]
    words = [
        ("station", rows["station"]),
        *((column, rows["station"].map(texts).fillna("")) for column, texts in descriptions(data).items()),
        ("official figure", pd.Series(official, rows.index).mask(rows["silent"], "nothing measured")),
        ("verdict", rows["verdict"]),
        ("capture", rows["capture"].map(percent).mask(rows["silent"], "")),
    ]
    if listed.result.attrs["draws"]:
        beyond = (rows["outside"] > OUTSIDE).map({True: ", beyond its record", False: ""})
        words.append(("gaps filled", [listed.amount(text) for text in listed.estimates()] + beyond))
    return words
