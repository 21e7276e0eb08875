"""How good predictions have been: forecasts by horizon, and the chances given to exceedances."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import betaincinv

from bayes_stlcm.errors import InputError
from bayes_stlcm.plots.stations import depth_column
from bayes_stlcm.plots.style import DASHES, MARKERS, Look, Tables, colour, halo, named, one_axes, plain, with_unit
from bayes_stlcm.prediction.summaries import variable_of
from bayes_stlcm.validation.scoring import outcomes, scores

SCORES = {"crps": "CRPS", "rmse": "RMSE", "mae": "MAE", "bias": "bias", "coverage": "coverage"}
METHODS = ("fit", "persistence", "climatology")
# Classes of chances, about even in log odds, so that 1 in 1,000 is told from 1 in 100.
CLASS_EDGES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
LEAST_CHANCE = 1e-5  # where the axes end at the latest
TICKS = (1e-5, 1e-4, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
BAR_LEVEL = 0.9


def backtest(table: pd.DataFrame, variable: str | None = None, score: str = "crps", *, ax: Axes | None = None) -> Axes:
    """Draw the forecasts' score by horizon, beside those of persistence and climatology.

    Only values that every method forecast are scored, so that the lines can be compared.

    Parameters
    ----------
    table : DataFrame
        From ``st.backtest``.
    variable : str, optional
        By default the first.
    score : {"crps", "rmse", "mae", "bias", "coverage"}
        As in ``st.scores``.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(table, pd.DataFrame) or not {"origin", "ahead", "method"} <= set(table.columns) or table.empty:
        raise InputError("This needs forecasts from several origins. Give the result of st.backtest.")
    if score not in SCORES:
        raise InputError(f"There is no score {score!r} to draw. Choose from {', '.join(SCORES)}.")
    variable = variable_of(table["variable"].unique(), variable)
    rows = _forecast_by_all(table[table["variable"] == variable])
    ax = one_axes(ax)
    present = list(rows["method"].unique())
    for i, method in enumerate(dict.fromkeys([*METHODS, *present])):
        if method in present:
            horizons = rows[rows["method"] == method].groupby("ahead")
            line = pd.Series({ahead: scores(part)[score].iloc[0] for ahead, part in horizons})
            look: Look = {"linestyle": DASHES[i % len(DASHES)], "marker": MARKERS[i % len(MARKERS)], "markersize": 4}
            ax.plot(line.index, line.to_numpy(), color=colour(i), label=plain(method), **look)
    if score == "coverage":
        level = table.attrs.get("level", 0.9)
        ax.axhline(level, color="grey", linewidth=0.8)
        ax.set_ylabel(f"share of values inside the {100 * level:g} % interval")
    else:
        ax.set_ylabel(with_unit(SCORES[score], table.attrs.get("units", {}).get(variable)))
        ax.axhline(0, color="grey", linewidth=0.8)
        if score != "bias":
            ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("time steps ahead")
    ax.set_title(plain(f"{variable}: forecasts from {rows['origin'].nunique():,} origins"), fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def _forecast_by_all(table: pd.DataFrame) -> pd.DataFrame:
    site = filter(None, ["station", depth_column(table)])
    methods = table.groupby(["origin", "ahead", *site])["method"].transform("nunique")
    shared = table[methods == table["method"].nunique()]
    if shared.empty:
        raise InputError("No value was forecast by all the methods. Give the rows of the methods to compare.")
    return shared


def reliability(tables: Tables, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw how often a threshold was exceeded, against the chance that was given to it.

    Held-out values are classed by their chance, and both axes are in log odds, so that rare events can be read.
    Bars are 90 % Jeffreys intervals that take the values as independent; exceedances that come in episodes scatter
    more. A triangle marks the end of the interval of a class in which none, or all, exceeded.

    Parameters
    ----------
    tables : DataFrame, or dict of them by name
        From ``cross_validate`` with ``thresholds``. One table's classes are labelled with their counts.
    variable : str, optional
        By default the first that has a threshold.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    judged = {name: _with_chances(table) for name, table in named(tables).items()}
    variables = dict.fromkeys(name for table in judged.values() for name in table["variable"].unique())
    if not variables:
        raise InputError("A reliability diagram needs chances. Give the result of cross_validate with thresholds.")
    variable = variable_of(variables, variable)
    judged = {name: table[table["variable"] == variable] for name, table in judged.items()}
    thresholds = {threshold for table in judged.values() for threshold in table["threshold"].unique()}
    if len(thresholds) > 1:
        raise InputError(f"The chances of {variable} are of different thresholds. Give tables with the same one.")
    ax = one_axes(ax, (5.4, 5.4))
    drawn = [0.01, 0.9]
    for i, (name, table) in enumerate(judged.items()):
        if len(table):
            classes = _classes(table)
            counts = f"{classes['events'].sum():,} seen, {table['exceedance'].sum():,.1f} expected"
            _draw_classes(ax, classes, i, f"{name}: {counts}" if len(judged) > 1 else counts)
            drawn += [*classes["chance"], *classes["shown"]]
    if len(judged) == 1:
        for row in classes.itertuples():
            text = f"{row.events:,} of {row.size:,}"
            look: Look = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": "x-small", "path_effects": halo()}
            ax.text(row.chance, 0.01, text, transform=ax.get_xaxis_transform(), color="0.3", **look)
    _log_odds_axes(ax, min(drawn) / 3, 1 - (1 - max(drawn)) / 4)
    unit = next(iter(judged.values())).attrs.get("units", {}).get(variable, "")
    ax.set_title(plain(f"{variable} above {thresholds.pop():g} {unit}".strip()), fontsize="medium")
    ax.legend(fontsize="small", loc="upper left")
    return ax


def _with_chances(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a chance and a known outcome, which is ``exceeded``."""
    if not isinstance(table, pd.DataFrame) or not {"threshold", "exceedance", "observed"} <= set(table.columns):
        raise InputError("A reliability diagram needs chances. Give the result of cross_validate with thresholds.")
    return table.assign(exceeded=outcomes(table)).dropna(subset=["exceedance", "exceeded"]).astype({"exceeded": bool})


def _classes(table: pd.DataFrame) -> pd.DataFrame:
    """For each class: its mean ``chance``, ``size`` and ``events``, and the share ``shown``, ``lower`` to ``upper``."""
    groups = table.groupby(np.searchsorted(CLASS_EDGES, table["exceedance"], side="right"))
    classes = groups.agg(chance=("exceedance", "mean"), size=("exceeded", "size"), events=("exceeded", "sum"))
    events, size = classes["events"], classes["size"]
    # Jeffreys: the quantiles of Beta(events + ½, size − events + ½).
    classes["lower"] = betaincinv(events + 0.5, size - events + 0.5, (1 - BAR_LEVEL) / 2)
    classes["upper"] = betaincinv(events + 0.5, size - events + 0.5, (1 + BAR_LEVEL) / 2)
    classes["shown"] = np.select([events == 0, events == size], [classes["upper"], classes["lower"]], events / size)
    shares = ["chance", "lower", "upper", "shown"]
    classes[shares] = classes[shares].clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
    return classes


def _draw_classes(ax: Axes, classes: pd.DataFrame, index: int, label: str) -> None:
    none, every = classes["events"] == 0, classes["events"] == classes["size"]
    mixed, tint = classes[~none & ~every], colour(index)
    look: Look = {"linestyle": DASHES[index % len(DASHES)], "marker": MARKERS[index % len(MARKERS)], "markersize": 5}
    ax.plot(mixed["chance"], mixed["shown"], color=tint, linewidth=1, label=plain(label), **look)
    ax.vlines(mixed["chance"], mixed["lower"], mixed["upper"], color=tint, linewidth=1)
    for rows, edge, marker, words in (
        (none, LEAST_CHANCE / 10, "v", "none exceeded: at most"),
        (every, 1 - LEAST_CHANCE / 10, "^", "all exceeded: at least"),
    ):
        if rows.any():
            ends = classes[rows]
            ax.vlines(ends["chance"], ends["shown"], edge, color=tint, linewidth=0.6, linestyle=":")
            key = words if words not in ax.get_legend_handles_labels()[1] else None
            ax.plot(ends["chance"], ends["shown"], marker, color=tint, fillstyle="none", label=key)


def _log_odds_axes(ax: Axes, low: float, high: float) -> None:
    ax.plot([low, high], [low, high], color="grey", linewidth=0.8, zorder=1)
    ax.set(xscale="logit", yscale="logit", xlabel="predicted chance (%)", ylabel="share that exceeded (%)")
    ticks = [tick for tick in TICKS if low <= tick <= high]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(ticks, labels=[f"{100 * tick:g}" for tick in ticks])
        axis.set_minor_locator(NullLocator())
    ax.set(xlim=(low, high), ylim=(low, high))
    ax.set_box_aspect(1)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
