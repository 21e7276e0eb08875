"""The space-time linear model of coregionalization."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_stlcm.covariance.arrays import Value
from bayes_stlcm.covariance.basics import Basic, Reach
from bayes_stlcm.covariance.marginals import Marginal
from bayes_stlcm.errors import InputError

SPACE_UNITS = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "us-ft": 1200 / 3937}
TIME_UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "month": 2629746.0}


class Term(NamedTuple):
    """B[a, b] · ρs(h) · ρt(u), with B of shape (p, p)."""

    B: np.ndarray
    space: Marginal
    time: Marginal


class Sites(NamedTuple):
    """n values' places ``xy`` (n, 2 + k), with k attributes; their times ``t`` (n,) and variable indices (n,)."""

    xy: np.ndarray
    t: np.ndarray
    variable: np.ndarray

    def take(self, index: slice | np.ndarray) -> "Sites":
        """A selection of the values."""
        return Sites(self.xy[index], self.t[index], self.variable[index])


def differences(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """The lags dx, dy and df, each (n1, n2), between places of shapes (n1, 2 + k) and (n2, 2 + k)."""
    return [one[:, None] - other for one, other in zip(first.T, second.T, strict=True)]


def nearest_psd(B: ArrayLike) -> np.ndarray:
    """``B`` (..., p, p) with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(np.asarray(B, dtype=float))
    repaired = (vectors * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return (repaired + np.swapaxes(repaired, -1, -2)) / 2


@dataclass(frozen=True, eq=False, repr=False)
class LCM:
    """Cov[Z_a(s, t), Z_b(s + h, t + u)] = Σ_j B_j[a, b] · C_j(h, u).

    Attributes
    ----------
    variables : sequence of str, length p
    basics : sequence of Basic
        ``ProductSum``, ``Integrated``, ``Gneiting``, or your own.
    coregionalization : sequence of arrays
        B_j, positive semidefinite, in the variables' squared units. Shape (p, p), or (3, p, p) to give
        each of the basic's three terms its own matrix.
    space_unit : {"m", "km", "ft", "us-ft"} or None
    time_unit : {"s", "min", "h", "d", "month"} or None
        The units of the ranges. None means those of the data.
    notes : tuple of str
        Repairs that were made on reading.
    attributes : sequence of str, length k
        The fixed covariates, such as elevation, for which structures in space have ``attribute_ranges``. For data
        with depth, the name of its column comes first.
    """

    variables: Sequence[str]
    basics: Sequence[Basic]
    coregionalization: Sequence[Value]
    space_unit: str | None = None
    time_unit: str | None = None
    notes: tuple[str, ...] = ()
    attributes: Sequence[str] = ()

    def __post_init__(self) -> None:
        names, count = tuple(self.variables), len(self.basics)
        if not names or len(set(names)) < len(names) or isinstance(self.variables, str):
            raise InputError(f"The variables are {self.variables!r}. Give a list of distinct names.")
        if not count or count != len(self.coregionalization):
            raise InputError(
                f"The model has {count} basics and {len(self.coregionalization)} matrices B. "
                "Give at least one basic, and one B for each."
            )
        for j, basic in enumerate(self.basics, 1):
            if not isinstance(basic, Basic):
                raise InputError(f"Basic {j} is {basic}. Give a ProductSum, an Integrated or another Basic.")
        self._check_attributes()
        for unit, known in ((self.space_unit, SPACE_UNITS), (self.time_unit, TIME_UNITS)):
            if unit is not None and unit not in known:
                raise InputError(f"Unknown unit {unit!r}. Use one of {', '.join(known)}, or leave it out.")
        matrices = tuple(checked_matrix(B, len(names), f"basic {j + 1}") for j, B in enumerate(self.coregionalization))
        object.__setattr__(self, "variables", names)
        object.__setattr__(self, "basics", tuple(self.basics))
        object.__setattr__(self, "coregionalization", matrices)
        object.__setattr__(self, "attributes", tuple(self.attributes))

    def _check_attributes(self) -> None:
        names = self.attributes
        if isinstance(names, str) or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(f'The attributes are {names!r}. Give a list of distinct names, such as ["elevation"].')
        for j, basic in enumerate(self.basics, 1):
            for count in basic.attribute_counts - {len(names)}:
                raise InputError(
                    f"Basic {j} has {count} attribute_ranges, and the model names {len(names)} attributes. "
                    "Name them in attributes, and give a structure one range for each, or none."
                )

    @property
    def separable(self) -> bool:
        """Whether the model is a sum of separable terms."""
        return all(basic.separable for basic in self.basics)

    @property
    def periods(self) -> tuple[float, ...]:
        """The periods of the undamped cycles in time."""
        return tuple(sorted({float(period) for basic in self.basics for period in basic.periods}))

    @property
    def sill(self) -> np.ndarray:
        """The covariance at lag 0, shape (p, p)."""
        return self.covariance(0.0, 0.0)

    def term_matrices(self, j: int) -> np.ndarray:
        """The matrices of the three terms of basic ``j``, shape (3, p, p)."""
        return np.broadcast_to(self.coregionalization[j], (3, len(self.variables), len(self.variables)))

    def terms(self, reach: Reach) -> list[Term]:
        """The model as a sum of separable terms, valid at lags within ``reach``."""
        return [
            Term(part.weight * self.term_matrices(j)[part.term], part.space, part.time)
            for j, basic in enumerate(self.basics)
            for part in basic.parts(reach)
        ]

    def covariance(self, h: ArrayLike, u: ArrayLike, dy: ArrayLike = 0.0) -> np.ndarray:
        """The covariance, shape (..., p, p), at space lags (``h`` east, ``dy`` north) and time lags ``u``.

        It is that between places with equal attributes.
        """
        h, dy, u = np.broadcast_arrays(*(np.asarray(lag, dtype=float) for lag in (h, dy, u)))
        total = np.zeros(h.shape + (len(self.variables),) * 2)
        for j, basic in enumerate(self.basics):
            for B, value in zip(self.term_matrices(j), basic.components(h, dy, u), strict=True):
                total += np.asarray(value)[..., None, None] * B
        return total

    def variogram(self, h: ArrayLike, u: ArrayLike, dy: ArrayLike = 0.0) -> np.ndarray:
        """The direct and cross variograms, shape (..., p, p); arguments as in ``covariance``."""
        return self.sill - self.covariance(h, u, dy)

    def between(self, first: Sites, second: Sites) -> np.ndarray:
        """The covariance matrix (n1, n2) of two sets of values."""
        out = np.zeros((first.t.size, second.t.size))
        rows = max(1, 60_000 // max(second.t.size, 1))  # blocks that stay in the cache
        for start in range(0, first.t.size, rows):
            part = first.take(slice(start, start + rows))
            lags = differences(part.xy, second.xy)
            u = np.abs(part.t[:, None] - second.t[None, :])
            for B, basic in zip(self.coregionalization, self.basics, strict=True):
                values = basic.components_at(lags, u)
                pairs = zip(B, values, strict=True) if B.ndim == 3 else [(B, sum(values))]
                for matrix, value in pairs:
                    out[start : start + rows] += matrix[part.variable][:, second.variable] * value
        return out

    def select(self, variables: Sequence[str]) -> "LCM":
        """The model of the named variables alone, in the given order."""
        for name in variables:
            if name not in self.variables:
                raise InputError(
                    f"The model has no variable {name!r}; it has {', '.join(self.variables)}. "
                    "Rename it in the model, or choose the variables to fit with --variables."
                )
        index = [self.variables.index(name) for name in variables]
        matrices = [B[..., index, :][..., index] for B in self.coregionalization]
        return replace(self, variables=tuple(variables), coregionalization=matrices)

    def in_units(self, space_unit: str | None, time_unit: str | None) -> "LCM":
        """The model with its ranges converted. Where either side's unit is None, numbers stay as they are."""
        space = SPACE_UNITS[self.space_unit] / SPACE_UNITS[space_unit] if self.space_unit and space_unit else 1
        time = TIME_UNITS[self.time_unit] / TIME_UNITS[time_unit] if self.time_unit and time_unit else 1
        basics = [basic.stretched(space, time) for basic in self.basics]
        return replace(self, basics=basics, space_unit=space_unit, time_unit=time_unit)

    def require_dimension(self, dimension: int) -> None:
        """Refuse the model if it is no covariance for sites on a line (1) or in the plane (2)."""
        for j, basic in enumerate(self.basics, 1):
            if dimension > 1 and not basic.planar:
                raise InputError(
                    f"Basic {j} has a cosine of distance, which is a covariance on a line only, and the places "
                    'lie in a plane. Use the "bessel" structure in space, or form = "bessel" in an integrated basic.'
                )

    def __repr__(self) -> str:
        units = [f"{axis} in {unit}" for axis, unit in (("space", self.space_unit), ("time", self.time_unit)) if unit]
        lines = ["; ".join([f"ST-LCM of {', '.join(self.variables)}", *units])]
        if self.attributes:
            lines.append(f"Attributes as coordinates: {', '.join(self.attributes)}")
        for j, (basic, B) in enumerate(zip(self.basics, self.coregionalization, strict=True), 1):
            text = np.array2string(B, formatter={"float_kind": "{:.4g}".format}, prefix="  B = ", separator=", ")
            lines += [f"Basic {j}: {basic}", f"  B = {text}"]
        return "\n".join(lines + [f"note: {note}" for note in self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def checked_matrix(B: ArrayLike, p: int, owner: str) -> np.ndarray:
    """``B`` as a read-only array (p, p) or (3, p, p); refused unless symmetric and positive semidefinite."""
    try:
        B = np.atleast_2d(np.array(B, dtype=float))
    except (TypeError, ValueError):
        B = np.zeros(0)
    if B.shape not in ((p, p), (3, p, p)) or not np.isfinite(B).all():
        raise InputError(f"B of {owner} must be a {p} × {p} matrix of finite numbers, or three of them.")
    # Judge on the scale of correlations, so that a variable in small units cannot hide a fault.
    sd = np.sqrt(np.abs(np.diagonal(B, axis1=-2, axis2=-1)))
    sd = np.where(np.diagonal(B, axis1=-2, axis2=-1) > 1e-300, sd, 1e-6 * sd.max() + 1e-150)
    with np.errstate(over="ignore"):
        scaled = np.clip(B / sd[..., None] / sd[..., None, :], -1e100, 1e100)
    if np.abs(scaled - np.swapaxes(scaled, -1, -2)).max() > 1e-8:
        raise InputError(f"B of {owner} is not symmetric. Make B[a, b] equal B[b, a].")
    if np.linalg.eigvalsh(scaled).min() < -1e-8:
        raise InputError(
            f"B of {owner} is not positive semidefinite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(B).min():.4g}, and all must be at least 0. Keep B[a, b]² <= B[a, a] · B[b, b], "
            "or set negative eigenvalues to zero with repair = true in the model file or st.nearest_psd(B)."
        )
    B.flags.writeable = False
    return B
