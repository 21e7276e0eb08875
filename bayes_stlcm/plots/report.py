"""The comparison of fits as one self-contained HTML page."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm import __version__
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.files import PathLike, write_text
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.drawing import Pictures
from bayes_stlcm.plots.maps import map_size, side_by_side
from bayes_stlcm.plots.markup import bullets, html_table, image, page, tag
from bayes_stlcm.plots.parameters import correlation_size, correlations, interaction, phi
from bayes_stlcm.plots.predictions import calibration, pit
from bayes_stlcm.plots.stations import depth_column
from bayes_stlcm.plots.style import blank, plain
from bayes_stlcm.plots.variography import VIEWS, variograms

WORST_STATIONS = 5


def write_report(
    fits: Mapping[str, Fit],
    comparison: pd.DataFrame,
    tables: Mapping[str, pd.DataFrame],
    path: PathLike,
    *,
    maps: Mapping[str, xr.Dataset] | None = None,
    checks: Mapping[str, pd.DataFrame] | None = None,
    **options: Any,
) -> None:
    """Write scores, calibration, variograms, parameters, maps and model checks as a page that needs no other file.

    Parameters
    ----------
    fits : dict of str to Fit
    comparison : DataFrame
        From ``compare``.
    tables : dict of str to DataFrame
        From ``cross_validate``, for each fit and any baseline.
    path : path
    maps : dict of str to xarray.Dataset, optional
        Each fit's prediction on a grid. The first time is shown, at the shallowest of any depths.
    checks : dict of str to DataFrame, optional
        From ``model_checks``.
    **options
        ``breaks``, ``limit_line``, ``measured``, ``names`` and ``ticks``, as for ``write_maps``.
    """
    parts = [*_scores(comparison), *_calibration(tables), *_variograms(fits), *_parameters(fits)]
    if maps:
        parts += _maps(maps, fits, Pictures(**options))
    if checks:
        parts += _checks(checks)
    parts += ["<h2>Data and fits</h2>", tag("pre", repr(next(iter(fits.values())).data))]
    for name, fit in fits.items():
        parts += [tag("h3", name), tag("pre", repr(fit)), tag("p", f"Data SHA-256: {fit.provenance['data_sha256']}")]
    parts.append(tag("p", f"Written by bayes-stlcm {__version__}."))
    write_text(page("Comparison of fits", parts), path)


def _scores(comparison: pd.DataFrame) -> Iterator[str]:
    table = comparison.reset_index()
    yield "<h2>Scores on held-out values</h2>"
    yield bullets(comparison.attrs.get("notes", []))
    yield html_table(table.loc[:, :"refitted"].rename(columns=lambda name: name.replace("_", " ")), keys=2)
    yield tag(
        "p", f"Lower is better for rmse, mae, crps and log score. Coverage should be {comparison.attrs['level']}."
    )
    others = table[table["fit"] != table["reference"]]
    if len(others):
        shown = others[["variable", "fit", "reference"]].copy()
        for name in (name.removesuffix("_se") for name in table.columns if name.endswith("_se")):
            pairs = zip(others[f"{name}_difference"], others[f"{name}_se"], strict=True)
            shown[name.replace("_", " ")] = [f"{d:+.3g} ± {se:.2g}".replace("nan", "?") for d, se in pairs]
        yield "<h3>Differences from the reference, with standard errors</h3>"
        yield "<p>Negative is better than the reference. A difference within two standard errors may be chance.</p>"
        yield html_table(shown, keys=2)


def _calibration(tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    yield "<h2>Calibration</h2><p>A curve below the diagonal, or a U-shaped histogram, means too narrow intervals.</p>"
    variables = list(dict.fromkeys(name for table in tables.values() for name in table["variable"].unique()))
    axes = blank(len(variables), 2)
    for (left, right), variable in zip(axes, variables, strict=True):
        calibration(tables, variable, ax=left)
        pit(tables, variable, ax=right)
    yield image(axes, "Coverage of intervals and PIT histograms")
    name, table = next(iter(tables.items()))
    errors = table.assign(error=table["mean"] - table["observed"], square=table["standardized_error"] ** 2)
    series = list(filter(None, ["station", depth_column(table), "variable"]))
    by_series = errors.groupby(series).agg(n=("error", "size"), bias=("error", "mean"), square=("square", "mean"))
    worst = by_series.nlargest(WORST_STATIONS, "square").reset_index()
    worst["rms standardized error"] = np.sqrt(worst.pop("square"))
    yield tag("h3", f"The stations that surprise {name} most") + html_table(worst, keys=len(series))


def _variograms(fits: Mapping[str, Fit]) -> Iterator[str]:
    yield "<h2>Variograms</h2><p>Points are the residuals' sample variograms, on the working scale, sized by their"
    yield "pairs. A band holds the model's variogram with probability 0.9; a sample scatters more widely.</p>"
    # Fits share a figure only if they model the same residuals.
    groups: dict[tuple[tuple[str, ...], Hashable, Hashable], dict[str, Fit]] = {}
    for name, fit in fits.items():
        groups.setdefault((tuple(fit.model.variables), fit.study.transforms, fit.study.trend), {})[name] = fit
    for (variables, *_), group in groups.items():
        has_depth = all(fit.data.frame.depth is not None for fit in group.values())
        axes = blank(len(variables) * (len(variables) + 1) // 2, len(VIEWS) + has_depth)
        yield image(variograms(group, ax=axes), f"Variograms of {', '.join(group)}")


def _parameters(fits: Mapping[str, Fit]) -> Iterator[str]:
    yield "<h2>Parameters</h2><p>Basics are labelled with their ranges, since two fits need not have the same.</p>"
    rows = sum(B.shape[-1] if B.ndim == 3 else 1 for fit in fits.values() for B in fit.model.coregionalization)
    yield image(interaction(fits, ax=blank(size=(8.4, 1.2 + 0.45 * rows))[0, 0]), "K of each basic")
    for name, fit in fits.items():
        basics, p = fit.model.basics, len(fit.model.variables)
        axes = correlations(fit, ax=blank(1, len(basics), correlation_size(p)))
        axes[0].figure.suptitle(plain(name))
        yield image(axes, f"Coregionalization of {name}")
        for j in (j for j, basic in enumerate(basics, 1) if isinstance(basic, Integrated)):
            yield image(phi(fit, j, ax=blank(size=(5.6, 3.6))[0, 0]), f"Mixing density of {name}")


def _maps(maps: Mapping[str, xr.Dataset], fits: Mapping[str, Fit], pictures: Pictures) -> Iterator[str]:
    yield "<h2>Maps</h2>"
    fullest = max(maps.values(), key=lambda prediction: prediction.sizes["variable"])
    for variable in dict.fromkeys(str(name) for own in maps.values() for name in own["variable"].values):
        held = {name: own for name, own in maps.items() if variable in own["variable"].values}
        first = next(iter(held))
        axes = blank(2, len(held), map_size(held[first], 3.8, 0.6))
        for row, quantity in zip(axes, ("mean", "sd"), strict=True):
            options = pictures.options(fullest, variable, quantity)
            side_by_side(held, variable, quantity, data=fits[first], ax=row, **options)
        yield image(axes, f"Mean and sd of {variable}")


def _checks(checks: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    yield "<h2>Model checks</h2><p>Sample statistics (medians over the lags) beside those simulated from the fit."
    yield "A product–sum basic has negative non-separability (a ratio below 1), and an LCM has no asymmetry in time."
    yield "A small p-value says that the fit does not reproduce the statistic.</p>"
    for name, table in checks.items():
        summary = table.groupby(["check", "variable", "variable_2"], sort=False).agg(
            lags=("sample", "size"),
            sample=("sample", "median"),
            simulated=("median", "median"),
            outside=("outside", "sum"),
            p=("p_value", "first"),
        )
        words = {"variable_2": "with", "outside": "lags outside the band", "p": "p-value"}
        yield tag("h3", name) + html_table(summary.reset_index().rename(columns=words), keys=3)
