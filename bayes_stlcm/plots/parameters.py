"""The parameters of fits: the interaction K, the matrices B and the mixing density φ."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from scipy.stats import gaussian_kde

from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.layered import Layered
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Cosine, Ranged
from bayes_stlcm.covariance.mixing import Frozen, GammaMixing, GridMixing
from bayes_stlcm.covariance.parameters import slots
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.draws import Draws, has_prior
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.fits.scales import relative_interaction, shares_and_correlations
from bayes_stlcm.plots.style import SeveralAxes, band, colour, named, one_axes, plain, several_axes

Fits = Fit | LCM | Mapping[str, Fit | LCM]
PRIOR = "grey"


def _draws(fit: Fit | LCM) -> Draws:
    return Draws.of_model(fit) if isinstance(fit, LCM) else Draws.of(fit)


def _prior(fit: Fit | LCM) -> Draws | None:
    return Draws.of(fit, "prior") if isinstance(fit, Fit) and has_prior(fit) else None


def _centre(fit: Fit | LCM) -> LCM:
    return fit if isinstance(fit, LCM) else fit.model


def _has_depth(fit: Fit | LCM) -> bool:
    """A model alone does not know whether its first attribute is a depth, so its name must say so."""
    return fit.data.frame.depth is not None if isinstance(fit, Fit) else list(fit.attributes[:1]) == ["depth"]


def _described(basic: Basic, has_depth: bool) -> str:
    """A basic in a few words, by which to match it with another fit's."""
    if not isinstance(basic, ProductSum):
        return basic.kind
    words = []
    for marginal in (basic.space, basic.time):
        ranges = [s.range for s in marginal.structures if isinstance(s, Ranged) and not isinstance(s, Cosine)]
        words.append(f"{max(ranges):.4g}" if ranges else marginal.structures[-1].kind)
    vertical = [s.depth_range for s in basic.space.structures if isinstance(s, Layered)]
    if has_depth:
        vertical += [
            s.attribute_ranges[0] for s in basic.space.structures if s.attribute_count and isinstance(s, Ranged)
        ]
    depth = f"depth {max(vertical):.4g}, " if vertical else ""
    return words[0] if words == ["nugget"] * 2 else f"space {words[0]}, {depth}time {words[1]}"


class _Row(NamedTuple):
    """The draws (n,) of K / K_max in basic ``j`` of the fit at this ``place`` among the fits, and its prior's."""

    j: int
    place: int
    label: str
    values: np.ndarray
    prior: np.ndarray | None


def _interaction_rows(fits: Mapping[str, Fit | LCM]) -> list[_Row]:
    """Fit by fit; or basic by basic, if all have as many."""
    rows = []
    for place, (name, fit) in enumerate(fits.items()):
        draws, prior, centre = _draws(fit), _prior(fit), _centre(fit)
        for j, basic in enumerate(centre.basics, 1):
            ratios = relative_interaction(draws, j)
            for a, values in enumerate(ratios):
                whose = f", {centre.variables[a]}" if len(ratios) > 1 else ""
                before = None if prior is None else relative_interaction(prior, j)[a]
                label = plain(f"{name} {j}{whose}: {_described(basic, _has_depth(fit))}")
                rows.append(_Row(j, place, label, values, before))
    if len({len(_centre(fit).basics) for fit in fits.values()}) == 1:
        rows.sort(key=lambda row: row.j)
    return rows


def _violin(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places along the draws, and half the height there. The density is reflected at the bounds, 0 and 1."""
    along = np.linspace(values.min(), values.max(), 100)
    kernel = gaussian_kde(values)
    density = kernel(along) + kernel(-along) + kernel(2 - along)
    return along, 0.42 * density / density.max()


def interaction(fits: Fits, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Draw each basic's K as a share of its bound: a posterior with its interval over its prior, or a single value.

    K / K_max does not depend on how a fit shares scale between B and the sills. Fits may have different basics,
    so each has its own rows, labelled with their ranges.

    Parameters
    ----------
    fits : Fit or LCM, or dict of them by name
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    rows = _interaction_rows(named(fits))
    ax = one_axes(ax, (7.5, 1.2 + 0.45 * len(rows)))
    outlines = []
    for y, (_, place, _, values, prior) in enumerate(rows):
        low, middle, high = band(values, level)
        if np.ptp(values) > 1e-9:
            along, half = _violin(values)
            ax.fill_between(along, y - half, y + half, color=colour(place), alpha=0.4, linewidth=0)
            ax.plot([low, high], [y, y], color=colour(place))
        if prior is not None and np.ptp(prior) > 1e-9:
            along, half = _violin(prior)
            outlines.append(ax.fill_between(along, y - half, y + half, color=PRIOR, alpha=0.2, linewidth=0, zorder=0))
        ax.plot(middle, y, "o" if values.size > 1 else "D", color=colour(place), zorder=3)
    if outlines:
        ax.legend(outlines[:1], ["prior"], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False)
    ax.axvline(1, color="black", linestyle="--", linewidth=1)
    ax.set_yticks(range(len(rows)), [row.label for row in rows], fontsize="small")
    ax.set(xlim=(0, 1.04), ylim=(len(rows) - 0.4, -0.6), xlabel="K as a share of its bound, 1 / max(S, T)")
    return ax


def correlations(fit: Fits, *, level: float = 0.9, ax: SeveralAxes | None = None) -> np.ndarray:
    """Draw each B_j as correlations, with posterior intervals; the diagonal gives the basic's share of each variance.

    Parameters
    ----------
    fit : Fit or LCM, or dict of them by name
    level : float
    ax : sequence of Axes, optional
        One per basic; for a dict, a row of them for each fit, as long as the most basics of any.

    Returns
    -------
    ndarray of Axes
        Shape (basics,), or for a dict (fits, basics).
    """
    fits: dict[str, Fit | LCM] = named(fit)
    if not fits or not all(isinstance(own, Fit | LCM) for own in fits.values()):
        raise InputError('Give a fit or a model; or several in a dict by name, such as {"bayes": fit, "truth": model}.')
    centres = [_centre(own) for own in fits.values()]
    p = max(len(centre.variables) for centre in centres)
    axes = several_axes(ax, len(fits), max(len(centre.basics) for centre in centres), correlation_size(p))
    for row, (name, own) in zip(axes, fits.items(), strict=True):
        image = _correlation_row(row, own, level)
        if isinstance(fit, Mapping):
            row[0].set_ylabel(plain(name), fontsize="large")
    axes[0, 0].figure.colorbar(image, ax=list(axes.flat), label="correlation", shrink=0.8)
    return axes if isinstance(fit, Mapping) else axes[0]


def _correlation_row(axes: np.ndarray, fit: Fit | LCM, level: float) -> AxesImage:
    """Draw the basics of one fit, and return the last one's image."""
    draws, centre = _draws(fit), _centre(fit)
    names, p = [plain(name) for name in centre.variables], len(centre.variables)
    shares, matrices = shares_and_correlations(draws)
    for j, basic in enumerate(centre.basics):
        own = axes[j]
        low, middle, high = band(matrices[j], level)
        share = np.median(shares[j], axis=0)
        image = own.imshow(np.where(np.eye(p), np.nan, middle), "RdBu_r", vmin=-1, vmax=1)
        for a, b in np.ndindex(p, p):
            text = f"{middle[a, b]:.2f}" + (f"\n{low[a, b]:.2f} to {high[a, b]:.2f}" if draws.size > 1 else "")
            text = f"{share[a]:.0%} of\nvariance" if a == b else text if np.isfinite(middle[a, b]) else "none"
            ink = "white" if a != b and abs(middle[a, b]) > 0.6 else "black"
            own.text(b, a, text, ha="center", va="center", color=ink, fontsize="x-small")
        own.set_xticks(range(p), names)
        own.set_yticks(range(p), names if j == 0 else [""] * p)
        title = _described(basic, _has_depth(fit)).replace(", depth", ",\ndepth")
        own.set_title(f"{j + 1}: {title}", fontsize="medium")
    for unused in axes[len(centre.basics) :]:
        unused.set_axis_off()
    return image


def correlation_size(p: int) -> tuple[float, float]:
    """The size in inches of a panel with room for p × p intervals."""
    return 1.4 + 0.85 * p, 1.1 + 0.85 * p


def _phi_values(draws: Draws, j: int) -> dict[str, np.ndarray]:
    """The draws of the parameters of basic j's φ, which may bear the number of an earlier basic that shares it."""
    own = cast(Integrated, draws.model.basics[j - 1]).phi
    named_slots = slots(draws.model).items()
    return {name.rpartition("_")[0]: draws.values[name] for name, slot in named_slots if slot.owner is own}


def _phi_distribution(draws: Draws, j: int) -> Frozen:
    """φ, whose parameters are columns (n, 1) if they can vary."""
    own = cast(Integrated, draws.model.basics[j - 1]).phi
    if isinstance(own, GammaMixing):
        own = replace(own, **{name: x[:, None] for name, x in _phi_values(draws, j).items()})
    return own.distribution


def phi(fit: Fit | LCM, basic: int | None = None, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """Draw the mixing density of an integrated basic: its posterior band over its prior's.

    Parameters
    ----------
    fit : Fit or LCM
        A classical fit or a model gives one curve.
    basic : int, optional
        Counted from 1; by default the first integrated basic.
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes
        Over log a: the density a · φ(a), or the weights of a φ on a grid.
    """
    integrated = [j for j, own in enumerate(_centre(fit).basics, 1) if isinstance(own, Integrated)]
    if not integrated:
        raise InputError('The model has no integrated basic, so no φ. Fit it with basics="integrated".')
    if basic is not None and basic not in integrated:
        raise InputError(f"Basic {basic} is not integrated. Choose from {integrated}.")
    j = basic or integrated[0]
    fitted, prior = _draws(fit), _prior(fit)
    groups = {} if prior is None else {"prior": prior}
    groups["posterior" if fitted.size > 1 else "fitted"] = fitted
    shown = cast(Integrated, fitted.model.basics[j - 1]).phi
    on_grid = isinstance(shown, GridMixing)
    if on_grid:
        a = np.array(shown.a)
    else:
        lowest, highest = np.atleast_2d(_phi_distribution(fitted, j).ppf([0.002, 0.999])).T
        a = np.geomspace(max(np.quantile(lowest, 0.2), 1e-12), np.quantile(highest, 0.9), 200)
    ax = one_axes(ax)
    for name, draws in groups.items():
        curves = _phi_values(draws, j)["phi"] if on_grid else np.atleast_2d(a * _phi_distribution(draws, j).pdf(a))
        low, middle, high = band(curves, level)
        tint = PRIOR if name == "prior" else colour(0)
        label = f"{name}, {100 * level:g} % band" if draws.size > 1 else name
        if on_grid:
            ax.vlines(a, low, high, color=tint, alpha=0.4, linewidth=16 if name == "prior" else 6)
        else:
            ax.fill_between(a, low, high, color=tint, alpha=0.3, linewidth=0)
        style = ("_" if name == "prior" else "o") if on_grid else ("--" if name == "prior" else "-")
        ax.plot(a, middle, style, color=tint, label=label, markersize=16 if name == "prior" else 6)
    ax.set(xscale="log", xlabel="a (larger is shorter in range)", ylim=(0, None), title=f"φ of basic {j}")
    ax.tick_params(which="minor", labelbottom=False)
    if on_grid and a.size <= 10:
        ax.set_xticks(a, [f"{node:.3g}" for node in a])
    ax.set_ylabel("weight" if on_grid else "a · φ(a), the density of log a")
    ax.legend(fontsize="small")
    return ax
