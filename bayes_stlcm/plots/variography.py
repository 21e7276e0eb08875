"""Sample variograms with the curves and posterior bands of models."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from bayes_stlcm.classical.variogram import DIMS, sample_variogram
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.style import (
    DASHES,
    DRAWS,
    SeveralAxes,
    band,
    colour,
    named,
    one_axes,
    plain,
    several_axes,
    with_unit,
)
from bayes_stlcm.prediction.summaries import variable_of

VIEWS = ("space", "time", "joint")
SLICES = 4

Sample: TypeAlias = xr.Dataset | Fit | Mapping[str, Fit]
Models: TypeAlias = LCM | Fit | Mapping[str, LCM | Fit]


def variogram(
    source: Sample,
    models: Models | None = None,
    *,
    variables: str | tuple[str, str] | None = None,
    view: str = "space",
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw one sample variogram, with a curve per model and a band per Bayesian fit.

    Parameters
    ----------
    source : xarray.Dataset, Fit, or dict of Fit by name
        The result of ``sample_variogram``; or fits, which are drawn over the variogram of the first one's residuals.
    models : LCM or Fit, or dict of them by name, optional
    variables : str or (str, str), optional
        One for a direct variogram, two for a cross variogram. By default the first.
    view : {"space", "time", "joint"}
        A marginal, or slices of the surface at four time lags.
    level : float
        The probability of the band, which is for the model's variogram and not for a sample of it.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if view not in VIEWS:
        raise InputError(f"There is no view {view!r}. Choose from {', '.join(VIEWS)}.")
    scene = _Scene.of(source, models, level)
    pair = scene.pair(variables)
    ax = one_axes(ax)
    scene.draw(np.array([ax]), [pair], view)
    return ax


def variograms(
    source: Sample, models: Models | None = None, *, level: float = 0.9, ax: SeveralAxes | None = None
) -> np.ndarray:
    """Draw the three views of every direct and cross variogram, on axes of shape (p (p + 1) / 2, 3).

    Arguments as for ``variogram``.
    """
    scene = _Scene.of(source, models, level)
    pairs = list(combinations_with_replacement(scene.names, 2))
    axes = several_axes(ax, len(pairs), len(VIEWS))
    for column, view in zip(axes.T, VIEWS, strict=True):
        scene.draw(column, pairs, view)
    return axes


def variogram_surface(
    source: Sample,
    models: Models | None = None,
    *,
    variables: str | tuple[str, str] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw a variogram over distance and time lag, on axes with ``projection="3d"``. Arguments as ``variogram``."""
    scene = _Scene.of(source, models, level)
    pair = scene.pair(variables)
    if ax is not None and ax.name != "3d":
        raise InputError('A surface needs three axes. Make them with projection="3d", or give none.')
    space = several_axes(ax, 1, 1, (6, 5), projection="3d")[0, 0]
    own = scene.entry(pair)
    space.scatter(*(own[name].values.ravel() for name in ("distance", "duration", "gamma")), c="black", s=6)
    h, u = np.meshgrid(scene.lags("distance", 13), scene.lags("duration", 13))
    for i, (name, curves) in enumerate(scene.curves(h, u, [pair]).items()):
        if pair in curves:
            low, middle, high = curves[pair]
            space.plot_wireframe(h, u, middle, color=colour(i), linewidth=0.7, label=plain(name))
            if len(scene.models[name]) > 1:
                for edge in (low, high):
                    space.plot_surface(h, u, edge, color=colour(i), alpha=0.12, linewidth=0, shade=False)
    space.set(xlabel=scene.label("space"), ylabel=scene.label("time"), zlabel="γ", title=scene.title(pair))
    space.locator_params(nbins=5)
    space.view_init(22, -125)
    space.set_box_aspect(None, zoom=0.88)
    _legend(space)
    return space


@dataclass(frozen=True)
class _Scene:
    """A sample variogram and, by name, the draws of each model that goes over it."""

    sample: xr.Dataset
    models: dict[str, list[LCM]]
    level: float

    @classmethod
    def of(cls, source: Sample, models: Models | None, level: float) -> "_Scene":
        given: dict[str, Fit | LCM] = named(None if isinstance(source, xr.Dataset) else source)
        given.update(named(models))
        if not all(isinstance(model, Fit | LCM) for model in given.values()):
            raise InputError("Give a sample variogram or a fit, and as models an LCM or a fit, or several by name.")
        fits = [fit for fit in given.values() if isinstance(fit, Fit)]
        scales = {pair for fit in fits for pair in zip(fit.study.results.variables, fit.study.transforms, strict=True)}
        if len(scales) > len(dict(scales)):
            raise InputError("The fits transform a variable differently, so their variograms differ. Draw each alone.")
        sample = sample_variogram(fits[0].residuals) if fits and not isinstance(source, xr.Dataset) else source
        if not isinstance(sample, xr.Dataset) or "gamma" not in sample or set(sample.dims) != set(DIMS):
            raise InputError("This is no sample variogram. Give a fit, or the whole result of sample_variogram.")
        units = sample.attrs.get("space_unit"), sample.attrs.get("time_unit")
        draws = {name: [own] if isinstance(own, LCM) else own.models(DRAWS) for name, own in given.items()}
        for name, own in draws.items():
            if not set(own[0].variables) & set(sample["variable"].values):
                raise InputError(f"{name} has none of the variogram's variables. Give its variables the data's names.")
        return cls(sample, {name: [m.in_units(*units) for m in own] for name, own in draws.items()}, level)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.sample["variable"].values]

    def pair(self, variables: str | tuple[str, str] | None) -> tuple[str, str]:
        first, second = (variables, variables) if variables is None or isinstance(variables, str) else variables
        return variable_of(self.names, first), variable_of(self.names, second)

    def entry(self, pair: tuple[str, str]) -> xr.Dataset:
        return self.sample.sel(variable=pair[0], variable_2=pair[1]).transpose(*DIMS[:2])

    def title(self, pair: tuple[str, str]) -> str:
        kind = " (pseudo-cross)" if self.entry(pair)["pseudo"] else ""
        return plain(" × ".join(dict.fromkeys(pair)) + kind)

    def label(self, axis: str) -> str:
        return with_unit("distance" if axis == "space" else "time lag", self.sample.attrs.get(f"{axis}_unit"))

    def lags(self, name: str, count: int) -> np.ndarray:
        """Even lags over the sample's, from just above 0 so that a nugget shows as an intercept."""
        return (np.nan_to_num(self.sample[name].values).max() or 1.0) * np.linspace(1e-6, 1.02, count)

    def curves(
        self, h: np.ndarray, u: np.ndarray, pairs: list[tuple[str, str]]
    ) -> dict[str, dict[tuple[str, str], np.ndarray]]:
        """For each model and each pair that it holds, the band of the variogram at these lags, shape (3, ...)."""
        angle = np.radians(self.sample.attrs.get("direction", 90.0))
        found: dict[str, dict[tuple[str, str], np.ndarray]] = {name: {} for name in self.models}
        for name, draws in self.models.items():
            held = list(draws[0].variables)
            sills = np.array([model.sill for model in draws])
            covariance = np.array([model.covariance(h * np.sin(angle), u, h * np.cos(angle)) for model in draws])
            for pair in (pair for pair in pairs if set(pair) <= set(held)):
                a, b = map(held.index, pair)
                top = sills[:, a, b]
                if self.entry(pair)["pseudo"]:
                    first, second = self.sample["sd"].sel(variable=list(pair)).values
                    top = (sills[:, a, a] * second / first + sills[:, b, b] * first / second) / 2
                found[name][pair] = band((top - covariance[..., a, b].T).T, self.level)
        return found

    def draw(self, axes: np.ndarray, pairs: list[tuple[str, str]], view: str) -> None:
        """One view of each pair, each on its own axes."""
        lag = "duration" if view == "time" else "distance"
        times = self.sample["time_lag"].values
        rows = np.unique(np.linspace(0, times.size - 1, SLICES).round().astype(int)) if view == "joint" else [0]
        along = self.lags(lag, 200 if view == "time" else 60)
        h, u = (np.zeros((1, 1)), along) if view == "time" else (along, times[rows, None])
        curves = self.curves(h, u, pairs)
        for ax, pair in zip(axes, pairs, strict=True):
            for k, row in enumerate(rows):
                shade = colormaps["viridis"](0.85 * k / max(len(rows) - 1, 1)) if view == "joint" else None
                own = self.entry(pair).isel({"space_lag" if view == "time" else "time_lag": row})
                size = 6 + 24 * np.sqrt(own["pairs"] / max(int(own["pairs"].max()), 1))
                label = f"time lag {times[row]:g}" if shade else None
                ax.scatter(own[lag], own["gamma"], s=size, color=shade or "black", zorder=3, label=label)
                for i, name in enumerate(curves):
                    if pair in curves[name]:
                        low, middle, high = curves[name][pair][:, k]
                        tint, label = shade or colour(i), plain(name) if k == 0 else None
                        ax.plot(along, middle, color=tint, linestyle=DASHES[i % len(DASHES)], label=label)
                        if len(self.models[name]) > 1:
                            ax.fill_between(along, low, high, color=tint, alpha=0.2, linewidth=0)
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.set(xlabel=self.label("time" if view == "time" else "space"), xlim=(0, along[-1] * 1.02))
            ax.set(ylabel={"space": "γ(h, 0)", "time": "γ(0, u)", "joint": "γ(h, u)"}[view], title=self.title(pair))
        _legend(axes[0])


def _legend(ax: Axes) -> None:
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(fontsize="x-small", ncols=1 + (count > 3))
