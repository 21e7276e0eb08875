"""The report's tables of results: the verdicts by station, the zones, and other places."""

from collections.abc import Iterator
from dataclasses import replace
from html import escape

import numpy as np
import pandas as pd

from bayes_stlcm.assessment.rules import EXCEEDS, TOO_FEW
from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.plots.assessment.listed import OUTSIDE, Listed, called, capitalized, descriptions
from bayes_stlcm.plots.captions import fact
from bayes_stlcm.plots.markup import html_table, tag
from bayes_stlcm.plots.numerals import Figures, exact, percent

MOST_LINES = 500  # of a table; the CSV file has them all
MOST_NAMED = 20  # stations, under a table
DOUBT = 0.01  # the stations' chances get a column if the gaps leave so much of it
PEOPLE = Figures("steps", 0.1)
WITHIN_ZONES = {
    "weights": "Its places count by their weights, or by area if only the zone's total was given.",
    "area": "Its places count by area.",
    "places": "Each of its places counts the same.",
}


def verdicts(statistics: list[Listed], data: Data) -> Iterator[str]:
    """A table of the stations for each statistic, and what its columns mean."""
    if not statistics:
        return
    limited = any(np.isfinite(listed.limit) for listed in statistics)
    yield tag("h2", "Verdicts by station" if limited else "The stations")
    for listed in statistics:
        yield _heading(listed)
        yield from _stations(listed, data)
    words = [
        "The official figure is of the measured values alone, and any verdict rests on it.",
        "The capture is the share of the whole period that had valid values.",
    ]
    if any(listed.judged() for listed in statistics):
        words.append("A figure is judged after the standard's rounding, and its mean over years if it asks for one.")
    if statistics[0].result.attrs["draws"]:
        words.append("With the gaps filled, the model stands in for missing and suspect values.")
    yield _footnote(" ".join(words))


def zone_table(whole: Listed) -> Iterator[str]:
    """A statistic's heading and table."""
    listed = _worst(whole)
    rows = listed.rows
    table = _estimated(listed, rows[["zone"]].assign(**listed.depth_column()))
    if listed.result.attrs["weighted_by"] == "weights":
        table["weight"] = rows["weight"].map(PEOPLE.text)
        if listed.is_share:
            exposed = rows[["exposed", "exposed_lower", "exposed_upper"]].to_numpy()
            table[f"exposed ({listed.interval})"] = [PEOPLE.with_interval(*row) for row in exposed]
    yield _heading(listed)
    yield html_table(table, keys=1 + ("depth" in rows) + ("period" in table))
    yield from _left_out(whole)


def other_places(statistics: list[Listed]) -> Iterator[str]:
    """A table for each statistic."""
    if statistics:
        yield "<h2>Places</h2>"
    for whole in statistics:
        listed = _worst(whole)
        where = listed.rows.filter(["lon", "lat", "x", "y"]).map(lambda at: exact(round(at, 6)))
        where = listed.rows.filter(["station"]).rename(columns={"station": "place"}).join(where)
        where = where.assign(**listed.depth_column())
        table = _estimated(listed, where)
        yield _heading(listed)
        yield html_table(table, keys=where.shape[1] + ("period" in table))
        yield from _left_out(whole)


def _stations(listed: Listed, data: Data) -> Iterator[str]:
    station, at_depth = listed.rows["station"], listed.at_depths()
    silent = listed.rows.groupby([station, at_depth])["silent"].transform("all")
    screens = dict.fromkeys(zip(station[silent], at_depth[silent], strict=True))
    absent = [called(name, data) + words for name, words in screens]
    if not silent.all():
        yield from _measuring_stations(replace(listed, rows=listed.rows[~silent]), data)
    if absent:
        yield _footnote(f"Not measured, and so without a verdict: {listing(absent, MOST_NAMED)}.")


def _measuring_stations(whole: Listed, data: Data) -> Iterator[str]:
    listed = _worst(whole)
    rows = listed.rows
    table = rows[["station"]].copy()
    for column, texts in descriptions(data).items():
        table[f"station's {column}" if column in rows else column] = rows["station"].map(texts)
    table = table.assign(**listed.depth_column())
    if listed.result.sizes["time"] > 1:
        table["period"] = rows["period"]
    keys = table.shape[1]
    table["capture"] = rows["capture"].map(percent)
    table["official"] = listed.officials()
    if judged := listed.judged():
        table["judged"] = judged
    if np.isfinite(listed.limit):
        table["verdict"] = rows["verdict"].mask(rows["silent"], "no verdict")
    filled = f"gaps filled ({'its chance' if listed.figures.family == 'binary' else listed.interval})"
    beyond = (rows["outside"] > OUTSIDE) & bool(listed.result.attrs["draws"])
    if listed.result.attrs["draws"]:
        table[filled] = listed.estimates() + beyond.map({True: " †", False: ""})
        if np.isfinite(listed.limit) and rows["exceedance"].between(DOUBT, 1 - DOUBT).any():
            table["its chance of exceeding"] = listed.chances()
    yield html_table(table.loc[:, (table != "").any()], keys, words=["verdict", filled], marked=[EXCEEDS])
    if beyond.any():
        yield _footnote("† Partly from before the station's first measurement or after its last.")
    yield from _left_out(whole)


def _estimated(listed: Listed, where: pd.DataFrame) -> pd.DataFrame:
    """The columns ``where``, and what the model says there."""
    rows, table = listed.rows, where.copy()
    if listed.result.sizes["time"] > 1:
        table["period"] = rows["period"]
    drawn = listed.result.attrs["draws"]
    table[f"estimate ({listed.interval})" if drawn else "of measured values"] = listed.estimates()
    if np.isfinite(listed.limit) and drawn:
        table["chance of exceeding"] = listed.chances()
    if (rows["covered"] < 1 - 1e-9).any():
        table["of the period"] = rows["covered"].map(percent)
    return table


def _heading(listed: Listed) -> str:
    units = "" if listed.label.startswith(listed.units) else f" ({listed.units})"
    facts = [f"{listed.name} = {fact(listed.result, 'definition', listed.name)}"]
    if np.isfinite(listed.limit):
        source = fact(listed.result, "source", listed.name)
        facts.insert(0, f"Limit: {listed.amount(exact(listed.limit))}{source and f' ({source})'}")
    return tag("h3", capitalized(listed.label) + units) + _footnote(". ".join(facts))


def _worst(listed: Listed) -> Listed:
    """At most so many rows as a table holds, in their order. Those that do not comply are the last to go."""
    rows = listed.rows
    severity = rows.get("verdict", pd.Series("", rows.index)).map({EXCEEDS: 2, TOO_FEW: 1}).fillna(0)
    kept = rows.assign(severity=severity).sort_values(["severity", "mean"], ascending=False).index[:MOST_LINES]
    return replace(listed, rows=rows[rows.index.isin(kept)])


def _left_out(whole: Listed) -> Iterator[str]:
    if (count := len(whole.rows)) > MOST_LINES:
        yield _footnote(f"These are the worst {MOST_LINES} of {count:,} rows. All are in the CSV file.")


def _footnote(text: str) -> str:
    return f"<p><small>{escape(text)}</small></p>"
