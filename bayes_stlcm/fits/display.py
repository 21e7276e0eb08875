"""A fit in words, and as a notebook shows it. There all text is escaped, since names come from the user's files."""

from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from bayes_stlcm.fits.scales import ALL, kind_of
from bayes_stlcm.fits.state import State

LEVEL = 0.9


def facts_of(fit: State) -> list[str]:
    """A title, and lines on how the fit was made and how well."""
    data, report = fit.data, fit.report
    lines = [f"{fit.method.capitalize()} fit to {len(data):,} values at {data.network}"]
    lines.append(f"mean: {', '.join(fit.study.trend.names)}")
    scales = [
        f"{t} of {name}"
        for name, t in zip(fit.study.results.variables, fit.study.transforms, strict=True)
        if not t.linear and t.learned is None
    ]
    if scales:
        lines.append(f"modelled as: {', '.join(scales)}")
    lines += [f"adapted, {line}" for line in report.get("adapted", ())]
    lines += [f"{name}: {report[name]}" for name in ("procedure", "engine", "sampler") if name in report]
    if compared := report.get("structures"):
        each = "; ".join(f"{one['chosen']} over {one['rival']}, by {one['score']:.1f}" for one in compared)
        lines.append(f"structure, chosen by these scores in nats: {each}")
    if ratios := report.get("error_ratios"):
        each = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
        lines.append(f"RMSE at left-out stations, over that of inverse distance: {each}")
    labels = {
        "r_hat": "R-hat {:.3f}",
        "k_hat": "k-hat {:.2f}",
        "ess": "ESS {:.0f}",
        "ess_tail": "tail ESS {:.0f}",
        "divergences": "{} divergences",
    }
    diagnostics = ", ".join(text.format(report[name]) for name, text in labels.items() if name in report)
    if diagnostics:
        lines.append(f"diagnostics: {diagnostics}")
    if "too_far" in report:
        lines.append(
            f"parameters clearly off the exact posterior: {report['too_far'] or 'none'}, in a brief check with a "
            f"typical error of {max(report['shift_error'], 0.01):.2f} sd"
        )
    return lines


def fit_as_html(fit: State, facts: Sequence[str], scales: pd.DataFrame, model_text: str) -> str:
    """The ``facts`` under the first as their title, the table of ``scales`` in two parts, and the model, folded."""
    title, *lines = facts
    lines += [f"note: {text}" for text in fit.report.get("notes", ())]
    parts = [
        f"<p><b>{escape(title)}</b></p>",
        *(f"<p><b>Warning:</b> {escape(text)}</p>" for text in fit.report.get("warnings", ())),
        "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>",
        *_tables(fit, scales),
        f"<p>{escape(_advice(fit))}</p>",
        f"<details><summary>The model, with K, B and the sills</summary><pre>{escape(model_text)}</pre></details>",
    ]
    return "<div>" + "\n".join(parts) + "</div>"


def _tables(fit: State, scales: pd.DataFrame) -> list[str]:
    """A row for each basic, and a row for each basic and variable."""
    model = fit.template
    frame = fit.data.frame
    units = {"space range": frame.space_unit, "depth range": frame.depth_unit, "time range": frame.clock.unit}
    by_basic = [{"basic": str(j), "structure": kind_of(basic)} for j, basic in enumerate(model.basics, 1)]
    by_variable = []
    for (j, variable), rows in scales.groupby(level=["basic", "variable"], sort=False, observed=True):
        cells = {}
        for (_, _, quantity), median, lower, upper, _ in rows.itertuples():
            heading = f"{quantity} ({units[quantity]})" if units.get(quantity) else quantity
            cells[heading] = _figure(median, lower, upper, is_range=quantity in units)
        if rows["ess"].notna().any():
            cells["least ESS"] = f"{rows['ess'].min():.0f}"
        if variable == ALL:
            by_basic[j - 1] |= cells
        else:
            by_variable.append({"basic": str(j), "variable": variable, **cells})
    return [_table(rows) for rows in (by_basic, by_variable)]


def _table(rows: list[dict[str, str]]) -> str:
    table = pd.DataFrame(rows)
    last = [name for name in ("K / K_max", "least ESS") if name in table]
    return table[[*table.columns.drop(last), *last]].to_html(index=False, border=0, na_rep="", escape=True)


def _figure(median: float, lower: float, upper: float, is_range: bool) -> str:
    """A figure with its interval, if it has one."""

    def text(x: float) -> str:
        digits = 3 if is_range else 2
        return np.format_float_positional(x, digits, fractional=not is_range and abs(x) >= 0.1, trim="-")

    if np.isnan(lower) or np.isclose(lower, upper, rtol=1e-9, atol=0):
        return text(median)
    return f"{text(median)} ({text(lower)} to {text(upper)})"


def _advice(fit: State) -> str:
    """Which figures to quote, and how far they can be trusted."""
    if fit.method != "bayes":
        trust = f"A {fit.method} fit has no intervals."
    elif "r_hat" in fit.report:
        trust = f"Medians, with {100 * LEVEL:g} % intervals. One whose ESS is below 400 needs more draws: fit.extend()."
    else:
        trust = (
            f"Medians, with {100 * LEVEL:g} % intervals. They come from an approximation at the mode, and are rough: "
            "run chains with fit.extend() before you quote them."
        )
    return (
        f"{trust} The figures to quote are these, from fit.scales(), since they do not depend on how scale is shared "
        "between B and the sills. K, B and the sills do: quote them with their global sills, from "
        "fit.summary(global_sills=[...]). At a range, the correlation has fallen to 5 %."
    )
