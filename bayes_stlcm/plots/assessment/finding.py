"""The few sentences with which a report opens."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.assessment.rules import COMPLIES, EXCEEDS, TOO_FEW
from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.plots.assessment.listed import Listed, called, capitalized
from bayes_stlcm.plots.captions import fact
from bayes_stlcm.plots.numerals import Figures, exact
from bayes_stlcm.prediction.depths import depth_unit, depth_words, depths_in
from bayes_stlcm.readers.table import counted

MOST_NAMED = 4  # stations in a sentence; the table has them all


def at_the_stations(statistics: list[Listed], data: Data) -> Iterator[str]:
    """A sentence for each statistic that has official figures. Those that exceed their limits come first."""
    known = [replace(listed, rows=listed.rows.dropna(subset="official")) for listed in statistics]
    for listed in sorted(known, key=lambda listed: not (listed.rows["verdict"] == EXCEEDS).any()):
        if len(listed.rows):
            words = _verdicts(listed, data) if np.isfinite(listed.limit) else _official_range(listed)
            yield f"{capitalized(listed.label)}: {words}."


def in_the_zones(listed: Listed) -> str:
    """The zone with the highest estimate."""
    row = int(np.argmax(listed.rows["mean"].fillna(-np.inf)))
    zone, period = listed.rows.iloc[row][["zone", "period"]]
    where = zone if listed.result.sizes["time"] == 1 else f"{zone} in {period}"
    where += listed.at_depths().iloc[row]
    several = listed.result.sizes["zone"] * listed.result.sizes.get("depth", 1) > 1
    words = f"highest in {where}, with" if several else f"in the zone {where},"
    return f"{capitalized(listed.label)}: {words} {listed.amount(listed.estimates()[row])}."


def estimated_range(result: xr.Dataset, statistic: str) -> str:
    """The lowest and the highest estimate of a map or of a list of places."""
    figures, means = Figures.of(result, statistic), result["mean"].sel(variable=statistic)
    span = figures.span(means.min().item(), means.max().item())
    amount = f"{span} {fact(result, 'units', statistic)}".strip() if span else "unknown"
    where = _over_depths(depths_in(result), result)
    return f"{capitalized(fact(result, 'label', statistic))}: estimated at {amount}{where}."


def _verdicts(listed: Listed, data: Data) -> str:
    rows = listed.rows.assign(text=listed.judged() or listed.officials(), at_depth=listed.at_depths())
    rows = rows.sort_values("judged", ascending=False)
    worst = {verdict: part.drop_duplicates("station") for verdict, part in rows.groupby("verdict")}
    limit, several = f"the limit of {listed.amount(exact(listed.limit))}", listed.result.sizes["time"] > 1

    def named(part: pd.DataFrame) -> str:
        each = [
            f"{listing([called(row.station, data)])} ({row.text}{row.at_depth}{f' in {row.period}' if several else ''})"
            for row in part[:MOST_NAMED].itertuples()
        ]
        return ", ".join(each) + (f" and {len(part) - MOST_NAMED:,} more" if len(part) > MOST_NAMED else "")

    if EXCEEDS in worst:
        share = f"{len(worst[EXCEEDS]):,} of {counted(rows['station'].nunique(), 'station')}"
        words = f"{limit} is exceeded{_somewhere(listed)} at {share}: {named(worst[EXCEEDS])}"
    elif COMPLIES in worst:
        where = counted(len(worst[COMPLIES]), "station")
        words = f"{limit} is kept at the {where} with enough data. The highest is {named(worst[COMPLIES][:1])}"
    else:
        return f"no station has enough data for a verdict on {limit}"
    if TOO_FEW in worst:
        where = counted(len(worst[TOO_FEW]), "station")
        words += f". There are too few data for a verdict{_somewhere(listed)} at {where}"
    return words


def _official_range(listed: Listed) -> str:
    official, count = listed.rows["official"], listed.rows["station"].nunique()
    if listed.figures.family == "binary":
        holding = listed.rows["station"][official > 0].nunique()
        return f"this holds{_somewhere(listed)} at {holding:,} of {counted(count, 'station')}"
    span = listed.figures.span(official.min(), official.max())
    depths = sorted(set(listed.rows.get("depth", ())))
    return f"{listed.amount(span)}, as measured at {counted(count, 'station')}{_over_depths(depths, listed.result)}"


def _over_depths(depths: list[float], result: xr.Dataset) -> str:
    """Words for the span of some of a result's ascending ``depths``; none if there are none."""
    if len(depths) < 2:
        return "".join(f", at {depth_words(depth, depth_unit(result))}" for depth in depths)
    return f", at depths from {depths[0]:g} to {depths[-1]:g} {depth_unit(result) or ''}".rstrip()


def _somewhere(listed: Listed) -> str:
    """Words for what need not hold in all of a station's periods, nor at all its depths."""
    period = f" in at least one {listed.result.attrs['period']}" if listed.result.sizes["time"] > 1 else ""
    return period + (" at some depth" if len(depths_in(listed.result)) > 1 else "")
