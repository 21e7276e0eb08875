"""Sample variograms with the curves and posterior bands of models."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from bayes_stlcm.classical.sample import require_vertical_ranges
from bayes_stlcm.classical.variogram import depth_of, dims_of, sample_variogram
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.style import (
    DASHES,
    DRAWS,
    SeveralAxes,
    band,
    colour,
    first_to_last,
    named,
    one_axes,
    plain,
    several_axes,
    with_unit,
)
from bayes_stlcm.prediction.summaries import variable_of

VIEWS = ("space", "time", "joint")
SLICES = 4
# By view: the mean lag that runs along the plot, and the label of γ.
ALONG = {"space": "distance", "time": "duration", "joint": "distance", "depth": "separation"}
GAMMA = {"space": "γ(h, 0)", "time": "γ(0, u)", "joint": "γ(h, u)", "depth": "γ(Δz) at time lag 0"}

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
    view : {"space", "time", "joint", "depth"}
        A marginal, or slices of the surface at four time lags; with depth, these are of pairs at one depth. "depth"
        is the vertical variogram, within stations; or at four distances, if no station has two depths.
    level : float
        The probability of the band, which is for the model's variogram and not for a sample of it.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if view not in ALONG:
        raise InputError(f"There is no view {view!r}. Choose from {', '.join(ALONG)}.")
    scene = _Scene.of(source, models, level)
    if view not in scene.views:
        raise InputError(
            "This variogram has no lags in depth. Read the data with depth= (--depth), or change the view."
        )
    pair = scene.pair(variables)
    ax = one_axes(ax)
    scene.draw(np.array([ax]), [pair], view)
    return ax


def variograms(
    source: Sample, models: Models | None = None, *, level: float = 0.9, ax: SeveralAxes | None = None
) -> np.ndarray:
    """Draw the three views of every direct and cross variogram, on axes of shape (p (p + 1) / 2, 3).

    With depth, a fourth column holds the vertical variograms, unless ``ax`` has three. Arguments as for ``variogram``.
    """
    scene = _Scene.of(source, models, level)
    pairs = list(combinations_with_replacement(scene.names, 2))
    three = ax is not None and np.asarray(ax, dtype=object).size == len(pairs) * len(VIEWS)
    views = VIEWS if three else scene.views
    axes = several_axes(ax, len(pairs), len(views))
    for column, view in zip(axes.T, views, strict=True):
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
    own = scene.entry(pair).isel(depth_lag=0, missing_dims="ignore")
    space.scatter(*(own[name].values.ravel() for name in ("distance", "duration", "gamma")), c="black", s=6)
    h, u = np.meshgrid(scene.lags("distance", 13), scene.lags("duration", 13))
    for i, (name, curves) in enumerate(scene.curves(h, u, scene.level_separation, [pair]).items()):
        if pair in curves:
            low, middle, high = curves[pair]
            space.plot_wireframe(h, u, middle, color=colour(i), linewidth=0.7, label=plain(name))
            if len(scene.models[name]) > 1:
                for edge in (low, high):
                    space.plot_surface(h, u, edge, color=colour(i), alpha=0.12, linewidth=0, shade=False)
    space.set(xlabel=scene.label("distance"), ylabel=scene.label("duration"), zlabel="γ", title=scene.title(pair))
    space.locator_params(nbins=5)
    space.view_init(22, -125)
    space.set_box_aspect(None, zoom=0.88)
    _legend(space)
    return space


class _Slices(NamedTuple):
    """The k lines of a view: each one's classes and name; and the lags of the models, which broadcast to (k, m)."""

    classes: list[dict[str, int | slice]]
    names: list[str]
    h: np.ndarray
    u: np.ndarray
    z: np.ndarray | float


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
        if not isinstance(sample, xr.Dataset) or "gamma" not in sample or set(sample.dims) != set(dims_of(sample)):
            raise InputError("This is no sample variogram. Give a fit, or the whole result of sample_variogram.")
        units = sample.attrs.get("space_unit"), sample.attrs.get("time_unit")
        draws = {name: [own] if isinstance(own, LCM) else own.models(DRAWS) for name, own in given.items()}
        for name, own in draws.items():
            if not set(own[0].variables) & set(sample["variable"].values):
                raise InputError(f"{name} has none of the variogram's variables. Give its variables the data's names.")
            require_vertical_ranges(own[0], depth_of(sample))
        return cls(sample, {name: [m.in_units(*units) for m in own] for name, own in draws.items()}, level)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.sample["variable"].values]

    @property
    def views(self) -> tuple[str, ...]:
        return (*VIEWS, "depth") if depth_of(self.sample) else VIEWS

    @property
    def level_separation(self) -> float:
        """The mean lag in depth of the pairs of stations that count as at one depth. Models are drawn at it."""
        if not depth_of(self.sample):
            return 0.0
        level = self.sample.isel(depth_lag=0, space_lag=slice(1, None))
        return float((level["separation"] * level["pairs"]).sum() / max(int(level["pairs"].sum()), 1))

    def pair(self, variables: str | tuple[str, str] | None) -> tuple[str, str]:
        first, second = (variables, variables) if variables is None or isinstance(variables, str) else variables
        return variable_of(self.names, first), variable_of(self.names, second)

    def entry(self, pair: tuple[str, str]) -> xr.Dataset:
        return self.sample.sel(variable=pair[0], variable_2=pair[1]).transpose(*dims_of(self.sample)[:-2])

    def title(self, pair: tuple[str, str]) -> str:
        kind = " (pseudo-cross)" if self.entry(pair)["pseudo"] else ""
        return plain(" × ".join(dict.fromkeys(pair)) + kind)

    def label(self, lag: str) -> str:
        attrs = self.sample.attrs
        if lag == "duration":
            return with_unit("time lag", attrs.get("time_unit"))
        if lag == "separation":
            return with_unit("lag in depth", attrs.get("depth_unit"))
        label = with_unit("distance", attrs.get("space_unit"))
        if self.level_separation:
            label += plain(f", at depths within {attrs['depth_tolerance']:.2g} {attrs.get('depth_unit', '')}".rstrip())
        return label

    def lags(self, name: str, count: int) -> np.ndarray:
        """Even lags over the sample's, from just above 0 so that a nugget shows as an intercept."""
        return (np.nan_to_num(self.sample[name].values).max() or 1.0) * np.linspace(1e-6, 1.02, count)

    def curves(
        self, h: np.ndarray, u: np.ndarray, z: np.ndarray | float, pairs: list[tuple[str, str]]
    ) -> dict[str, dict[tuple[str, str], np.ndarray]]:
        """For each model and each pair that it holds, the band of the variogram at these lags, shape (3, ...)."""
        angle = np.radians(self.sample.attrs.get("direction", 90.0))
        found: dict[str, dict[tuple[str, str], np.ndarray]] = {name: {} for name in self.models}
        for name, draws in self.models.items():
            held = list(draws[0].variables)
            sills = np.array([model.sill for model in draws])
            covariance = np.array([_covariance(model, h * np.sin(angle), h * np.cos(angle), z, u) for model in draws])
            for pair in (pair for pair in pairs if set(pair) <= set(held)):
                a, b = map(held.index, pair)
                top = sills[:, a, b]
                if self.entry(pair)["pseudo"]:
                    first, second = self.sample["sd"].sel(variable=list(pair)).values
                    top = (sills[:, a, a] * second / first + sills[:, b, b] * first / second) / 2
                found[name][pair] = band((top - covariance[..., a, b].T).T, self.level)
        return found

    def slices(self, view: str, along: np.ndarray) -> _Slices:
        """The lines of a view whose plot runs over the lags ``along`` (m,)."""
        times = self.sample["time_lag"].values
        if view == "time":
            return self._temporal_slice(along)
        if view == "depth":
            return self._vertical_slices(along)
        rows = _spread(np.arange(times.size)) if view == "joint" else np.zeros(1, dtype=int)
        names = [f"time lag {times[row]:g}" for row in rows if view == "joint"]
        classes = [{"time_lag": row, "depth_lag": 0} for row in rows]
        return _Slices(classes, names, along, times[rows, None], self.level_separation)

    def _temporal_slice(self, along: np.ndarray) -> _Slices:
        """Of pairs at one site; or at a station's closest depths, if casts never return to a depth."""
        in_station, zero = self.sample.isel(space_lag=0), np.zeros((1, 1))
        if not depth_of(self.sample) or in_station["pairs"].isel(depth_lag=0).any() or not in_station["pairs"].any():
            return _Slices([{"space_lag": 0, "depth_lag": 0}], [], zero, along, 0.0)
        layers, z = _filled(in_station, "depth_lag", "separation")
        return _Slices([{"space_lag": 0, "depth_lag": layers[0]}], [f"lag in depth {z[0]:.2g}"], zero, along, z[0])

    def _vertical_slices(self, along: np.ndarray) -> _Slices:
        vertical: dict[str, int | slice] = {"time_lag": 0, "depth_lag": slice(1, None)}
        columns, h = _filled(self.sample.isel(vertical), "space_lag", "distance")
        zero = np.zeros((1, 1))
        if not columns.size or columns[0] == 0:
            return _Slices([vertical | {"space_lag": 0}], [], zero, zero, along)
        columns, h = _spread(columns), _spread(h)
        classes = [vertical | {"space_lag": column} for column in columns]
        return _Slices(classes, [f"distance {own:.3g}" for own in h], h[:, None], zero, along)

    def draw(self, axes: np.ndarray, pairs: list[tuple[str, str]], view: str) -> None:
        """One view of each pair, each on its own axes."""
        lag = ALONG[view]
        along = self.lags(lag, 200 if view == "time" else 60)
        classes, names, h, u, z = self.slices(view, along)
        curves = self.curves(h, u, z, pairs)
        for ax, pair in zip(axes, pairs, strict=True):
            for k, chosen in enumerate(classes):
                shade = colormaps["viridis"](0.85 * k / max(len(names) - 1, 1)) if names else None
                own = self.entry(pair).isel(chosen, missing_dims="ignore")
                size = 6 + 24 * np.sqrt(own["pairs"] / max(int(own["pairs"].max()), 1))
                label = names[k] if names else None
                ax.scatter(own[lag], own["gamma"], s=size, color=shade or "black", zorder=3, label=label)
                for i, name in enumerate(curves):
                    if pair in curves[name]:
                        low, middle, high = curves[name][pair][:, k]
                        tint, label = shade or colour(i), plain(name) if k == 0 else None
                        ax.plot(along, middle, color=tint, linestyle=DASHES[i % len(DASHES)], label=label)
                        if len(self.models[name]) > 1:
                            ax.fill_between(along, low, high, color=tint, alpha=0.2, linewidth=0)
            ax.axhline(0, color="grey", linewidth=0.6)
            ax.set(xlabel=self.label(lag), xlim=(0, along[-1] * 1.02))
            ax.set(ylabel=GAMMA[view], title=self.title(pair))
        _legend(axes[0])


def _filled(sample: xr.Dataset, dim: str, lag: str) -> tuple[np.ndarray, np.ndarray]:
    """The classes along ``dim`` that hold pairs, and the mean ``lag`` of each."""
    others = [other for other in sample["pairs"].dims if other != dim]
    pairs, lags = sample["pairs"].sum(others).values, (sample[lag] * sample["pairs"]).sum(others).values
    classes = np.flatnonzero(pairs)
    return classes, lags[classes] / pairs[classes]


def _spread(classes: np.ndarray) -> np.ndarray:
    """Up to ``SLICES`` of the classes, evenly from the first to the last."""
    return classes[first_to_last(classes.size, SLICES)]


def _covariance(model: LCM, dx: np.ndarray, dy: np.ndarray, dz: np.ndarray | float, u: np.ndarray) -> np.ndarray:
    """Shape (..., p, p), at lags that broadcast together. Attributes beyond the depth are equal."""
    if not np.any(dz):
        return model.covariance(dx, u, dy)
    *lags, u = np.broadcast_arrays(dx, dy, dz, *[0.0] * (len(model.attributes) - 1), u)
    p = len(model.variables)
    places = np.column_stack([lag.ravel() for lag in lags])
    away = Sites(places.repeat(p, axis=0), u.ravel().repeat(p), np.tile(np.arange(p), u.size))
    origin = Sites(np.zeros((p, len(lags))), np.zeros(p), np.arange(p))
    return model.between(away, origin).reshape(*u.shape, p, p)


def _legend(ax: Axes) -> None:
    if count := len(ax.get_legend_handles_labels()[0]):
        ax.legend(fontsize="x-small", ncols=1 + (count > 3))
