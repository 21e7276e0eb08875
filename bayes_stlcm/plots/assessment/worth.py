"""Is the map worth anything? Each statistic at hidden stations, as a table, a plot and sentences."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import betainc

from bayes_stlcm.assessment.hidden import FEWEST_STATIONS, SKILL, at_hidden_stations, skill_of
from bayes_stlcm.fits.explaining import explaining_columns
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.assessment.listed import capitalized
from bayes_stlcm.plots.captions import fact
from bayes_stlcm.plots.markup import bullets, gallery, html_table, image, tag
from bayes_stlcm.plots.numerals import Figures, number, percent
from bayes_stlcm.plots.style import LIMIT, blank, colour, plain, unit_label

FACTOR = 2  # by which the expected exceedances may differ from those seen
ROOTS = 1.5  # the square root of a Poisson count has an sd of a half, and so this is three sds
CHANCE = 0.05  # of calling intervals too narrow that are right
COUNTS = Figures("steps", 0.1)


@dataclass(frozen=True)
class Trial:
    """One statistic of a ``result`` at hidden stations.

    Attributes
    ----------
    rows : DataFrame
        From ``at_hidden_stations``; empty if the statistic cannot be tested.
    scores : Series or None
        From ``skill_of``.
    """

    result: xr.Dataset
    name: str
    rows: pd.DataFrame
    scores: pd.Series | None

    @property
    def label(self) -> str:
        """Of the statistic at one place, where a condition is no share of a zone."""
        label = fact(self.result, "label", self.name)
        if "zone" in self.result.dims and self.result["is_condition"].sel(variable=self.name):
            return f"chance of {label.partition(' with ')[2]}"
        return label

    @property
    def units(self) -> str:
        return fact(self.result, "units", self.name)

    @property
    def skill(self) -> bool | None:
        """None if it is not known."""
        return None if self.scores is None or pd.isna(self.scores["skill"]) else bool(self.scores["skill"])

    def errors(self) -> str:
        """Those of the map and of the plain mean, in a sentence."""
        assert self.scores is not None
        own = f"{number(self.scores['rmse'])} {self.units}".strip()
        plain_mean = number(self.scores["plain"])
        return f"At a hidden station its typical error is {own}, and that of the others' plain mean is {plain_mean}."


def trials_of(fit: Fit, results: Iterable[xr.Dataset], progress: bool) -> list[Trial]:
    """Each statistic that the ``results`` estimate away from the stations, once."""
    trials: dict[tuple[str, ...], Trial] = {}
    for result in filter(_has_estimates, results):
        when = [result.attrs[name] for name in ("period", "first_time", "last_time")]
        keys = {name: (name, fact(result, "definition", name), *when) for name in result["variable"].values.tolist()}
        if new := [name for name, key in keys.items() if key not in trials]:
            table = at_hidden_stations(fit, result.sel(variable=new), progress)
            scores = dict(skill_of(table).iterrows())
            for name in new:
                trials[keys[name]] = Trial(result, name, table[table["statistic"] == name], scores.get(name))
    return list(trials.values())


def _has_estimates(result: xr.Dataset) -> bool:
    return bool(result.attrs["draws"]) and ("outside" not in result or bool(result["outside"].isnull().any()))


def lack_of_skill(trials: list[Trial]) -> str:
    """The sentences that open a report, if some map has no skill."""
    poor = [trial for trial in trials if trial.skill is False]
    if not poor:
        return ""
    which = "" if len(poor) == len(trials) else f" for the {', nor for the '.join(trial.label for trial in poor)}"
    return (
        f"The map has no skill{which}. At a station that is hidden from it, it is little or no better than the plain "
        "mean of the other stations. Do not use it to tell places or zones apart."
    )


def proof_of_skill(trials: list[Trial]) -> str:
    """A sentence for the finding, if no map lacks skill and some have shown it."""
    known = [trial.skill for trial in trials if trial.skill is not None]
    return "At hidden stations, the map beats the plain mean of the others." if known and all(known) else ""


def cautions(trials: list[Trial]) -> Iterator[str]:
    """On exceedances that are misjudged, and on intervals that are too narrow."""
    for trial in trials:
        if (scores := trial.scores) is None:
            yield f"The map is untested for “{trial.label}”."
            continue
        expected, seen = scores["expected"], scores["seen"]
        if max(expected, seen) > FACTOR * min(expected, seen) and abs(np.sqrt(expected) - np.sqrt(seen)) > ROOTS:
            yield (
                f"The map {'over' if expected > seen else 'under'}states the {trial.label}. At hidden stations it "
                f"expects {COUNTS.text(expected)}, where there were {COUNTS.text(seen)}."
            )
        # A binomial test. One station's periods are alike, so only the stations count as independent.
        stations, level = scores["stations"], trial.result.attrs["level"]
        inside = scores["coverage"] * stations
        if inside < level * stations and betainc(stations - inside, inside + 1, 1 - level) < CHANCE:
            yield (
                f"The map's intervals are too narrow for the {trial.label}. At hidden stations they hold "
                f"{percent(scores['coverage'])} of the figures, and should hold {percent(level)}."
            )


def advice(fit: Fit, variables: list[str]) -> list[str]:
    """On the stations' columns that would improve a map of these ``variables``."""
    sentences = explaining_columns(fit.data, fit.study.target_columns)
    own = [words for words in sentences if any(f"levels of {variable};" in words for variable in variables)]
    return [f"The stations' column {words}." for words in own]


def section(trials: list[Trial]) -> Iterator[str]:
    """The table and the plots."""
    if not trials:
        return
    yield "<h2>Is the map worth anything?</h2>"
    tested = [trial for trial in trials if trial.scores is not None]
    if tested:
        yield tag(
            "p",
            "Each station's official figure was estimated as if the station were not there, and set beside the plain "
            f"mean of the other stations' figures ({tested[0].rows.attrs['scheme']}). The typical error is the root "
            f"mean square. A map has skill if its error is under {percent(SKILL)} of the plain mean's. "
            "In the plots, a perfect map would lie on the grey line.",
        )
        if "depth" in tested[0].rows:
            yield tag(
                "p",
                "A station was hidden with all its depths, and has a figure at each. The plain mean is of the other "
                "stations' figures that lie nearest in depth, and the errors are those of all depths together.",
            )
        table = pd.DataFrame(map(_row, tested))
        yield html_table(table.loc[:, (table != "").any()], words=["skill"], marked=["none"])
        yield gallery(image(plot(trial), f"At hidden stations: {trial.label}", dpi=120) for trial in tested)
    if untested := [trial.label for trial in trials if trial.scores is None]:
        yield tag(
            "p", f"A test needs a statistic in text, and its figure at {FEWEST_STATIONS} stations. These have none:"
        )
        yield bullets(untested)


def _row(trial: Trial) -> dict[str, str]:
    scores = trial.scores
    assert scores is not None
    errors = Figures("continuous", 0.01 if pd.notna(scores["seen"]) else 0)
    return {
        "statistic": capitalized(trial.label),
        "stations": f"{scores['stations']:,.0f}",
        "error of the map": errors.text(scores["rmse"]),
        "error of the plain mean": errors.text(scores["plain"]),
        "skill": {True: "yes", False: "none", None: "unknown"}[trial.skill],
        f"inside the {percent(trial.result.attrs['level'])} interval": percent(scores["coverage"]),
        "expected in all": COUNTS.text(scores["expected"]),
        "seen in all": COUNTS.text(scores["seen"]),
    }


def plot(trial: Trial) -> Axes:
    """What was estimated at each hidden station against what it measured. A perfect map lies on the grey line."""
    rows, ax = trial.rows, blank(size=(4.2, 4.4))[0, 0]
    size = 5 if len(rows) <= 60 else 2.5
    interval = f"map, with its {percent(trial.result.attrs['level'])} interval"
    ax.vlines(rows["observed"], rows["lower"], rows["upper"], color=colour(0), alpha=0.35, linewidth=size / 3)
    ax.plot(rows["observed"], rows["mean"], "o", color=colour(0), markersize=size, label=interval)
    ax.plot(rows["observed"], rows["others"], "x", color=colour(1), markersize=size, label="plain mean of the others")
    values = rows[["observed", "mean", "others"]].to_numpy(float)
    low, high = values.min(), values.max()
    if pd.notna(trial.scores["seen"]) or low == high:  # type: ignore[index]
        high = max(high, low + 1)
    ends = low - 0.04 * (high - low), high + 0.04 * (high - low)
    ax.plot(ends, ends, color="grey", linewidth=0.8, zorder=0)
    limit = trial.result["threshold"].sel(variable=trial.name).item()
    if ends[0] < limit < ends[1]:
        ax.axhline(limit, color=LIMIT, linewidth=0.7, linestyle="--", label="limit")
        ax.axvline(limit, color=LIMIT, linewidth=0.7, linestyle="--")
    reach = (high - low) / 2  # a few long intervals would flatten the rest, so they run off the plot
    bottom, top = np.clip([rows["lower"].min(), rows["upper"].max()], low - reach, high + reach)
    ax.set(xlim=ends, ylim=(min(ends[0], bottom), max(ends[1], top)))
    ax.set_xlabel(plain(unit_label("measured", trial.units)))
    ax.set_ylabel("estimated without the station")
    ax.set_title(plain(textwrap.fill(capitalized(trial.label), 38)), fontsize="medium")
    ax.figure.legend(loc="outside lower center", ncols=2, fontsize="x-small", frameon=False)
    return ax
