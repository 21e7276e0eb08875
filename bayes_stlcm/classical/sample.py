"""Sample variograms as arrays to fit, and the weights of their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_stlcm.classical.variogram import depth_of, dims_of
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.errors import InputError

SHRINK = 0.1  # of correlations towards 0, so that no combination of the variables takes all the weight


@dataclass(frozen=True)
class Sample:
    """The n lag classes that have pairs, for standardized variables.

    Attributes
    ----------
    gamma, pairs, h, u, z : ndarray, shape (n, p, p)
        The variogram (0 where empty), the pair counts or the variogram's ``weight``, and each entry's mean lags
        in space, time and depth.
    row, column, layer : ndarray of int, shape (n,)
        The classes of time, space and depth. Without depth, ``z`` and ``layer`` are 0.
    double : ndarray of bool, shape (n, p, p)
        Where ``gamma`` holds the interaction γ(h, 0) + γ(0, u) − γ(h, u). A surface repeats the errors of
        both marginals in every class, and these can drown the product term; the interaction is free of them.
    pseudo : ndarray of bool, shape (p, p)
    depth : str or None
        The name of the data's depth.
    """

    variables: tuple[str, ...]
    gamma: np.ndarray
    pairs: np.ndarray
    h: np.ndarray
    u: np.ndarray
    z: np.ndarray
    row: np.ndarray
    column: np.ndarray
    layer: np.ndarray
    double: np.ndarray
    pseudo: np.ndarray
    sd: np.ndarray
    direction: float = 90.0
    units: tuple[str | None, str | None] = (None, None)
    depth: str | None = None

    @classmethod
    def of(cls, variogram: xr.Dataset, interaction: bool = True) -> "Sample":
        """From the result of ``sample_variogram``."""
        if not isinstance(variogram, xr.Dataset) or "sd" not in variogram or {*variogram.dims} != {*dims_of(variogram)}:
            raise InputError("This is no sample variogram. Give the result of sample_variogram, with all its axes.")
        dims, depth = dims_of(variogram), depth_of(variogram)
        variogram = variogram.transpose(*dims)
        names, sd = tuple(map(str, variogram["variable"].values)), variogram["sd"].values
        if (sd <= 0).any():
            name = names[np.argmax(sd <= 0)]
            raise InputError(f"{name} does not vary, so it has no variogram. Leave it out, or give more data.")
        gamma, pairs = variogram["gamma"].values, variogram["pairs"].values
        double: np.ndarray = np.zeros(gamma.shape, dtype=bool)
        if interaction and "interaction" in variogram:
            double = variogram["interaction_pairs"].values.sum(axis=(-2, -1), keepdims=True) > 0
            double = double & ~variogram["pseudo"].values
            gamma = np.where(double, variogram["interaction"].values, gamma)
            pairs = np.where(double, variogram["interaction_pairs"].values, pairs)
        if interaction and "weight" in variogram:
            pairs = (pairs > 0) * variogram["weight"].broadcast_like(variogram["gamma"]).transpose(*dims).values
            if not (pairs >= 0).all():
                raise InputError("The variogram has a negative or missing weight. Give weights of at least 0.")
        pairs = np.where(np.isfinite(gamma), pairs, 0).astype(float)
        filled = np.nonzero(np.trace(pairs, axis1=-2, axis2=-1))
        if filled[0].size == 0:
            raise InputError("No lag class holds a pair of values. Give more data, or a longer cutoff or time lags.")
        h, u = (np.nan_to_num(variogram[name].values[filled]) for name in ("distance", "duration"))
        row, column, *layer = (_numbered(variogram[dim].values)[i] for dim, i in zip(dims[:-2], filled, strict=True))
        return cls(
            names,
            np.nan_to_num(gamma[filled]) / np.outer(sd, sd),
            pairs[filled],
            h,
            u,
            np.nan_to_num(variogram["separation"].values[filled]) if depth else np.zeros_like(h),
            row,
            column,
            layer[0] if depth else np.zeros_like(row),
            double[filled],
            variogram["pseudo"].values,
            sd,
            variogram.attrs.get("direction", 90.0),
            (variogram.attrs.get("space_unit"), variogram.attrs.get("time_unit")),
            depth,
        )

    @property
    def p(self) -> int:
        return len(self.variables)

    @property
    def direct(self) -> np.ndarray:
        """The direct variograms, shape (n, p)."""
        return np.einsum("naa->na", self.gamma)

    @property
    def has_space(self) -> bool:
        """Whether any pair is apart in space."""
        return bool(self.column.any())

    @property
    def has_time(self) -> bool:
        """Whether any pair is apart in time."""
        return bool(self.row.any())

    @property
    def has_depth(self) -> bool:
        """Whether any pair is apart in depth."""
        return bool(self.layer.any())

    @property
    def apart(self) -> np.ndarray:
        """Which classes (n,) pair different places, in space or in depth."""
        return (self.column > 0) | (self.layer > 0)

    @property
    def has_both(self) -> bool:
        """Whether some pairs are apart in place and some in time, which it takes to tell a basic's terms apart."""
        return bool(self.apart.any()) and self.has_time

    @property
    def attributes(self) -> tuple[str, ...]:
        """Those of a model that is fitted to it."""
        return (self.depth,) if self.depth else ()

    @property
    def has_stations(self) -> bool:
        """Whether any pair is at one place, as moving sensors' are not."""
        return not self.apart.all()

    def least(self, classes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each variable's least direct variogram in these classes, held between 1e-5 and 1; shape (p,)."""
        known = np.where(np.einsum("naa->na", self.pairs) > 0, self.direct, 1)
        return np.clip(known[classes].min(axis=0), 1e-5, 1)

    def limits(self, axis: str) -> tuple[float, float]:
        """The shortest and the longest positive lag in "space", "time" or "depth"; (1, 1) without any."""
        means, classes = {"space": (self.h, self.column), "time": (self.u, self.row), "depth": (self.z, self.layer)}[
            axis
        ]
        lags = means[classes > 0].ravel()
        lags = lags[lags > 0]
        return (float(lags.min()), float(lags.max())) if lags.size else (1.0, 1.0)

    def marginals(self) -> "Sample":
        """The classes of the two marginals, or all classes if either marginal is empty."""
        space, time = (self.row == 0) & self.apart, ~self.apart & (self.row > 0)
        if not (space.any() and time.any()):
            return self
        keep = space | time
        names = ("gamma", "pairs", "h", "u", "z", "row", "column", "layer", "double")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})

    def without_cross(self) -> "Sample":
        """The direct variograms alone."""
        return replace(self, pairs=self.pairs * np.eye(self.p))

    def design(self, basic: Basic) -> np.ndarray:
        """The variograms of the basic's three terms at each entry's lags, shape (3, n, p, p)."""
        joint, space, time = (1 - rho for rho in self._correlations(basic))
        terms = np.where(self.double, space + time - joint, joint), space * ~self.double, time * ~self.double
        return np.stack([k * term for k, term in zip(basic.k, terms, strict=True)])

    def _correlations(self, basic: Basic) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ρ(h, u), ρ(h, 0) and ρ(0, u), where h includes any lag in depth. Further attributes count as equal."""
        angle = np.radians(self.direction)
        dx, dy = self.h * np.sin(angle), self.h * np.cos(angle)
        zero = np.zeros(())
        time = basic.joint(zero, zero, self.u)
        if self.depth and isinstance(basic, ProductSum):  # no other basic depends on depth
            further = [zero] * (max(basic.attribute_counts, default=1) - 1)
            space = basic.in_space(dx, dy, self.z, *further)
            return space * time, space, time
        return basic.joint(dx, dy, self.u), basic.joint(dx, dy, zero), time

    def standardized(self, model: LCM) -> LCM:
        """``model`` for this sample's standardized variables and its units."""
        require_vertical_ranges(model, self.depth)
        model = model.select(self.variables).in_units(*self.units)
        return replace(model, coregionalization=[B / np.outer(self.sd, self.sd) for B in model.coregionalization])

    def model(self, basics: Sequence[Basic], matrices: Sequence[np.ndarray]) -> LCM:
        """The model in the data's units, from standardized matrices."""
        scaled = [(B + np.swapaxes(B, -1, -2)) / 2 * np.outer(self.sd, self.sd) for B in matrices]
        return LCM(self.variables, basics, scaled, *self.units, attributes=self.attributes)

    def fitted(self, model: LCM) -> np.ndarray:
        """The standardized variogram of ``model``, shape (n, p, p)."""
        model = self.standardized(model)
        parts = (self.design(basic) * model.term_matrices(j)[:, None] for j, basic in enumerate(model.basics))
        return np.sum([part.sum(axis=0) for part in parts], axis=0)

    def weights(self, fitted: np.ndarray | None = None) -> np.ndarray:
        """Cressie's weights N / (γ_aa γ_bb), shape (n, p, p), with γ from ``fitted`` or else the sample."""
        level = self.direct if fitted is None else np.einsum("naa->na", fitted)
        typical = np.maximum(self.direct.max(axis=0), 1e-6)
        level = np.maximum(level, 1e-5 * typical)
        count = self.pairs / self.pairs.sum()
        # A pseudo-cross variogram is as noisy as its own level, which no direct variogram sets.
        spread = np.where(self.pseudo, np.maximum(self.gamma, 0.1) ** 2, level[:, :, None] * level[:, None, :])
        return count / spread

    def centred(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``values`` (..., n, p, p) without the level of pseudo-cross entries, which says nothing of B[a, b]."""
        if not self.pseudo.any():
            return values
        share = self.pseudo * weights / np.maximum(weights.sum(axis=0), 1e-300)
        return values - (values * share).sum(axis=-3, keepdims=True)

    def losses(self, models: Sequence[LCM], classes: np.ndarray | slice = slice(None)) -> list[float]:
        """Each model's weighted mean of squared relative errors, all with the weights of their average."""
        fitted = [self.fitted(model) for model in models]
        metric = Metric(self, np.mean(fitted, axis=0))
        return [float((metric.weighted(self.gamma - own)[classes] ** 2).sum()) for own in fitted]


def _numbered(lags: np.ndarray) -> np.ndarray:
    """The number of each class along an axis, which is 0 for the lag 0 alone."""
    return np.where(lags == 0, 0, np.arange(lags.size) + (lags[0] > 0))


def require_vertical_ranges(model: LCM, depth: str | None) -> None:
    """Refuse a model that does not take the ``depth`` of a variogram as its first attribute."""
    if depth is not None and tuple(model.attributes[:1]) != (depth,):
        raise InputError(
            f"The variogram has lags in {depth!r}, and the model has no vertical ranges. Make {depth!r} the first of "
            "its attributes and give its structures in space attribute_ranges, or take variogram.isel(depth_lag=0)."
        )


class Metric:
    """Cressie's weights for matrices: errors count relative to Γ in every combination of the variables.

    Entry by entry, a fit could get the small difference of two close variables wrong by any factor.
    """

    def __init__(self, sample: Sample, level: np.ndarray) -> None:
        self.sample, self.weights = sample, sample.weights(level)
        sd = np.sqrt(np.maximum(np.einsum("naa->na", level), 1e-300))
        known = (sample.pairs > 0) & ~sample.pseudo
        correlation = np.where(known, np.clip(level / sd[:, :, None] / sd[:, None, :], -1, 1), np.eye(sample.p))
        values, vectors = np.linalg.eigh(correlation)
        W = (vectors / np.sqrt(np.maximum(values, 0) * (1 - SHRINK) + SHRINK)[:, None]) @ np.swapaxes(vectors, 1, 2)
        # E ↦ W E W, on the entries of the lower triangle.
        self.lower = a, b = np.tril_indices(sample.p)
        mixed = W[:, a][:, :, a] * W[:, b][:, :, b] + (a != b)[:, None] * W[:, b][:, :, a] * W[:, a][:, :, b]
        self.mixing = np.sqrt(self.weights[:, a, b, None]) * mixed * np.sqrt(1 + (a != b))

    def entries(self, values: np.ndarray) -> np.ndarray:
        """The centred lower triangles (..., n, q) of ``values`` (..., n, p, p)."""
        return self.sample.centred(values, self.weights)[..., self.lower[0], self.lower[1]]

    def mixed(self, entries: np.ndarray) -> np.ndarray:
        """Weighted ``entries`` of shape (k, n, q)."""
        return np.swapaxes(np.swapaxes(entries, 0, 1) @ self.mixing, 0, 1)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Residuals (n, q) whose sum of squares is the loss of the errors ``values`` (n, p, p)."""
        return self.mixed(self.entries(values)[None])[0]
