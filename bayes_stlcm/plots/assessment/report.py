"""An assessment as one page: its results, the data and the model behind them, their test, and how to repeat it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm import __version__
from bayes_stlcm.assessment.tables import as_table
from bayes_stlcm.assessment.weighting import WHOLE
from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.assessment.model_words import model_in_words
from bayes_stlcm.plots.maps import map as draw_map
from bayes_stlcm.plots.maps import map_size, panel_layout, panels
from bayes_stlcm.plots.markup import bullets, html_table, image, page, tag
from bayes_stlcm.plots.predictions import calibration, pit
from bayes_stlcm.plots.skill import reliability
from bayes_stlcm.plots.style import blank
from bayes_stlcm.plots.zones import MOST_ROWS, zones
from bayes_stlcm.prediction.summaries import marked_time_labels, quantities_of, time_labels
from bayes_stlcm.validation.scoring import point_errors, scores

MOST_LINES = 500  # of a table; the CSV file has them all
ENOUGH_DRAWS = 100
COVERAGE_SLACK = 0.05  # held-out intervals that cover so much less than their level are called too narrow
SCORE_NAMES = {
    "n": "values",
    "bias": "bias",
    "rmse": "RMSE",
    "level_rmse": "RMSE of a station's mean",
    "crps": "CRPS",
    "coverage_50": "inside 50 %",
    "coverage": "inside {:g} %",
    "coverage_99": "inside 99 %",
    "brier": "Brier score",
}


@dataclass(frozen=True)
class Report:
    """What the page shows.

    Attributes
    ----------
    results : dict of str to xarray.Dataset
        Some of "maps", "zones" and "places".
    held_out : dict of str to DataFrame
        From ``cross_validate``: the fit's, and then any baseline's.
    figure_options : dict
        As for ``write_maps``.
    """

    fit: Fit
    results: Mapping[str, xr.Dataset]
    held_out: Mapping[str, pd.DataFrame]
    boundary: BoundarySource | None
    command: str | None
    figure_options: Mapping[str, Any]

    @property
    def first(self) -> xr.Dataset:
        return next(iter(self.results.values()))

    def html(self) -> str:
        """The page."""
        periods = time_labels(self.first)
        when = " to ".join(dict.fromkeys([periods[0], periods[-1]]))
        parts = [*self._summary(), *self._results(), *self._data(), *self._model(), *self._test(), *self._repeating()]
        parts += self._places()
        return page(f"Assessment of {', '.join(self.fit.data.variables)}, {when}", parts)

    def _summary(self) -> Iterator[str]:
        first = self.first
        columns = {"variable": "name", "label": "statistic", "units": "units", "definition": "definition"}
        table = pd.DataFrame({heading: first[name].values for name, heading in columns.items()})
        yield html_table(table.assign(threshold=first["threshold"].values).dropna(axis=1, how="all"), words=True)
        yield tag(
            "p",
            f"The times run from {first.attrs['first_time']} to {first.attrs['last_time']}. "
            f"An interval holds the true value with a chance of {_percent(first.attrs['level'])}, if the model is "
            "right. The test below shows how far it is.",
        )
        if cautions := list(dict.fromkeys(self._cautions())):
            yield f'<div class="caution">{tag("h3", "Read before signing")}{bullets(cautions)}</div>'

    def _cautions(self) -> Iterator[str]:
        yield from self.fit.report.get("warnings", ())
        yield from dict.fromkeys(found.attrs["warning"] for found in self.results.values() if "warning" in found.attrs)
        partial = np.array(marked_time_labels(self.first))[self.first["covered"].values < 1]
        if partial.size:
            yield f"Assessed in part, with sums and counts not scaled up: {', '.join(partial)}."
        if "zones" in self.results and "on_grid" in (result := self.results["zones"]).coords:
            beyond = result["zone"].values[result["on_grid"].values < WHOLE]
            if beyond.size:
                yield f"These zones are assessed only as far as the grid reaches: {', '.join(beyond)}."
        if len(self.fit.suspects):
            yield f"Measured values that were taken as faults, and count as gaps: {self.fit.suspects['count'].sum():,}."
        if self.first.attrs["draws"] < ENOUGH_DRAWS:
            yield f"With {self.first.attrs['draws']} draws, intervals and chances are rough. Take 200."
        for table in list(self.held_out.values())[:1]:
            for variable, coverage in scores(table)["coverage"].items():
                if coverage < table.attrs["level"] - COVERAGE_SLACK:
                    yield f"The intervals of {variable} are too narrow. In the test they cover {_percent(coverage)}."

    def _results(self) -> Iterator[str]:
        if "maps" in self.results:
            yield "<h2>Maps</h2>"
            yield from self._maps(self.results["maps"])
        if "zones" in self.results:
            result = self.results["zones"]
            weighted = {"weights": "the given weights", "area": "area", "places": "their number of places"}
            yield "<h2>Zones</h2>"
            yield tag("p", f"Each is the mean over a zone, weighted by {weighted[result.attrs['weighted_by']]}.")
            yield from _tables(result)

    def _places(self) -> Iterator[str]:
        if "places" in self.results:
            yield "<h2>Annex: stations and other places</h2>"
            yield "<p>Where a value was measured it counts as it is, so only the gaps make the interval.</p>"
            yield from _tables(self.results["places"])

    def _maps(self, maps: xr.Dataset) -> Iterator[str]:
        count, rows, columns = panel_layout(maps)
        for name, label in zip(maps["variable"].values.tolist(), maps["label"].values.tolist(), strict=True):
            yield tag("h3", _capitalized(label))
            quantities = [
                quantity for quantity in ("mean", "sd", "exceedance") if quantity in quantities_of(maps, name)
            ]
            if maps["is_condition"].sel(variable=name):
                quantities = ["mean"]  # a chance says it all
            if count == 1:
                axes = blank(1, len(quantities), map_size(maps, 3.6, 1.2))
                for ax, quantity in zip(axes[0], quantities, strict=True):
                    draw_map(maps, name, quantity, ax=ax, **self._drawing(name, quantity))
                yield image(axes, f"Maps of the {label}")
                continue
            for quantity in quantities:
                axes = blank(rows, columns, map_size(maps, 2.8, 0.4))
                panels(maps, name, quantity, ax=axes, **self._drawing(name, quantity))
                yield image(axes, f"Maps of the {label}: {quantity}")

    def _drawing(self, name: str, quantity: str) -> dict[str, Any]:
        given = self.figure_options
        options = {"data": self.fit, "boundary": self.boundary}
        options |= {option: given[option] for option in ("names", "ticks") if option in given}
        if quantity == "mean":
            options["measured"] = given.get("measured", False)
            options |= {option: (given.get(option) or {}).get(name) for option in ("breaks", "limit_line")}
        return options

    def _data(self) -> Iterator[str]:
        data, suspects = self.fit.data, self.fit.suspects
        yield "<h2>The data</h2>"
        summary, *lines = (line.strip() for line in repr(data).splitlines())
        yield tag("p", f"{summary}.") + bullets(line for line in lines if not line.startswith("note:"))
        yield "<h3>What was dropped, merged or assumed in reading</h3>"
        yield bullets(data.notes) if data.notes else "<p>Nothing.</p>"
        yield "<h3>Suspect values</h3>"
        if len(suspects):
            yield "<p>The fit took these as faults. They have no weight, and count as gaps.</p>"
            yield from _shortened(suspects, "fit.suspects")
        elif "faults" in self.fit.parts:
            yield "<p>The fit looked for spikes, stuck sensors and copied stations, and found none.</p>"
        else:
            yield "<p>This fit did not look for faults. Every value counts.</p>"

    def _model(self) -> Iterator[str]:
        yield "<h2>The model</h2>"
        yield bullets(model_in_words(self.fit))
        yield f"<details><summary>In full, with its diagnostics</summary>{tag('pre', repr(self.fit))}</details>"

    def _test(self) -> Iterator[str]:
        yield "<h2>The test on hidden values</h2>"
        if not self.held_out:
            yield "<p>With one station, none can be hidden. The maps are untested.</p>"
            return
        table = next(iter(self.held_out.values()))
        yield tag("p", f"Measured values were hidden and estimated from the rest: {table.attrs['scheme']}.")
        found = pd.concat({name: _scores(rows) for name, rows in self.held_out.items()}, names=["method"])
        headings = {name: words.format(100 * table.attrs["level"]) for name, words in SCORE_NAMES.items()}
        yield html_table(found.filter(list(headings)).rename(columns=headings).reset_index())
        yield (
            "<p>Bias, RMSE and CRPS are errors in the variable's units, so nearer 0 is better. The error of a "
            "station's mean does not average out over a year. Below, a curve under the diagonal or a U-shaped "
            "histogram means intervals that are too narrow.</p>"
        )
        for variable, rows in table.groupby("variable", sort=False):
            has_limit = "threshold" in rows and rows["threshold"].notna().any()
            axes = blank(1, 3 if has_limit else 2, (4.4, 4.0))
            calibration(self.held_out, variable, ax=axes[0, 0])
            pit(self.held_out, variable, ax=axes[0, 1])
            if has_limit:
                reliability(table, variable, ax=axes[0, 2])
            yield image(axes, f"Calibration of {variable}")

    def _repeating(self) -> Iterator[str]:
        provenance, attrs = self.fit.provenance, self.first.attrs
        facts = {
            "data files": provenance["source"] or "none: a table in memory",
            "SHA-256 of the data as read": provenance["data_sha256"],
            "fitted by": f"bayes-stlcm {provenance['version']}",
            "fitted at": provenance["created"] or "not recorded",
            "options of the fit": _options(self.fit),
            "assessed by": f"bayes-stlcm {__version__}",
            "method": attrs["method"],
            "predictions": attrs["prediction"],
            "options of the assessment": ", ".join(
                f"{name}={attrs[name]!r}" for name in ("period", "draws", "level", "seed")
            )
            + f", noise={bool(attrs['noise'])}",
        }
        if "maps" in self.results:
            x, y = (self.results["maps"][axis].values for axis in "xy")
            extent = f"x from {x[0]:.10g} to {x[-1]:.10g}, y from {y[0]:.10g} to {y[-1]:.10g}"
            facts["grid"] = f"{x.size} × {y.size} nodes, {extent}; {attrs.get('crs', 'no reference system')}"
        yield "<h2>How to repeat it</h2>"
        yield html_table(pd.DataFrame(facts.items(), columns=["what", "value"]), words=True)
        if self.command:
            yield "<p>With the same saved fit and files, this gives the same numbers:</p>" + tag("pre", self.command)
        else:
            yield "<p>With the same saved fit and targets, st.assess gives the same numbers for these options.</p>"
        yield f"<p><br>Checked by {'_' * 32} on {'_' * 16}</p>"


def _tables(result: xr.Dataset) -> Iterator[str]:
    """For each statistic: its table, and for zones in one period a figure."""
    table = as_table(result)
    interval = f"{_percent(result.attrs['level'])} interval"
    for name, rows in table.groupby("statistic", sort=False):
        label, units = rows["label"].iloc[0], rows["units"].iloc[0]
        yield tag("h3", _capitalized(f"{label} ({units})" if units and not label.startswith(units) else label))
        if result.sizes.get("zone", 0) > 1 and result.sizes["time"] == 1:
            height = 1.7 + 0.2 * min(result.sizes["zone"], MOST_ROWS)
            yield image(zones(result, name, ax=blank(size=(6.4, height))[0, 0]), f"{label} by zone")
        shown = rows.filter(["zone", "station"])
        shown = (shown if shown.shape[1] else rows.filter(["lon", "lat", "x", "y"]).map("{:.8g}".format)).copy()
        shown["period"] = rows["period"]
        shown["mean"] = rows["mean"].map(_number)
        shown[interval] = _intervals(rows["lower"], rows["upper"])
        if "exceedance" in rows and rows["exceedance"].notna().any():
            shown[f"chance above {rows['threshold'].iloc[0]:g}"] = _chances(rows, result.attrs["draws"])
        if result.attrs.get("weighted_by") == "weights":
            shown["weight"] = rows["weight"].map(_number)
            if "exposed" in rows and rows["exposed"].notna().any():
                shown["of which exposed"] = rows["exposed"].map(_number)
                shown["its interval"] = _intervals(rows["exposed_lower"], rows["exposed_upper"])
        if (rows["measured"] > 0).any():
            shown["measured"] = rows["measured"].map(_percent)
        if (rows["covered"] < 1 - 1e-9).any():
            shown["of the period"] = rows["covered"].map(_percent)
        if "station" in shown:
            shown = shown.sort_values("station", kind="stable")
        yield from _shortened(shown, "the CSV file")


def _shortened(table: pd.DataFrame, elsewhere: str) -> Iterator[str]:
    yield html_table(table[:MOST_LINES])
    if len(table) > MOST_LINES:
        yield tag("p", f"These are the first {MOST_LINES} of {len(table):,} rows. All are in {elsewhere}.")


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    by_station = pd.Series(point_errors(table), table.index).groupby([table["variable"], table["station"]]).mean()
    found = scores(table).assign(level_rmse=np.sqrt((by_station**2).groupby("variable").mean()))
    return found.assign(**{name: found[name].map(_percent) for name in found if name.startswith("coverage")})


def _options(fit: Fit) -> str:
    """Those that are plain words and numbers. Others, such as rasters, may hold paths."""

    def plain(value: object) -> bool:
        if isinstance(value, Mapping):
            return all(map(plain, value.values()))
        if isinstance(value, list | tuple):
            return all(map(plain, value))
        return isinstance(value, int | float | None) or (isinstance(value, str) and not set(value) & set("/\\"))

    options = {"method": fit.method, **fit.options}
    return ", ".join(
        f"{name}={value!r}" if plain(value) else f"{name} as in the saved fit"
        for name, value in options.items()
        if value is not None
    )


def _intervals(lower: pd.Series, upper: pd.Series) -> pd.Series:
    return (lower.map(_number) + " to " + upper.map(_number)).where(lower.notna(), "")


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{round(100 * share, 1):g} %"


def _chances(rows: pd.DataFrame, draws: int) -> pd.Series:
    """So many draws cannot show that something is certain, unless all of it was measured."""
    chance, drawn = rows["exceedance"], rows["measured"] < 1
    text = chance.map(_percent).mask(drawn & (chance == 0), f"< {_percent(1 / draws)}")
    return text.mask(drawn & (chance == 1), f"> {_percent(1 - 1 / draws)}")


def _capitalized(label: str) -> str:
    return label[:1].upper() + label[1:]
