"""What a report rests on: the data, the model, and its test on single values."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_stlcm.assessment.expressions import Number, Operation, Rounded, Variable
from bayes_stlcm.assessment.grammar import parse
from bayes_stlcm.assessment.statistics import FUNCTION
from bayes_stlcm.data.observations import Data
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.assessment.model_words import model_in_words
from bayes_stlcm.plots.assessment.tables import MOST_LINES
from bayes_stlcm.plots.markup import bullets, gallery, html_table, image, tag
from bayes_stlcm.plots.numerals import exact, number, percent
from bayes_stlcm.plots.predictions import calibration, pit
from bayes_stlcm.plots.skill import reliability
from bayes_stlcm.plots.style import blank, plain
from bayes_stlcm.validation.scoring import point_errors, scores

ERRORS = {"bias": "bias", "rmse": "RMSE", "level_rmse": "RMSE of a station's mean", "crps": "CRPS"}


def data_section(fit: Fit) -> Iterator[str]:
    """What was read, and what was doubted."""
    data, suspects = fit.data, fit.suspects
    yield "<h2>The data</h2>"
    summary, *lines = (line.strip() for line in repr(data).splitlines())
    yield tag("p", f"{summary}.") + bullets(line for line in lines if not line.startswith("note:"))
    yield "<h3>What was dropped, merged or assumed in reading</h3>"
    yield bullets(data.notes) if data.notes else "<p>Nothing.</p>"
    yield "<h3>Suspect values</h3>"
    if len(suspects):
        yield "<p>The fit took these as faults. They count in the official figures, and as gaps in the estimates.</p>"
        yield html_table(suspects[:MOST_LINES], keys=2, words=suspects.select_dtypes(exclude="number").columns)
        if len(suspects) > MOST_LINES:
            yield tag("p", f"These are the first {MOST_LINES} of {len(suspects):,} rows. All are in fit.suspects.")
    elif "faults" in fit.parts:
        yield "<p>The fit looked for spikes, stuck sensors and copied stations, and found none.</p>"
    else:
        yield "<p>This fit did not look for faults. Every value counts.</p>"
    if data.frame.depth is not None:
        yield "<p>Series that step or drift against the others were not looked for: that check cannot take depth.</p>"


def model_section(fit: Fit) -> Iterator[str]:
    """In words, and in full."""
    yield "<h2>The model</h2>"
    yield bullets(model_in_words(fit))
    yield f"<details open><summary>In full, with its diagnostics</summary>{tag('pre', repr(fit))}</details>"


def single_values_section(held_out: Mapping[str, pd.DataFrame], definitions: list[str], data: Data) -> Iterator[str]:
    """From the tables of ``cross_validate``, the fit's and then any baseline's, for statistics of these texts."""
    yield "<h2>The test on single hidden values</h2>"
    if not held_out:
        yield "<p>With one station, none can be hidden. The estimates are untested.</p>"
        return
    table = next(iter(held_out.values()))
    yield tag("p", f"Measured values were hidden and estimated from the rest: {table.attrs['scheme']}.")
    found = pd.concat({name: _scores(rows, data) for name, rows in held_out.items()}, names=["method"])
    yield html_table(found.fillna("").reset_index(), keys=2)
    yield (
        "<p>Bias, RMSE and CRPS are errors in the variable's units, so nearer 0 is better. The error of a "
        "station's mean does not average out over a year. Below, a curve under the diagonal or a U-shaped "
        "histogram means intervals that are too narrow.</p>"
    )
    images = []
    as_written = _rounded_limits(definitions, data)
    for variable, rows in table.groupby("variable", sort=False):
        for draw in (calibration, pit):
            images.append(image(draw(held_out, variable, ax=blank()[0, 0]), f"Calibration of {variable}", dpi=120))
        if "threshold" in rows and rows["threshold"].notna().any():
            ax = reliability(table, variable, ax=blank(size=(4.2, 4.0))[0, 0])
            if title := as_written.get((str(variable), rows["threshold"].max())):
                ax.set_title(plain(title), fontsize="medium")
            images.append(image(ax, f"Reliability of the chances of {variable}", dpi=120))
    yield gallery(images)


def _rounded_limits(definitions: list[str], data: Data) -> dict[tuple[str, float], str]:
    """Words for the variables and thresholds that stand for a rounded value's limit, as 200.5 does for 200."""
    words = {}
    waiting = [parse("", text, data) for text in definitions if text != FUNCTION]
    while waiting:
        match expression := waiting.pop():
            case Operation(left=Rounded(series=Variable()), right=Number(number=limit), exceeding=(index, threshold)):
                name = data.variables[index]
                amount = f"{exact(limit)} {data.units.get(name, '')}".strip()
                words[name, threshold] = f"{name} above {amount}, once rounded"
        waiting += expression.operands
    return words


def _scores(table: pd.DataFrame, data: Data) -> pd.DataFrame:
    series = [table[name] for name in ("variable", "station", *data.frame.axes[2:])]  # errors must not cancel in depth
    by_station = pd.Series(point_errors(table), table.index).groupby(series).mean()
    found = scores(table).assign(level_rmse=np.sqrt((by_station**2).groupby("variable").mean()))
    shown = {"values": found["n"].map("{:,.0f}".format)}
    shown |= {heading: found[name].map(number) for name, heading in ERRORS.items()}
    for name, level in {"coverage_50": 0.5, "coverage": table.attrs["level"], "coverage_99": 0.99}.items():
        shown[f"inside {percent(level)}"] = found[name].map(percent)
    if "brier" in found:
        shown["Brier score"] = found["brier"].map(lambda score: number(round(score, 6)))
    return pd.DataFrame(shown)
