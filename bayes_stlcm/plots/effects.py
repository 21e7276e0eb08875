"""What each covariate adds to a fit's mean."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits import draws
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.style import SeveralAxes, band, colour, plain, several_axes, unit_label, with_unit

POINTS, RUG, COLUMNS = 120, 100, 3


def effects(
    fit: Fit,
    covariates: str | Sequence[str] | None = None,
    *,
    variable: str | None = None,
    level: float = 0.9,
    ax: Axes | SeveralAxes | None = None,
) -> np.ndarray:
    """Draw each covariate's effect on the mean, with its posterior band and ticks where the data lie.

    An effect is 0 at the covariate's mean, or at the first class. It is on the scale of the model, and leaves out what
    an attribute adds as a coordinate, which differs from place to place.

    Parameters
    ----------
    fit : Fit
        A Bayesian one.
    covariates : str or sequence of str, optional
        By default all.
    variable : str, optional
        By default each gets a row of panels.
    level : float
    ax : Axes or array of them, optional
        One for each variable and covariate.

    Returns
    -------
    ndarray of Axes, shape (variables, covariates)
    """
    if fit.method != "bayes":
        raise InputError(f'A {fit.method} fit has no posterior of its effects. Fit with method="bayes".')
    trend, results = fit.study.trend, fit.study.results
    offered = list(dict.fromkeys(name.partition("=")[0] for name in trend.covariates))
    if not offered:
        raise InputError("The fit has no covariates, and so no effects. Fit with covariates=[...].")
    names = _chosen(covariates, offered, "covariate")
    variables = _chosen(variable, list(results.variables), "variable")
    coefficients = np.asarray(draws.ensemble(fit, fit.model).coefficients)
    axes = _panels(ax, len(variables), len(names))
    for row, measured in zip(axes, variables, strict=True):
        a = results.variables.index(measured)
        scale = "" if fit.study.transforms[a].linear else ", transformed"
        for panel, name in zip(row, names, strict=True):
            draw = _curve if name in trend.covariates else _classes
            draw(panel, fit, name, a, coefficients[:, :, a], level)
            panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
            unit = results.frame.depth_unit if name == results.frame.depth else results.units.get(name)
            panel.set_xlabel(with_unit(name, unit))
            panel.set_ylabel(plain(f"effect on {unit_label(measured, results.units.get(measured))}{scale}"))
    axes[0, 0].legend(fontsize="small", frameon=False)
    return axes


def _chosen(wanted: str | Sequence[str] | None, offered: list[str], what: str) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(wanted or offered)
    for name in names:
        if not matching(name, offered):
            raise InputError(f"The fit has no {what} {name!r}. Choose from {listing(offered)}.")
    return [str(matching(name, offered)) for name in names]


def _panels(ax: Axes | SeveralAxes | None, rows: int, count: int) -> np.ndarray:
    """Axes of shape (rows, count). On a new figure, a single long row is folded."""
    if ax is not None or rows > 1 or count <= COLUMNS:
        return several_axes(ax, rows, count)
    folded = several_axes(None, -(-count // COLUMNS), COLUMNS).ravel()
    for spare in folded[count:]:
        spare.remove()
    return folded[None, :count]


def _curve(ax: Axes, fit: Fit, name: str, a: int, coefficients: np.ndarray, level: float) -> None:
    """The effect of a number on variable ``a``, from its ``coefficients`` (draws, J)."""
    results = fit.study.results
    seen = results.covariates[name][results.variable == a]
    x = np.linspace(seen.min(), seen.max(), POINTS)
    low, middle, high = band(coefficients @ fit.study.trend.effect(name, x).T, level)
    ax.fill_between(x, low, high, color=colour(0), alpha=0.25, linewidth=0, label=f"{100 * level:g} % band")
    ax.plot(x, middle, color=colour(0), label="median")
    ticks = np.unique(np.quantile(seen, np.linspace(0, 1, RUG), method="nearest"))
    ax.vlines(ticks, 0, 0.03, transform=ax.get_xaxis_transform(), color="0.3", linewidth=0.6)


def _classes(ax: Axes, fit: Fit, name: str, a: int, coefficients: np.ndarray, level: float) -> None:
    """The same for a column of classes."""
    trend, results = fit.study.trend, fit.study.results
    classes = [column for column, x in results.covariates.items() if column.startswith(f"{name}=") and x.any()]
    effect = np.zeros((len(coefficients), len(classes)))
    for i, column in enumerate(classes):
        if column in trend.covariates:
            effect[:, i] = coefficients[:, trend.columns([column])[0]]
    low, middle, high = band(effect, level)
    position = np.arange(len(classes))
    label = f"median and {100 * level:g} % interval"
    ax.errorbar(position, middle, [middle - low, high - middle], fmt="o", color=colour(0), label=label)
    ax.set_xticks(position, [plain(column.partition("=")[2]) for column in classes])
    ax.set_xlim(-0.5, len(classes) - 0.5)
